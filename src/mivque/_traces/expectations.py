"""B, such that E(q) = B theta, with the way to solve those equations that suits how it was found.

Written as anchor + B^-1 (q - E q at the anchor), an estimate takes up an error of B only in its step from the
anchor. So a rough B serves, if the expectation of q is known well at one point near the estimates.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mivque._arrays import Floats
from mivque._design.parameters import Matrices, Parameters
from mivque._runtime.progress import stage
from mivque._traces.differences import Differences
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

    @property
    def matrix(self) -> Floats:
        return self.average.mean

    def solve(self, q: Floats) -> Solution:
        """theta = B^-1 q (Henderson's eq. 7)."""
        return Solution(self.inverse @ q, np.zeros(len(q)))

    def _error(self, at_anchor: Average, step: Floats) -> Floats:
        """The Monte Carlo error of estimates that are a step from an anchor, where E(q) is `at_anchor`."""
        of_anchor = at_anchor.error(lambda draws: draws @ self.inverse.T)
        of_step = self.average.error(lambda draws: draws @ step @ self.inverse.T)
        return np.hypot(of_anchor, of_step)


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

    def _rough_standard_errors(self, q: Floats) -> Floats:
        """Those if the prior were true, but for the scale of each trait."""
        parameters = self.differences.parameters
        of_estimates = parameters.scales(parameters.units_at(parameters.admissible(self.inverse @ q)))
        return np.sqrt(2 * np.diag(self.inverse)) * of_estimates / self.differences.unit

    def solve(self, q: Floats) -> Solution:
        scale = self._trait_scales(q)
        standard_errors = self._rough_standard_errors(q / scale)
        values = self.differences.parameters.vector(self.differences.at)
        expected = self.differences.s  # of q, at the values
        step = self.inverse @ (q / scale - expected.mean)
        for number in range(MOST_REFINEMENTS):
            size = np.abs(step / standard_errors).max()
            if size <= self.allowed_error:
                break
            stage(f"Refining the estimates: round {number + 1}")
            image = self.differences.times(step)
            length = float(step @ (q / scale - expected.mean) / (step @ image.mean))
            values = values + length * step
            expected = expected.plus(length, image)
            step = self.inverse @ (q / scale - expected.mean)
            # The last step is taken on trust. Its error will be smaller again by about the same factor.
            if MARGIN * np.abs(step / standard_errors).max() ** 2 / size <= self.allowed_error:
                break
        return Solution(scale * (values + step), scale * self._error(expected, step))


@dataclass(frozen=True, kw_only=True)
class AnchoredExpectations(Expectations):
    """B is drawn. A first estimate is the anchor, and the expectation of q there is drawn too."""

    parameters: Parameters
    mean_quadratics: Callable[[Matrices], Average]

    def solve(self, q: Floats) -> Solution:
        anchor = self.parameters.admissible(self.inverse @ q)
        expected = self.mean_quadratics(anchor)
        step = self.inverse @ (q - expected.mean)
        return Solution(self.parameters.vector(anchor) + step, self._error(expected, step))
