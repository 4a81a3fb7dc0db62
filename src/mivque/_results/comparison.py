"""The likelihood-ratio test between two fits."""

import numpy as np
from scipy import special

from mivque._design.design import Design
from mivque._errors import InputError, warn
from mivque._results.fit import Fit, fitted_of
from mivque._results.inference import Significance
from mivque._results.nesting import NEGLIGIBLE, nesting

LOWER_BY_ROUNDING = 1e-4  # of a log-likelihood
NO_GAIN = 1e-8
DOUBTFUL = (1e-3, 0.1)  # p-values between which a decision could hang on the distribution


def likelihood_ratio_test(reduced: Fit, full: Fit) -> Significance:
    """Compare two nested fits of the same records, both by REML or both by ML.

    A variance that is tested at zero lies on the boundary, so the statistic is referred to an equal mixture of
    two chi-squares. That is the limit for one variance with its covariances, and conservative for several.
    The same holds for a matrix of reduced rank within an unstructured one. The degrees of freedom leave out what
    is held, and the rotation of factors. A test of further factors has no chi-square limit: it gives the usual
    p-value, which tends to be too small, and warns with a safe one where the two could lead to different decisions.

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
    if not np.array_equal(small.is_categorical, large.is_categorical):
        raise InputError("The two fits must treat the same traits as categorical. Give both one categorical=.")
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
    within = nesting(small, fitted_of(reduced).estimate.values, large)
    if within is None or not are_fixed_nested or df < 1:
        raise InputError("The first model is not a special case of the second. Swap them, or compare their AIC.")
    if gain < -LOWER_BY_ROUNDING:
        raise InputError("The full fit has the lower likelihood, so it missed its maximum. Give it another prior.")
    statistic = 2 * gain if gain > NO_GAIN else 0.0
    if within.unused_df:
        return _of_more_factors(statistic, df, df + within.unused_df)
    return _referred(statistic, df, within.edges)


def _referred(statistic: float, df: int, edges: int) -> Significance:
    tail = float(special.chdtrc(df, statistic))
    if not edges:
        return Significance(statistic, df, tail, f"chi-square({df})")
    # A chi-square with no degrees of freedom is always zero.
    lesser_tail = float(special.chdtrc(df - 1, statistic)) if df > 1 else float(statistic == 0)
    mixture = f"equal mixture of chi-square({df - 1}) and chi-square({df})"
    if edges > 1:
        mixture += ", conservative"
    return Significance(statistic, df, (tail + lesser_tail) / 2, mixture)


def _of_more_factors(statistic: float, df: int, unstructured_df: int) -> Significance:
    """A factor that is not there may point anywhere, and finds the best direction. No chi-square allows for that."""
    tail = float(special.chdtrc(df, statistic))
    bound = float(special.chdtrc(unstructured_df, statistic))
    if tail < DOUBTFUL[1] and bound > DOUBTFUL[0]:
        warn(
            f"The usual p-value for a further factor, here {tail:.2g}, tends to be too small. One that is sure not to "
            f"be is {bound:.2g}, from the {unstructured_df} degrees of freedom that an unstructured matrix would add."
        )
    return Significance(statistic, df, tail, f"chi-square({df}), approximate")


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
    return sum(fit.log_determinant for block in design.fixed for fit in block.normal_equations) / 2
