"""Tests of linear hypotheses: Wald, and exact F (Henderson's chapter 8, section 5)."""

from typing import NamedTuple

import numpy as np
from scipy import special

from mivque._arrays import Floats
from mivque._design import definiteness
from mivque._errors import InputError
from mivque._results.hypotheses import Hypothesis

DEPENDENT = 1e-10  # an eigenvalue of the functions' correlations below which one repeats the others
CONTRADICTORY = "The hypotheses are empty, or contradict each other. State each contrast once."


class Significance(NamedTuple):
    """The result of a test.

    Attributes
    ----------
    statistic : float
        The test statistic.
    df : int
        Its degrees of freedom; for an F test, those of the numerator.
    p_value : float
        The chance of a statistic as large, if the hypothesis holds.
    distribution : str
        What the statistic was referred to, such as "chi-square(2)".
    """

    statistic: float
    df: int
    p_value: float
    distribution: str


def wald(estimates: Floats, covariance: Floats, hypothesis: Hypothesis) -> Significance:
    statistic, df = _chi_square(estimates, covariance, hypothesis)
    return Significance(statistic, df, float(special.chdtrc(df, statistic)), f"chi-square({df})")


def exact_f(estimates: Floats, covariance: Floats, hypothesis: Hypothesis, residual_df: int) -> Significance:
    chi_square, df = _chi_square(estimates, covariance, hypothesis)
    statistic = chi_square / df
    return Significance(statistic, df, float(special.fdtrc(df, residual_df, statistic)), f"F({df}, {residual_df})")


def _chi_square(estimates: Floats, covariance: Floats, hypothesis: Hypothesis) -> tuple[float, int]:
    """What the tested functions add to the statistic of those that are assumed, and to its degrees of freedom."""
    gaps = estimates - hypothesis.values
    statistic, df = _quadratic_form(gaps, covariance)
    if hypothesis.assumed:
        last = slice(-hypothesis.assumed, None)
        assumed_statistic, assumed_df = _quadratic_form(gaps[last], covariance[last, last])
        statistic = max(statistic - assumed_statistic, 0.0)
        df -= assumed_df
    if df < 1:
        raise InputError(CONTRADICTORY)
    return statistic, df


def _quadratic_form(gaps: Floats, covariance: Floats) -> tuple[float, int]:
    """The gaps' form in a generalised inverse of their covariance, and its rank."""
    errors = definiteness.own_units(covariance)
    eigenvalues, eigenvectors = definiteness.spectrum(covariance, errors)
    rotated = eigenvectors.T @ (gaps / errors)
    varies = eigenvalues > DEPENDENT
    rounding = 1e-6 * (1 + np.abs(rotated).max(initial=0))
    if not (np.abs(rotated[~varies]) <= rounding).all():
        raise InputError(CONTRADICTORY)
    return float((rotated[varies] ** 2 / eigenvalues[varies]).sum()), int(varies.sum())
