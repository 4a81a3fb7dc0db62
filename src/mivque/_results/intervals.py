"""Confidence intervals for quantities that have a range, such as a heritability or a correlation."""

from numbers import Real

import numpy as np
from scipy import special

from mivque._arrays import Floats
from mivque._errors import InputError

SHOWN_LEVEL = 0.95  # in summaries, plots and files
SHARE = (0.0, 1.0)
CORRELATION = (-1.0, 1.0)
MARGIN = 2  # standard errors by which a range is widened before the logit is taken


def checked_level(level: object) -> float:
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return float(level)


def normal_quantile(level: float) -> float:
    """The standard errors on each side of a symmetric interval."""
    return float(special.ndtri((1 + level) / 2))


def bounded_interval(
    estimates: Floats, errors: Floats, level: float, limits: tuple[float, float]
) -> tuple[Floats, Floats]:
    """Lower and upper ends within `limits`. The interval is symmetric on the logit scale of a wider range.

    The standard error of a ratio shrinks towards the edges of its range, which a logit allows for. But it does
    not vanish there, so the logit's poles lie some standard errors outside, and the ends are cut to the range.
    """
    lowest, highest = limits
    centres = np.clip(estimates, lowest, highest)
    low_pole = lowest - MARGIN * errors
    width = highest - lowest + 2 * MARGIN * errors
    positions = (centres - low_pole) / width
    reach = normal_quantile(level) * errors / (width * positions * (1 - positions))
    lower = low_pole + width * special.expit(special.logit(positions) - reach)
    upper = low_pole + width * special.expit(special.logit(positions) + reach)
    return np.clip(lower, lowest, highest), np.clip(upper, lowest, highest)


def variance_interval(estimates: Floats, errors: Floats, level: float) -> tuple[Floats, Floats]:
    """The same for a range from zero with no top, where the logit becomes a logarithm."""
    margins = MARGIN * errors
    from_pole = np.maximum(estimates, 0) + margins
    factors = np.exp(normal_quantile(level) * errors / from_pole)
    return np.maximum(from_pole / factors - margins, 0), from_pole * factors - margins
