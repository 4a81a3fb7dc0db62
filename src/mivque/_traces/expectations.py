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

REFINED = 0.005  # the error left after refinement, in standard errors
MOST_REFINEMENTS = 10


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


@dataclass(frozen=True, kw_only=True)
class RefinedExpectations(Expectations):
    """B is drawn, but B prior = s is exact. Exact products with B refine the step from the prior."""

    differences: Differences

    def _trait_scales(self, q: Floats) -> Floats:
        """What brings each group of traits to the scale of its prior. B commutes with that."""
        parameters = self.differences.parameters
        prior = parameters.vector(self.differences.at)
        powers = parameters.group_powers(self.differences.at)
        ratios = ((prior * q) @ powers) / ((prior * self.differences.s) @ powers)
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
        gap = q / scale - self.differences.s
        step = self.inverse @ gap
        for number in range(MOST_REFINEMENTS):
            remaining = np.abs(step / standard_errors).max()
            if remaining <= REFINED:
                break
            stage(f"Refining the estimates: round {number + 1}")
            image = self.differences.times(step)
            length = (step @ gap) / (step @ image)
            values = values + length * step
            gap = gap - length * image
            step = self.inverse @ gap
            # The next step will be smaller again by about the same factor.
            remaining = 4 * np.abs(step / standard_errors).max() ** 2 / remaining
            if remaining <= REFINED:
                break
        return Solution(scale * (values + step), scale * remaining * standard_errors)


@dataclass(frozen=True, kw_only=True)
class AnchoredExpectations(Expectations):
    """B is drawn. A first estimate is the anchor, and the expectation of q there is drawn too."""

    parameters: Parameters
    mean_quadratics: Callable[[Matrices], Average]

    def solve(self, q: Floats) -> Solution:
        anchor = self.parameters.admissible(self.inverse @ q)
        expected = self.mean_quadratics(anchor)
        step = self.inverse @ (q - expected.mean)
        error_of_anchor = expected.error(lambda draws: draws @ self.inverse.T)
        error_of_step = self.average.error(lambda draws: draws @ step @ self.inverse.T)
        return Solution(self.parameters.vector(anchor) + step, np.hypot(error_of_anchor, error_of_step))
