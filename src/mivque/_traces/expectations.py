"""B, such that E(q) = B theta, with the way to solve those equations that suits how it was found.

Written as anchor + B^-1 (q - E q at the anchor), an estimate takes up an error of B only in its step from the
anchor. So a rough B serves, if the expectation of q is known well at one point near the estimates.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from mivque._arrays import Floats
from mivque._design.parameters import Matrices, Parameters
from mivque._runtime.progress import stage
from mivque._traces.differences import Differences
from mivque._traces.held import Held, free_inverse
from mivque._traces.sampling import Average

MOST_REFINEMENTS = 10
MARGIN = 2


class Solution(NamedTuple):
    values: Floats
    monte_carlo_error: Floats


@dataclass(frozen=True, kw_only=True)
class Expectations:
    """B is exact, unless a subclass says otherwise."""

    average: Average  # B, with the draws behind it if there are any
    inverse: Floats
    route: str  # how it was computed, in words
    held: Held | None = None

    @property
    def matrix(self) -> Floats:
        return self.average.mean

    def holding(self, parameters: Parameters) -> Self:
        """For estimates that have the parameters' held values, if there are any."""
        if not parameters.is_held.any():
            return self
        held = Held(parameters.is_held, parameters.held_values)
        return replace(self, inverse=free_inverse(parameters, self.matrix), held=held)

    def solve(self, q: Floats) -> Solution:
        """theta = B^-1 q (Henderson's eq. 7)."""
        return Solution(self._step(np.zeros(len(q)), q), np.zeros(len(q)))

    def _step(self, anchor: Floats, surplus: Floats, scale: Floats | float = 1) -> Floats:
        """To the estimates, from an anchor where q exceeds its expectation by `surplus`. Both are over `scale`."""
        if self.held is None:
            return self.inverse @ surplus
        to_held = self.held.change_from(anchor, scale)
        return to_held + self.inverse @ (surplus - self.matrix @ to_held)

    def _reached(self, theta: Floats) -> Floats:
        """With the held values exactly as they were given."""
        return theta if self.held is None else np.where(self.held.flags, self.held.values, theta)

    def _error(self, at_anchor: Average, step: Floats) -> Floats:
        """The Monte Carlo error of estimates that are a step from an anchor, where E(q) is `at_anchor`."""
        of_anchor = at_anchor.error(lambda draws: draws @ self.inverse.T)
        return np.hypot(of_anchor, self._error_of_step(step))

    def _error_of_step(self, step: Floats) -> Floats:
        return self.average.error(lambda draws: draws @ step @ self.inverse.T)


@dataclass(frozen=True, kw_only=True)
class RefinedExpectations(Expectations):
    """B is rough, but B prior = s and its differences are precise. They refine the step from the prior."""

    differences: Differences
    allowed_error: float  # that the roughness of B may leave, in standard errors

    def _trait_scales(self, q: Floats) -> Floats:
        """What brings each group of traits to the scale of its prior. B commutes with that."""
        parameters = self.differences.parameters
        prior = parameters.vector(self.differences.at)
        powers = parameters.group_powers(self.differences.at)
        ratios = ((prior * q) @ powers) / ((prior * self.differences.s.mean) @ powers)
        return np.prod(ratios ** (powers / 2), axis=1)

    def _rough_standard_errors(self, first_estimates: Floats) -> Floats:
        """Those if the prior were true, but for the scale of each trait. A held element is taken alone."""
        parameters = self.differences.parameters
        of_estimates = parameters.scales(parameters.units_at(parameters.admissible(first_estimates)))
        variances = np.diag(self.inverse).copy()
        is_known_alone = parameters.is_held & (np.diag(self.matrix) > 0)
        variances[is_known_alone] = 1 / np.diag(self.matrix)[is_known_alone]
        return np.sqrt(2 * np.where(variances > 0, variances, np.inf)) * of_estimates / self.differences.unit

    def _systematic_error(self, move: Floats) -> Floats:
        """Of the step that follows a move. B's error has then acted twice, and its square does not average out."""
        count = len(self.average.draws)
        deviations = self.average.draws - self.average.draws.mean(axis=0)
        once = deviations @ move @ self.inverse.T
        return self.inverse @ np.einsum("dij,dj->i", deviations, once) / (count * (count - 1))

    def solve(self, q: Floats) -> Solution:
        scale = self._trait_scales(q)
        standard_errors = self._rough_standard_errors(self._step(np.zeros(len(q)), q / scale, scale))
        values = self.differences.parameters.vector(self.differences.at)
        expected = self.differences.s  # of q, at the values
        step = self._step(values, q / scale - expected.mean, scale)
        systematic: Floats = np.zeros(len(q))
        for number in range(MOST_REFINEMENTS):
            size = np.abs(step / standard_errors).max()
            if size <= self.allowed_error:
                break
            stage(f"Refining the estimates: round {number + 1}")
            image = self.differences.times(step)
            is_to_held_values = self.held is not None and not number
            length = 1 if is_to_held_values else float(step @ (q / scale - expected.mean) / (step @ image.mean))
            values = values + length * step
            systematic = self._systematic_error(length * step)
            expected = expected.plus(length, image)
            step = self._step(values, q / scale - expected.mean, scale)
            # The last step is taken on trust. Its error is judged by the draws, and by how the steps shrink.
            by_draws = np.hypot(systematic, self._error_of_step(step)) / standard_errors
            by_shrinking = np.abs(step / standard_errors).max() ** 2 / size
            if MARGIN * max(by_draws.max(), by_shrinking) <= self.allowed_error:
                break
        error = np.hypot(systematic, self._error(expected, step))
        return Solution(self._reached(scale * (values + step)), scale * error)


@dataclass(frozen=True, kw_only=True)
class AnchoredExpectations(Expectations):
    """B is drawn. A first estimate is the anchor, and the expectation of q there is drawn too."""

    parameters: Parameters
    mean_quadratics: Callable[[Matrices], Average]

    def solve(self, q: Floats) -> Solution:
        anchor = self.parameters.admissible(self._step(np.zeros(len(q)), q))
        expected = self.mean_quadratics(anchor)
        values = self.parameters.vector(anchor)
        step = self._step(values, q - expected.mean)
        return Solution(self._reached(values + step), self._error(expected, step))
