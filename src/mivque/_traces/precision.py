"""How long B and Var(q) are drawn: until the standard errors, which they scale, are precise enough."""

from dataclasses import replace

import numpy as np

from mivque._arrays import Floats
from mivque._design.parameters import Matrices
from mivque._equations.forms import Forms, Projector
from mivque._traces import statistics
from mivque._traces.held import free_inverse
from mivque._traces.sampling import FEWEST_DRAWS, Average, Sampler

SE_ERROR = 0.005  # the relative Monte Carlo error allowed in a standard error
COSTLY_SE_ERROR = 0.008  # where draws are slow or vary much; 2% is still 2.5 times this


def _relative_se_error(average: Average, inverse: Floats) -> float:
    """The largest, for variances diag(inverse M inverse') with M the average, less what chance adds to a largest."""

    def variances(matrices: Floats) -> Floats:
        return ((inverse @ matrices) * inverse).sum(axis=-1)

    mean = variances(average.mean)
    largest = (average.error(variances) / np.where(mean > 0, 2 * mean, np.inf)).max()
    return float(largest / (1 + 0.7 * np.sqrt(np.log(len(mean)) / len(average.draws))))


def _allowed_se_error(forms: Forms) -> float:
    is_costly = forms.has_costly_draws or forms.design.observations > statistics.MANY_OBSERVATIONS
    return COSTLY_SE_ERROR if is_costly else SE_ERROR


def inverse_at(forms: Forms, prior: Matrices, expectations: Floats) -> Floats:
    """B^-1, balanced in the units of the prior."""
    parameters = forms.design.parameters
    return free_inverse(parameters, expectations, parameters.scales(parameters.units_at(prior)))


def draw_expectations(sampler: Sampler, forms: Forms, prior: Matrices) -> Average:
    """B."""
    is_mivque = isinstance(forms, Projector)
    # Without G in the prior, an error in B reaches the estimates at full size.
    is_residual_only = isinstance(forms, Projector) and forms.is_residual_only
    allowed = SE_ERROR if is_residual_only else _allowed_se_error(forms)
    # Noise where B is zero would pass one trait's scale to another.
    block = forms.design.parameters.blocks(prior)
    coupled = block[:, None] == block

    def excess(average: Average) -> float:
        average = average.where(coupled)
        try:
            inverse = inverse_at(forms, prior, average.mean)
        except np.linalg.LinAlgError:  # too few draws for so many parameters
            return np.inf
        if is_mivque:
            return _relative_se_error(average, inverse) / allowed
        return float(average.error(lambda draws: np.einsum("ia,dai->di", inverse, draws)).max()) / allowed

    statistic = (
        statistics.mivque_expectations(forms.design, prior) if is_mivque else statistics.expectations(forms.design)
    )
    if not forms.has_costly_draws:  # two draws say too little of their error, and a refinement costs ten
        statistic = replace(statistic, fewest=max(statistic.fewest, FEWEST_DRAWS))
    return sampler.average("Expectations", forms, statistic, excess).where(coupled)


def draw_quadratic_covariance(sampler: Sampler, forms: Forms, inverse: Floats, at: Matrices) -> Floats:
    """Var(q) if `at` is the truth, for estimates that are `inverse` times q."""
    allowed = _allowed_se_error(forms)

    def excess(average: Average) -> float:
        return _relative_se_error(average, inverse) / allowed

    if isinstance(forms, Projector):
        statistic = statistics.mivque_quadratic_covariance(forms.design, forms.at, at)
    else:
        statistic = statistics.quadratic_covariance(forms.design, at)
    return sampler.average("Standard errors", forms, statistic, excess).mean
