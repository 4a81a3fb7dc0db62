"""The likelihood-ratio test between two fits."""

import numpy as np
from scipy import special

from mivque._design.design import Design
from mivque._equations import variance
from mivque._errors import InputError
from mivque._results.fit import Fit
from mivque._results.inference import Significance

LOWER_BY_ROUNDING = 1e-4  # of a log-likelihood


def _variances_removed(reduced: Design, full: Design) -> int | None:
    """How many variances of the full model are zero in the reduced one; None if that is no special case of it."""
    noise = np.random.default_rng(0).standard_normal((*full.observed.shape, 2)) * full.observed[:, :, None]
    small, large = (
        variance.derivatives(design, noise)[full.observed].reshape(-1, len(design.parameters))
        for design in (reduced, full)
    )
    small, large = small / np.linalg.norm(small, axis=0), large / np.linalg.norm(large, axis=0)
    mixture = np.linalg.lstsq(large, small, rcond=None)[0]
    if np.linalg.norm(large @ mixture - small) > 1e-6:
        return None
    return int(((np.abs(mixture).max(axis=1) < 1e-6) & (full.parameters.row == full.parameters.column)).sum())


def _has_fixed_effects_of(full: Design, reduced: Design) -> bool:
    means, rng = np.zeros((*reduced.observed.shape, 1)), np.random.default_rng(0)
    for block in reduced.fixed:
        lengths = np.sqrt(np.maximum(np.ravel(block.incidences[0].power(2).sum(axis=0)), 1e-300))
        block.add_fitted((rng.uniform(1, 2, block.alive.shape) * block.alive / lengths[:, None])[:, :, None], means)
    return bool(np.linalg.norm(full.absorb_fixed(means)[0]) < 1e-6)


def _coding_constant(design: Design) -> float:
    """Half of log det X'X, which frees a REML likelihood of how the fixed effects were coded."""
    return sum(fit.factor.log_determinant for block in design.fixed for fit in block.normal_equations) / 2


def likelihood_ratio_test(reduced: Fit, full: Fit) -> Significance:
    """Compare two REML fits, or two ML fits, of the same records. The reduced model is a special case of the full.

    A variance that is tested at zero lies on the boundary, so the statistic is referred to an equal mixture of
    two chi-squares. That is the limit for one variance with its covariances, and conservative for several.
    """
    methods = {getattr(fit, "method", None) for fit in (reduced, full)}
    if methods not in ({"reml"}, {"ml"}):
        raise InputError('A likelihood-ratio test takes two fits with method="reml", or two with method="ml".')
    small, large = reduced._design, full._design
    if small.traits != large.traits or not np.array_equal(small.response, large.response):
        raise InputError("The two fits must use the same traits and records, in one order. Check for missing effects.")
    gain = float(full.log_likelihood or 0) - float(reduced.log_likelihood or 0)
    if not (reduced.converged and full.converged and np.isfinite(gain)):
        raise InputError('Both fits must have converged, and have a likelihood, which solver="iterative" lacks.')
    fixed_df, is_within = int(large.ranks.sum() - small.ranks.sum()), _has_fixed_effects_of(large, small)
    if methods == {"reml"}:
        if fixed_df or not is_within:
            raise InputError(
                "REML likelihoods with different fixed effects cannot be compared. "
                'Fit both with method="ml", or use a Wald test.'
            )
        gain += _coding_constant(large) - _coding_constant(small)
    removed, df = _variances_removed(small, large), fixed_df + len(large.parameters) - len(small.parameters)
    if removed is None or not is_within or df < 1:
        raise InputError("The first model is not a special case of the second. Swap them, or compare their AIC.")
    if gain < -LOWER_BY_ROUNDING:
        raise InputError("The full fit has the lower likelihood, so it missed its maximum. Give it another prior.")
    statistic = 2 * gain if gain > 1e-8 else 0.0
    tail = float(special.chdtrc(df, statistic))
    if not removed:
        return Significance(statistic, df, tail, f"chi-square({df})")
    fewer = float(special.chdtrc(df - 1, statistic)) if df > 1 else float(statistic == 0)
    mixture = f"equal mixture of chi-square({df - 1}) and chi-square({df})" + ", conservative" * (removed > 1)
    return Significance(statistic, df, (tail + fewer) / 2, mixture)
