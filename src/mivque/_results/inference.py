"""Tests of linear hypotheses: Wald, and exact F (Henderson's chapter 8, section 5)."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from mivque._arrays import Floats
from mivque._errors import InputError


class Significance(NamedTuple):
    statistic: float
    df: int
    p_value: float
    distribution: str  # that the statistic was referred to


def _chi_square(estimates: Floats, covariance: Floats, values: Any) -> tuple[float, int]:
    """The statistic for estimates = values, and the number of independent hypotheses."""
    try:
        gaps = estimates - np.broadcast_to(np.asarray(values, float), estimates.shape)
    except (TypeError, ValueError):
        raise InputError(f"values= needs one number, or one for each of the {len(estimates)} functions.") from None
    scale = np.sqrt(np.where(np.diag(covariance) > 0, np.diag(covariance), 1))
    spread, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    kept, rotated = spread > 1e-10, vectors.T @ (gaps / scale)
    if not kept.any() or not (np.abs(rotated[~kept]) <= 1e-6 * (1 + np.abs(rotated).max())).all():
        raise InputError("The hypotheses are empty, or contradict each other. State each contrast once.")
    return float((rotated[kept] ** 2 / spread[kept]).sum()), int(kept.sum())


def wald(estimates: Floats, covariance: Floats, values: Any) -> Significance:
    statistic, df = _chi_square(estimates, covariance, values)
    return Significance(statistic, df, float(special.chdtrc(df, statistic)), f"chi-square({df})")


def exact_f(estimates: Floats, covariance: Floats, values: Any, freedom: int) -> Significance:
    statistic, df = _chi_square(estimates, covariance, values)
    return Significance(statistic / df, df, float(special.fdtrc(df, freedom, statistic / df)), f"F({df}, {freedom})")
