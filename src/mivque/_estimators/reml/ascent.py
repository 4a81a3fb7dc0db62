"""One climb of the likelihood, by the best steps that keep every covariance matrix semidefinite."""

import numpy as np
from scipy import linalg

from mivque._arrays import Floats, symmetrised
from mivque._design import definiteness
from mivque._design.parameters import Matrices, Parameters
from mivque._estimators.reml.coordinates import Coordinates
from mivque._estimators.reml.likelihood import Point, Trial
from mivque._routes.route import SMALLEST_RESIDUAL, SolvingRoute
from mivque._runtime.progress import stage

# The rounds stop on the rise of the log-likelihood that the next step promises. It has no units: a rise
# of r means that no estimate is further than sqrt(2 r) standard errors from the maximum.
RISE_PER_OBSERVATION = 1e-13
RISE_WITH_SAMPLED_TRACES = 1e-4
RISE_LOST_IN_ROUNDING = 1e-6
NEAR_THE_TOP = 0.5
SMALLEST_STARTING_RESIDUAL = 1e-3


class Ascent:
    """It moves phi, the parameters of the structures. They give x, the free elements in units of the traits' variances.

    Those include the elements on which the records have no bearing, so that the matrices are whole.
    """

    def __init__(self, route: SolvingRoute, start: Matrices, full: bool) -> None:
        design = route.design
        self.route = route
        self.full = full
        self.free = Parameters(design.parameters.structures, len(design.terms), with_unknown=True)
        self.coordinates = Coordinates(self.free)
        self.unit = self.free.scales(self.free.units(design.variances))
        self.known = self.free.vector([~structure.unknown for structure in self.free.structures]).astype(bool)
        self.residual_floor = 0.0 if route.takes_singular_residual else 10 * SMALLEST_RESIDUAL
        self.history: list[tuple[float, Floats]] = []
        self.converged = False
        stage("Round 0")
        phi = self._starting_point(start)
        self._move(phi, self._trial(phi).point())

    def _starting_point(self, start: Matrices) -> Floats:
        """A start matters only up to the scale of each trait, and is brought to that of the data if far off."""
        free = self.free
        ratios = free.units(self.route.design.variances)[-1] / free.units_at(start)[-1]
        rescaling = np.where(np.abs(np.log(ratios)) > 0.5, ratios, 1)
        x = free.vector(start) / self.unit * np.prod(rescaling ** free.trait_powers(), axis=1)
        floors = [0] * free.terms + [SMALLEST_STARTING_RESIDUAL] * free.residual_classes
        matrices = zip(free.matrices(x), floors, strict=True)
        floored = [definiteness.floored(matrix, np.ones(len(matrix)), floor) for matrix, floor in matrices]
        return self.coordinates.near(floored)

    def _trial(self, phi: Floats) -> Trial:
        return Trial(self.route, self.free.matrices(self.coordinates.elements(phi) * self.unit), self.full)

    def _move(self, phi: Floats, point: Point) -> None:
        self.phi = phi
        self.x = self.coordinates.elements(phi)
        self.point = point
        self.score = self._score(phi, point)
        self.history.append((point.log_likelihood, (self.x * self.unit)[self.known]))

    def jacobian(self, phi: Floats) -> Floats:
        """J: the derivatives in phi of the elements that the records bear on, in their own units."""
        return (self.unit[:, None] * self.coordinates.jacobian(phi))[self.known]

    def _score(self, phi: Floats, point: Point) -> Floats:
        return self.jacobian(phi).T @ point.score

    def information(self) -> Floats:
        """J'I J, with a trace of curvature added for the parameters that have none."""
        jacobian = self.jacobian(self.phi)
        result = symmetrised(jacobian.T @ self.point.information @ jacobian)
        return result + np.diag(1e-12 * np.diag(result) + 1e-9)

    def _lower_bounds(self) -> Matrices:
        """A residual matrix may only shrink by so much in a round, until it is nearly singular anyway."""
        matrices = self.free.matrices(self.x)
        bounds: Matrices = [np.zeros(matrix.shape) for matrix in matrices[: self.free.terms]]
        for matrix in matrices[self.free.terms :]:
            is_guarded = np.linalg.eigvalsh(matrix)[0] > 0.01
            bounds.append(0.1 * matrix if is_guarded else self.residual_floor * np.eye(len(matrix)))
        return bounds

    def _try(self, step: Floats) -> float:
        """Move by the step if the likelihood rises enough, and return the rise in any case."""
        slope = float(self.score @ step)
        trial = self._trial(self.phi + step)
        if self.route.has_exact_traces:
            rise = trial.log_likelihood - self.point.log_likelihood
            point = trial.point() if rise >= 1e-4 * slope else None
        else:
            # Sampled scores have their own fixed point, a little off the maximum, so the rounds go by them alone.
            point = trial.point()
            rise = (slope + float(self._score(self.phi + step, point) @ step)) / 2
        if point is not None and rise >= 1e-4 * slope:
            self._move(self.phi + step, point)
        return float(rise)

    def _search(self, step: Floats) -> bool:
        """Move along the step, shortened until the likelihood rises. False if it never does."""
        rounds = len(self.history)
        for _ in range(30 if self.score @ step > RISE_LOST_IN_ROUNDING else 2):
            slope = float(self.score @ step)
            try:
                rise = self._try(step)
            except np.linalg.LinAlgError:
                step = step / 2
                continue
            if len(self.history) > rounds:
                return True
            step = step * max(0.1, slope / (2 * (slope - rise)))  # to the top of the parabola
        return False

    def _tolerance(self) -> float:
        if self.route.has_exact_traces:
            return RISE_PER_OBSERVATION * self.route.design.observations
        return RISE_WITH_SAMPLED_TRACES

    def climb(self) -> None:
        correction = np.zeros((len(self.phi), len(self.phi)))  # what average information misses of the curvature
        while True:
            score = self.score
            curvature = _corrected(self.information(), correction)
            step = self.coordinates.best_step(self.phi, score, curvature, self._lower_bounds())
            promised_rise = score @ step - step @ curvature @ step / 2
            self.converged = bool(promised_rise < self._tolerance())
            if self.converged or len(self.history) > self.route.options.max_iterations:
                return
            self._show_round()
            before = self.phi
            if not self._search(step):
                if not correction.any():
                    self.converged = bool(promised_rise < RISE_LOST_IN_ROUNDING)
                    return
                correction[:] = 0
            elif promised_rise < NEAR_THE_TOP:
                fall_of_score = score - self.score
                correction += _secant_update(self.information() + correction, self.phi - before, fall_of_score)

    def _show_round(self) -> None:
        value = self.point.log_likelihood
        stage(f"Round {len(self.history)}" + ("" if np.isnan(value) else f", log-likelihood {value:,.4f}"))


def _secant_update(curvature: Floats, move: Floats, fall_of_score: Floats) -> Floats:
    """The change of rank one with which the curvature explains the last move. Without it small data converge slowly."""
    miss = fall_of_score - curvature @ move
    if abs(miss @ move) <= 1e-3 * np.linalg.norm(miss) * np.linalg.norm(move):
        return np.zeros(curvature.shape)
    return np.outer(miss, miss) / (miss @ move)


def _corrected(information: Floats, correction: Floats) -> Floats:
    """Their sum, kept within a factor of 20 of the information in every direction."""
    if not correction.any():
        return information
    ratios, vectors = linalg.eigh(information + correction, information)
    basis = information @ vectors
    return (basis * np.clip(ratios, 0.05, 20)) @ basis.T + np.diag(1e-12 * np.diag(information))
