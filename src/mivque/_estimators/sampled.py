"""MIVQUE where B comes from draws.

Written as anchor + B^-1 (q - E q at the anchor), an error in B touches only the step from the anchor.
Each function returns the estimates, B, and the Monte Carlo error of the estimates.
"""

import numpy as np

from mivque._arrays import Floats
from mivque._equations.route import exact_projector
from mivque._equations.sampling import Average, Sampler, on_probes
from mivque._estimators.dispersion import SE_ERROR, relative_se_error
from mivque._estimators.estimate import balanced_inverse
from mivque._progress import stage

ESTIMATE_ERROR = 0.1  # the Monte Carlo error allowed with sampled s, in standard errors
FEWEST_TRACE_DRAWS = 32
REFINED = 0.005  # the error left after refinement, in standard errors
MOST_REFINEMENTS = 10


def sampled_expectations(sampler: Sampler) -> Average:
    def excess(average: Average) -> float:
        try:
            return relative_se_error(average, balanced_inverse(average.mean)) / SE_ERROR
        except np.linalg.LinAlgError:  # too few draws for so many parameters
            return np.inf

    statistic = on_probes("information", sampler.forms.at)
    return sampler.average("Expectations", statistic, len(sampler.context.design.parameters) + 1, excess)


def _rough_errors(sampler: Sampler, q: Floats, solver: Floats) -> tuple[float, Floats]:
    """The factor that brings the prior to the scale of the data, and the standard errors if it is true."""
    design = sampler.context.design
    scale = float(design.parameters.vector(sampler.forms.at) @ q) / design.degrees_of_freedom
    return scale, scale * np.sqrt(2 * np.diag(solver))


def with_exact_first_traces(sampler: Sampler, q: Floats) -> tuple[Floats, Floats, Floats]:
    """B theta = s at the prior, and B times any step is minus the change of s along it."""
    design, prior = sampler.context.design, sampler.forms.at
    parameters, s = design.parameters, sampler.forms.first_traces()
    b = sampled_expectations(sampler).mean
    solver = balanced_inverse(b)
    scale, errors = _rough_errors(sampler, q, solver)
    units = parameters.units_at(prior)
    unit = parameters.vector([np.outer(own, own) for own in units])
    smallest = parameters.smallest_eigenvalues(prior).min()

    def change_of_s(step: Floats) -> Floats:
        length = np.clip(1e-5 * smallest, 1e-8, 1e-6) / np.abs(step / unit).max()
        moved = [matrix + length * change for matrix, change in zip(prior, parameters.matrices(step), strict=True)]
        return (s - exact_projector(design, moved).first_traces()) / length

    # At a singular prior s exists only on one side, so each step is lifted to be positive definite.
    lift = parameters.vector([np.diag(own**2) for own in units]) * max(map(len, units)) * (smallest < 1e-5)
    lifted = change_of_s(lift) if lift.any() else lift
    values, gap = scale * parameters.vector(prior), q - scale * s
    step = solver @ gap
    for round_ in range(MOST_REFINEMENTS):
        if (np.abs(step) <= REFINED * errors).all():
            break
        stage(f"Refining the estimates: round {round_ + 1}")
        height = np.abs(step / unit).max()
        image = change_of_s(step + height * lift) - height * lifted
        length = (step @ gap) / (step @ image)
        values, gap = values + length * step, gap - length * image
        previous, step = step, solver @ gap
        # The next step will be smaller again by about the same factor.
        remaining = np.abs(step / errors).max() ** 2 / np.abs(previous / errors).max()
        if 4 * remaining <= REFINED:
            return values + step, b, 4 * remaining * errors
    return values + step, b, np.abs(step / errors).max() * errors


def with_sampled_traces(sampler: Sampler, q: Floats) -> tuple[Floats, Floats, Floats]:
    """A first estimate is the anchor, and the expectation of q there is the mean over draws from it."""
    parameters = sampler.context.design.parameters
    expectations = sampled_expectations(sampler)
    solver = balanced_inverse(expectations.mean)
    errors = _rough_errors(sampler, q, solver)[1]
    anchor = parameters.admissible(solver @ q)

    def error_of(average: Average) -> Floats:
        return average.error(lambda draws: draws @ solver.T)

    expected = sampler.average(
        "Traces", on_probes("quadratics", anchor), 1,
        lambda average: float((error_of(average) / errors).max()) / ESTIMATE_ERROR, FEWEST_TRACE_DRAWS,
    )  # fmt: skip
    step = solver @ (q - expected.mean)
    error = np.hypot(error_of(expected), expectations.error(lambda draws: draws @ step @ solver.T))
    return parameters.vector(anchor) + step, expectations.mean, error
