"""Products with B from differences of the exact s: B times a step is minus the change of s along it."""

import numpy as np

from mivque._arrays import Floats, Indices, symmetrised
from mivque._equations.forms import ExactProjector
from mivque._equations.route import exact_projector

NEARLY_SINGULAR = 1e-5


class Differences:
    def __init__(self, projector: ExactProjector) -> None:
        self.design, self.at, parameters = projector.design, projector.at, projector.design.parameters
        units, smallest = parameters.units_at(self.at), parameters.smallest_eigenvalues(self.at).min()
        self.s, self.unit = projector.first_traces(), parameters.scales(units)
        self.length = float(np.clip(1e-5 * smallest, 1e-8, 1e-6))
        # At a singular prior s exists only on one side, so each step is lifted to be positive definite.
        self.lift = parameters.vector([np.diag(own**2) for own in units]) * max(map(len, units))
        self.lift *= smallest < NEARLY_SINGULAR
        self.lifted = self._fall(self.lift) if self.lift.any() else self.lift

    def _fall(self, step: Floats) -> Floats:
        length, changes = self.length / np.abs(step / self.unit).max(), self.design.parameters.matrices(step)
        moved = [matrix + length * change for matrix, change in zip(self.at, changes, strict=True)]
        return np.asarray(self.s - exact_projector(self.design, moved).first_traces()) / length

    def times(self, step: Floats) -> Floats:
        height = np.abs(step / self.unit).max()
        return self._fall(step + height * self.lift) - height * self.lifted

    def expectations(self, block: Indices) -> Floats:
        """B, where it is zero between blocks of parameters. One step then gives a column of every block."""
        together, result = block[:, None] == block, np.zeros((len(block), len(block)))
        place = np.tril(together, -1).sum(axis=1)
        for chosen in (place == i for i in range(place.max() + 1)):
            result[:, chosen] = self.times(self.unit * chosen)[:, None] / self.unit[chosen]
        return symmetrised(result * together)
