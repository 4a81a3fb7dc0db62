"""Products with B from differences of s: B times a step is minus the change of s along it."""

from collections.abc import Callable

import numpy as np

from mivque._arrays import Floats, Indices, symmetrised
from mivque._design.parameters import Matrices, Parameters
from mivque._traces.sampling import Average

NEARLY_SINGULAR = 1e-5


class Differences:
    """`s` holds the traces at `at`. Each product calls `traces_at` once, which factors the equations anew."""

    def __init__(
        self, parameters: Parameters, at: Matrices, s: Average, traces_at: Callable[[Matrices], Average]
    ) -> None:
        self.parameters = parameters
        self.at = at
        self.s = s
        self.traces_at = traces_at
        units = parameters.units_at(at)
        smallest = parameters.smallest_eigenvalues(at).min()
        self.unit = parameters.scales(units)
        self.length = float(np.clip(1e-5 * smallest, 1e-8, 1e-6))
        # At a singular prior s exists only on one side, so each step is lifted to be positive definite.
        self.lift: Floats = np.zeros(len(parameters))
        self.image_of_lift = s.times(0)
        if smallest < NEARLY_SINGULAR:
            self.lift = parameters.vector([np.diag(of_rows**2) for of_rows in units]) * max(map(len, units))
            self.image_of_lift = self._fall(self.lift)

    def _fall(self, step: Floats) -> Average:
        length = self.length / np.abs(step / self.unit).max()
        changes = self.parameters.matrices(length * step)
        moved: Matrices = [matrix + change for matrix, change in zip(self.at, changes, strict=True)]
        return self.s.plus(-1, self.traces_at(moved)).times(1 / length)

    def times(self, step: Floats) -> Average:
        """B step."""
        height = np.abs(step / self.unit).max()
        return self._fall(step + height * self.lift).plus(-height, self.image_of_lift)

    def expectations(self, block: Indices) -> Floats:
        """B, where it is zero between blocks of parameters. One step then gives a column of every block."""
        together = block[:, None] == block
        place_in_block = np.tril(together, -1).sum(axis=1)
        result = np.zeros(together.shape)
        for place in range(place_in_block.max() + 1):
            chosen = place_in_block == place
            result[:, chosen] = self.times(self.unit * chosen).mean[:, None] / self.unit[chosen]
        return symmetrised(result * together)
