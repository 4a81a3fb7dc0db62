"""Estimates where B comes from draws.

Written as anchor + B^-1 (q - E q at the anchor), an error in B touches only the step from the anchor.
"""

import numpy as np

from mivque._arrays import Floats
from mivque._equations import probes
from mivque._equations.forms import Forms, Projector
from mivque._equations.route import exact_projector
from mivque._equations.sampling import Average, Sampler, on_probes
from mivque._estimators.dispersion import SE_ERROR, relative_se_error
from mivque._estimators.equated import Equated
from mivque._estimators.estimate import balanced_inverse
from mivque._progress import stage

TRACE_DRAWS = 96  # for a Monte Carlo error of about a tenth of a standard error
REFINED = 0.005  # the error left after refinement, in standard errors
MOST_REFINEMENTS = 10


def _white_noise_draws(forms: Forms, seed: int, numbers: range) -> Floats:
    design = forms.design
    noise = probes.residual_noise(design, seed, numbers) * design.observed[:, :, None]
    scale = np.sqrt(design.variances)[:, None]
    return forms.expectation_draws(noise * scale, noise / scale)


def _solver(sampler: Sampler, b: Floats) -> Floats:
    parameters = sampler.context.design.parameters
    return balanced_inverse(b, parameters.scales(parameters.units_at(sampler.forms.at)))


def sampled_expectations(sampler: Sampler) -> Average:
    """B is drawn until the standard errors, which its inverse scales, are precise enough."""
    parameters, is_mivque = sampler.context.design.parameters, isinstance(sampler.forms, Projector)

    # B is zero between traits that the prior leaves apart. Noise there would pass one's scale to the other.
    kind = np.unique(parameters.group_powers(sampler.forms.at), axis=0, return_inverse=True)[1].ravel()
    coupled = kind[:, None] == kind

    def excess(average: Average) -> float:
        average = average.where(coupled)
        try:
            solver = _solver(sampler, average.mean)
        except np.linalg.LinAlgError:  # too few draws for so many parameters
            return np.inf
        if is_mivque:
            return relative_se_error(average, solver) / SE_ERROR
        return float(average.error(lambda draws: np.einsum("ia,dai->di", solver, draws)).max()) / SE_ERROR

    if is_mivque:
        return sampler.double_traces("Expectations", sampler.forms.at, False, excess).where(coupled)
    return sampler.average("Expectations", _white_noise_draws, len(parameters) + 1, excess).where(coupled)


def with_exact_first_traces(sampler: Sampler, route: str) -> Equated:
    """B theta = s at the prior, and B times any step is minus the change of s along it."""
    design, prior = sampler.context.design, sampler.forms.at
    parameters, s = design.parameters, sampler.forms.first_traces()
    q, expectations = sampler.forms.quadratics(design.y[:, :, None])[0], sampled_expectations(sampler)
    solver, theta = _solver(sampler, expectations.mean), parameters.vector(prior)
    powers = parameters.group_powers(prior)
    # The steps are taken with each group of traits brought to the scale of its prior, which B commutes with.
    scale = np.prod(((theta * q) @ powers / ((theta * s) @ powers)) ** (powers / 2), axis=1)
    # The standard errors if the prior were true, but for the scale of each trait.
    rescaling = parameters.scales(parameters.units_at(parameters.admissible(solver @ q / scale)))
    errors = np.sqrt(2 * np.diag(solver)) * rescaling / parameters.scales(parameters.units_at(prior))
    units = parameters.units_at(prior)
    unit = parameters.scales(units)
    smallest = parameters.smallest_eigenvalues(prior).min()

    def change_of_s(step: Floats) -> Floats:
        length = np.clip(1e-5 * smallest, 1e-8, 1e-6) / np.abs(step / unit).max()
        moved = [matrix + length * change for matrix, change in zip(prior, parameters.matrices(step), strict=True)]
        return (s - exact_projector(design, moved).first_traces()) / length

    # At a singular prior s exists only on one side, so each step is lifted to be positive definite.
    lift = parameters.vector([np.diag(own**2) for own in units]) * max(map(len, units)) * (smallest < 1e-5)
    lifted = change_of_s(lift) if lift.any() else lift
    values, gap = theta, q / scale - s
    step = solver @ gap
    for round_ in range(MOST_REFINEMENTS):
        if (remaining := np.abs(step / errors).max()) <= REFINED:
            break
        stage(f"Refining the estimates: round {round_ + 1}")
        height = np.abs(step / unit).max()
        image = change_of_s(step + height * lift) - height * lifted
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
