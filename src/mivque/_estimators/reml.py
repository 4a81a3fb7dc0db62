"""REML and ML: MIVQUE iterated to its fixed point, by average-information steps inside the parameter space."""

from functools import partial

import numpy as np
from scipy import linalg

from mivque._arrays import Floats
from mivque._building.priors import default_prior
from mivque._design import definiteness
from mivque._design.design import Design
from mivque._design.parameters import Matrices, Parameters
from mivque._equations.dense import DENSE_LIMIT
from mivque._equations.route import SMALLEST_RESIDUAL, Route, choose_route
from mivque._equations.sampling import Context, fitting
from mivque._estimators.boundary import boundary_of, covariance_along
from mivque._estimators.constrained import best_step
from mivque._estimators.estimate import Estimate, balanced_inverse
from mivque._estimators.likelihood import Likelihood
from mivque._estimators.mivque import exact_expectations, sampler_for
from mivque._estimators.sampled import sampled_expectations
from mivque._runtime.options import Options
from mivque._runtime.progress import stage

# The rounds stop on the rise of the log-likelihood that the next step promises. It has no units: a rise
# of r means that no estimate is further than sqrt(2 r) standard errors from the maximum.
RISE_PER_OBSERVATION = 1e-13
RISE_WITH_SAMPLED_TRACES = 1e-4
RISE_LOST_IN_ROUNDING = 1e-6
NEAR_THE_TOP = 0.5
FEW_PER_PARAMETER = 40  # observations, below which the likelihood may well have several maxima


class Ascent:
    """One climb. It works on x: the free elements of the matrices, in units of the traits' variances."""

    def __init__(self, context: Context, route: Route, full: bool) -> None:
        self.context, self.route, self.full = context, route, full
        design = context.design
        self.free = Parameters(design.parameters.structures, len(design.terms), with_unknown=True)
        self.unit = self.free.scales(self.free.units(design.variances))
        self.known = self.free.vector([~s.unknown for s in self.free.structures]).astype(bool)
        is_small = design.observations <= DENSE_LIMIT and route.solver != "iterative"
        self.residual_floor = 0.0 if is_small else 10 * SMALLEST_RESIDUAL
        self.history: list[tuple[float, Floats]] = []
        self.converged = False

    def _evaluate(self, x: Floats) -> Likelihood:
        return Likelihood(self.context, self.route, self.free.matrices(x * self.unit), self.full)

    def _gradient(self, point: Likelihood) -> Floats:
        result = np.zeros(len(self.unit))
        result[self.known] = point.gradient
        return result * self.unit

    def information(self) -> Floats:
        """With a trace of curvature added, for the elements that have none."""
        result = np.zeros((len(self.unit),) * 2)
        result[np.ix_(self.known, self.known)] = self.point.information
        result *= np.outer(self.unit, self.unit)
        return result + np.diag(1e-12 * np.diag(result) + 1e-9)

    def _bounds(self) -> Matrices:
        """A residual matrix may only shrink by so much in a round, until it is nearly singular anyway."""
        result = []
        for s, matrix in enumerate(self.free.matrices(self.x)):
            floor = np.eye(len(matrix)) * self.residual_floor * (s >= self.free.terms)
            is_guarded = s >= self.free.terms and np.linalg.eigvalsh(matrix)[0] > 0.01
            result.append(0.1 * matrix if is_guarded else floor)
        return result

    def _move(self, x: Floats, point: Likelihood) -> None:
        self.x, self.point = x, point.finish()
        self.history.append((point.reported, (x * self.unit)[self.known]))

    def _search(self, step: Floats) -> bool:
        """Move along the step, as far as raises the likelihood."""
        slope, length = self._gradient(self.point) @ step, 1.0
        for _ in range(30 if slope > RISE_LOST_IN_ROUNDING else 2):
            try:
                trial = self._evaluate(self.x + length * step)
            except np.linalg.LinAlgError:
                length /= 2
                continue
            rise = trial.value - self.point.value
            if np.isnan(rise):
                rise = length * (slope + self._gradient(trial) @ step) / 2
            if rise >= 1e-4 * length * slope:
                self._move(self.x + length * step, trial)
                return True
            del trial
            length *= max(0.1, length * slope / (2 * (length * slope - rise)))
        return False

    def climb(self, start: Matrices) -> "Ascent":
        design = self.context.design
        x: Floats = self.free.vector(start) / self.unit
        # A start matters only up to the scale of each trait, and is brought to that of the data if far off.
        ratios = self.free.units(design.variances)[-1] / self.free.units_at(start)[-1]
        x *= np.prod(np.where(np.abs(np.log(ratios)) > 0.5, ratios, 1) ** self.free.trait_powers(), axis=1)
        x = self.free.vector([
            definiteness.floored(m, np.ones(len(m)), 1e-3 * (s >= self.free.terms))
            for s, m in enumerate(self.free.matrices(x))
        ])  # fmt: skip
        stage("Round 0")
        self._move(x, self._evaluate(x))
        tolerance = RISE_PER_OBSERVATION * design.observations
        tolerance = tolerance if self.route.traces == "exact" else RISE_WITH_SAMPLED_TRACES
        correction = np.zeros((len(x), len(x)))
        while True:
            gradient = self._gradient(self.point)
            curvature = _corrected(self.information(), correction)
            step = best_step(self.free, self.x, gradient, curvature, self._bounds())
            rise = gradient @ step - step @ curvature @ step / 2
            self.converged = bool(rise < tolerance)
            if self.converged or len(self.history) > self.context.options.max_iterations:
                return self
            likelihood = "" if np.isnan(self.point.reported) else f", log-likelihood {self.point.reported:,.4f}"
            stage(f"Round {len(self.history)}{likelihood}")
            before = self.x
            if not self._search(step):
                if correction.any():
                    correction[:] = 0
                    continue
                self.converged = bool(rise < RISE_LOST_IN_ROUNDING)
                return self
            if rise < NEAR_THE_TOP:
                # A secant update of what average information misses; without it small data converge slowly.
                moved = self.x - before
                miss = gradient - self._gradient(self.point) - (self.information() + correction) @ moved
                if abs(miss @ moved) > 1e-3 * np.linalg.norm(miss) * np.linalg.norm(moved):
                    correction += np.outer(miss, miss) / (miss @ moved)


