"""The likelihood-ratio test between two fits."""

import numpy as np
from scipy import special

from mivque._arrays import Floats
from mivque._design.design import Design
from mivque._equations import variance
from mivque._errors import InputError
from mivque._results.fit import Fit, fitted_of
from mivque._results.inference import Significance

LOWER_BY_ROUNDING = 1e-4  # of a log-likelihood
NO_GAIN = 1e-8
NEGLIGIBLE = 1e-6  # of a vector of about unit length


def likelihood_ratio_test(reduced: Fit, full: Fit) -> Significance:
    """Compare two nested fits of the same records, both by REML or both by ML.

    A variance that is tested at zero lies on the boundary, so the statistic is referred to an equal mixture of
    two chi-squares. That is the limit for one variance with its covariances, and conservative for several.

    Parameters
    ----------
    reduced : Fit
        Of a model that is a special case of the other.
    full : Fit
        Of the larger model.

    Returns
    -------
    named tuple
        `statistic`, `df`, `p_value` and `distribution`.

    Raises
    ------
    InputError
        If the models are not nested, the records differ, a fit did not converge, or REML fits differ in their
        fixed effects.

    Examples
    --------
    >>> records = {"sire": [1, 1, 2, 2, 3, 3], "y": [1.0, 3, 4, 6, 7, 9]}
    >>> reduced = mivque.Model("y ~ 1", records).fit(method="reml")
    >>> full = mivque.Model("y ~ 1", records, [mivque.Random("sire")]).fit(method="reml")
    >>> mivque.likelihood_ratio_test(reduced, full).distribution
    'equal mixture of chi-square(0) and chi-square(1)'
    """
    methods = {getattr(fit, "method", None) for fit in (reduced, full)}
    if methods not in ({"reml"}, {"ml"}):
        raise InputError('A likelihood-ratio test takes two fits with method="reml", or two with method="ml".')
    small = fitted_of(reduced).design
    large = fitted_of(full).design
    if small.traits != large.traits or not np.array_equal(small.response, large.response):
        raise InputError("The two fits must use the same traits and records, in one order. Check for missing effects.")
    gain = float(full.log_likelihood or 0) - float(reduced.log_likelihood or 0)
    if not (reduced.converged and full.converged and np.isfinite(gain)):
        raise InputError('Both fits must have converged, and have a likelihood, which solver="iterative" lacks.')

    fixed_df = int(large.ranks.sum() - small.ranks.sum())
    are_fixed_nested = _has_fixed_effects_of(large, small)
    if methods == {"reml"}:
        if fixed_df or not are_fixed_nested:
            raise InputError(
                "REML likelihoods with different fixed effects cannot be compared. "
                'Fit both with method="ml", or use a Wald test.'
            )
        gain += _coding_constant(large) - _coding_constant(small)

    df = fixed_df + large.parameters.independent_count - small.parameters.independent_count
    variances_removed = _variances_removed(small, large)
    if variances_removed is None or not are_fixed_nested or df < 1:
        raise InputError("The first model is not a special case of the second. Swap them, or compare their AIC.")
    if gain < -LOWER_BY_ROUNDING:
        raise InputError("The full fit has the lower likelihood, so it missed its maximum. Give it another prior.")
    return _referred(2 * gain if gain > NO_GAIN else 0.0, df, variances_removed)


def _referred(statistic: float, df: int, variances_removed: int) -> Significance:
    tail = float(special.chdtrc(df, statistic))
    if not variances_removed:
        return Significance(statistic, df, tail, f"chi-square({df})")
    # A chi-square with no degrees of freedom is always zero.
    lesser_tail = float(special.chdtrc(df - 1, statistic)) if df > 1 else float(statistic == 0)
    mixture = f"equal mixture of chi-square({df - 1}) and chi-square({df})"
    if variances_removed > 1:
        mixture += ", conservative"
    return Significance(statistic, df, (tail + lesser_tail) / 2, mixture)


def _variances_removed(reduced: Design, full: Design) -> int | None:
    """How many variances of the full model are zero in the reduced one; None if that is no special case of it.

    It is one if each of its V_i is a combination of the full model's, which their products with noise show.
    """
    noise = np.random.default_rng(0).standard_normal((*full.observed.shape, 2)) * full.observed[:, :, None]

    def products(design: Design) -> Floats:
        columns = variance.derivatives(design, noise)[full.observed].reshape(-1, len(design.parameters))
        return np.asarray(columns / np.linalg.norm(columns, axis=0))

    of_reduced = products(reduced)
    of_full = products(full)
    combinations = np.linalg.lstsq(of_full, of_reduced, rcond=None)[0]
    if np.linalg.norm(of_full @ combinations - of_reduced) > NEGLIGIBLE:
        return None
    is_unused = np.abs(combinations).max(axis=1) < NEGLIGIBLE
    is_variance = full.parameters.row == full.parameters.column
    return int((is_unused & is_variance).sum())


def _has_fixed_effects_of(full: Design, reduced: Design) -> bool:
    """Whether the full model's fixed effects explain a random combination of the reduced model's."""
    rng = np.random.default_rng(0)
    means = np.zeros((*reduced.observed.shape, 1))
    for block in reduced.fixed:
        lengths = np.sqrt(np.maximum(np.ravel(block.incidences[0].power(2).sum(axis=0)), 1e-300))
        coefficients = rng.uniform(1, 2, block.alive.shape) * block.alive / lengths[:, None]
        block.add_fitted(coefficients[:, :, None], means)
    return bool(np.linalg.norm(full.absorb_fixed(means)[0]) < NEGLIGIBLE)


def _coding_constant(design: Design) -> float:
    """Half of log det X'X, which frees a REML likelihood of how the fixed effects were coded."""
    return sum(fit.factor.log_determinant for block in design.fixed for fit in block.normal_equations) / 2
