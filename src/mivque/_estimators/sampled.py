"""Estimates where B comes from draws.

Written as anchor + B^-1 (q - E q at the anchor), an error in B touches only the step from the anchor.
"""

import numpy as np

from mivque._arrays import Floats
from mivque._equations import probes
from mivque._equations.differences import Differences
from mivque._equations.forms import SE_ERROR, Forms, Projector
from mivque._equations.sampling import Average, Sampler, on_probes
from mivque._equations.variance import flattened
from mivque._estimators.dispersion import relative_se_error
from mivque._estimators.equated import Equated
from mivque._estimators.estimate import balanced_inverse
from mivque._runtime.progress import stage

TRACE_DRAWS = 96  # for a Monte Carlo error of about a tenth of a standard error
REFINED = 0.005  # the error left after refinement, in standard errors
MOST_REFINEMENTS = 10


def _expectation_draws(forms: Forms, seed: int, numbers: range) -> Floats:
    """Each V_j has probes of its own. Those of a covariance give the variance of a sum, less the two variances."""
    design, parameters, patterns = forms.design, forms.design.parameters, forms.design.patterns
    effects, columns = probes.standard_effects(design, seed, numbers), []
    noise = probes.residual_noise(design, seed, numbers) / np.sqrt(patterns.weights)[:, None, None]
    for s, units in enumerate(parameters.units(design.variances)):
        a, b, each = parameters.row[parameters.of(s)], parameters.column[parameters.of(s)], np.diag(units)
        loadings = np.hstack([each, (each[:, a] + each[:, b])[:, a != b]])[:, None]
        if s < parameters.terms:
            y = np.zeros((*design.observed.shape, len(numbers) * loadings.shape[2]))
            design.terms[s].add_fitted(flattened(effects[s][:, :1, :, None] * loadings), y)
        else:
            is_own = patterns.residual_class[patterns.of_record] == s - parameters.terms
            y = flattened((noise[:, :1] * is_own[:, None, None])[..., None] * loadings)
        q = forms.quadratics(y).reshape(len(numbers), -1, len(parameters))
        own = q[:, a]
        own[:, a != b] = q[:, len(units) :] - (q[:, a] + q[:, b])[:, a != b]
        columns.append(own / (units[a] * units[b])[:, None])
    return np.concatenate(columns, axis=1).swapaxes(1, 2)


def _solver(sampler: Sampler, b: Floats) -> Floats:
    parameters = sampler.context.design.parameters
    return balanced_inverse(b, parameters.scales(parameters.units_at(sampler.forms.at)))


def sampled_expectations(sampler: Sampler) -> Average:
    """B is drawn until the standard errors, which its inverse scales, are precise enough."""
    parameters, is_mivque = sampler.context.design.parameters, isinstance(sampler.forms, Projector)

    allowed = SE_ERROR if is_mivque and sampler.forms.is_residual_only else sampler.forms.se_error
    # Noise where B is zero would pass one trait's scale to another.
    block = parameters.blocks(sampler.forms.at)
    coupled = block[:, None] == block

    def excess(average: Average) -> float:
        average = average.where(coupled)
        try:
            solver = _solver(sampler, average.mean)
        except np.linalg.LinAlgError:  # too few draws for so many parameters
            return np.inf
        if is_mivque:
            return relative_se_error(average, solver) / allowed
        return float(average.error(lambda draws: np.einsum("ia,dai->di", solver, draws)).max()) / allowed

    if is_mivque:
        return sampler.double_traces("Expectations", sampler.forms.at, False, excess).where(coupled)
    return sampler.average("Expectations", _expectation_draws, len(parameters), excess).where(coupled)


def with_exact_first_traces(sampler: Sampler, route: str) -> Equated:
    """B theta = s at the prior, and exact products with B refine the step from there."""
    design, prior = sampler.context.design, sampler.forms.at
    differences = Differences(sampler.forms)
    parameters, s = design.parameters, differences.s
    q, expectations = sampler.forms.quadratics(design.y[:, :, None])[0], sampled_expectations(sampler)
    solver, theta = _solver(sampler, expectations.mean), parameters.vector(prior)
    powers = parameters.group_powers(prior)
    # The steps are taken with each group of traits brought to the scale of its prior, which B commutes with.
    scale = np.prod(((theta * q) @ powers / ((theta * s) @ powers)) ** (powers / 2), axis=1)
    # The standard errors if the prior were true, but for the scale of each trait.
    rescaling = parameters.scales(parameters.units_at(parameters.admissible(solver @ q / scale)))
    errors = np.sqrt(2 * np.diag(solver)) * rescaling / parameters.scales(parameters.units_at(prior))
    values, gap = theta, q / scale - s
    step = solver @ gap
    for round_ in range(MOST_REFINEMENTS):
        if (remaining := np.abs(step / errors).max()) <= REFINED:
            break
        stage(f"Refining the estimates: round {round_ + 1}")
        image = differences.times(step)
        length = (step @ gap) / (step @ image)
        values, gap = values + length * step, gap - length * image
        step = solver @ gap
        # The next step will be smaller again by about the same factor.
        if (remaining := 4 * np.abs(step / errors).max() ** 2 / remaining) <= REFINED:
            break
    values, error = scale * (values + step), scale * remaining * errors
    return Equated(sampler, q, expectations.mean, solver, values, route, error, drawn=expectations)


def with_sampled_traces(sampler: Sampler, route: str) -> Equated:
    """A first estimate is the anchor, and the expectation of q there is the mean over draws from it."""
    design = sampler.context.design
    q, expectations = sampler.forms.quadratics(design.y[:, :, None])[0], sampled_expectations(sampler)
    solver = _solver(sampler, expectations.mean)
    anchor = design.parameters.admissible(solver @ q)
    # A draw varies no more than the estimates do, so its error in standard errors is known beforehand.
    expected = sampler.average("Traces", on_probes("quadratics", anchor), 1, lambda _: 0, TRACE_DRAWS)
    step = solver @ (q - expected.mean)
    error = np.hypot(
        expected.error(lambda draws: draws @ solver.T), expectations.error(lambda draws: draws @ step @ solver.T)
    )
    values = design.parameters.vector(anchor) + step
    return Equated(sampler, q, expectations.mean, solver, values, route, error, drawn=expectations)