def _corrected(information: Floats, correction: Floats) -> Floats:
    if not correction.any():
        return information
    ratios, vectors = linalg.eigh(information + correction, information)
    basis = information @ vectors
    return (basis * np.clip(ratios, 0.05, 20)) @ basis.T + np.diag(1e-12 * np.diag(information))


def _other_starts(design: Design, start: Matrices) -> list[Matrices]:
    """Each term dominant in turn, and then the residual, all without covariances."""
    diagonals, terms = [np.diag(np.diag(matrix)) for matrix in start], len(design.terms)
    weights = [[1 if min(s, terms) == chosen else 0.03 for s in range(len(start))] for chosen in range(terms + 1)]
    return [[weight * matrix for weight, matrix in zip(own, diagonals, strict=True)] for own in weights]


def expected_information(design: Design, options: Options, full: bool, at: Matrices) -> Floats:
    """B at given values: twice the expected information."""
    with fitting(design, options) as context:
        route = choose_route(design, options, "mivque")
        sampler = sampler_for(context, at, route, without_fixed=full)
        exact = exact_expectations(sampler, at, full) if route.traces == "exact" else None
        return sampled_expectations(sampler).mean if exact is None else exact


def _covariance_at(design: Design, options: Options, full: bool, at: Matrices) -> Floats:
    return 2 * balanced_inverse(expected_information(design, options, full, at))


def reml(context: Context, start: Matrices, full: bool = False) -> Estimate:
    design, options = context.design, context.options
    route = choose_route(design, options, "ml" if full else "reml")
    best = Ascent(context, route, full).climb(start)
    is_few = design.degrees_of_freedom < min(FEW_PER_PARAMETER * len(design.parameters), 500)
    if is_few and design.terms and route.traces == "exact" and best.converged:
        for other in _other_starts(design, default_prior(design)):
            ascent = Ascent(context, route, full).climb(other)
            best = ascent if ascent.point.value > best.point.value + RISE_LOST_IN_ROUNDING else best

    boundary, directions = boundary_of(best.free, best.x, best.residual_floor)
    covariance = covariance_along(directions, best.information()) * np.outer(best.unit, best.unit)
    covariance, point = covariance[np.ix_(best.known, best.known)], best.point
    error = None if point.trace_draws is None else point.trace_draws.error(lambda draws: draws @ covariance / 2)
    later = (design, options.for_later(), full)
    return Estimate(
        best.history[-1][1], covariance, partial(_covariance_at, *later), point.quadratics,
        partial(expected_information, *later, point.at), str(route), start, error, point.at,
        point.reported, bool(best.converged), best.history, boundary,
    )  # fmt: skip
