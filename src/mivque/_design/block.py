"""A set of unknowns with their incidence on the records: the fixed effects of a formula, or a random term.

Vectors come in batches. Those over the records are records x traits x batch, with a place for every
trait; those over a block are levels x width x batch.
"""

from dataclasses import dataclass

import numpy as np

from mivque._arrays import Floats, Indices, Sparse
from mivque._kernels.products import add_sparse_product


@dataclass(eq=False)
class Block:
    incidences: list[Sparse]  # records x levels, one for each effect, such as direct and maternal
    traits: Indices

    @property
    def size(self) -> int:
        return int(self.incidences[0].shape[1])

    @property
    def width(self) -> int:
        """The unknowns of one level: every trait of the first effect, then of the second."""
        return len(self.incidences) * len(self.traits)

    def _runs(self) -> list[tuple[Sparse, int, int, int]]:
        """An incidence, a first trait, its first unknown and a count, for each run of adjacent traits."""
        traits = self.traits.tolist()
        starts = [i for i, trait in enumerate(traits) if not i or trait != traits[i - 1] + 1]
        return [
            (matrix, traits[start], effect * len(traits) + start, stop - start)
            for effect, matrix in enumerate(self.incidences)
            for start, stop in zip(starts, [*starts[1:], len(traits)], strict=True)
        ]

    def totals(self, y: Floats) -> Floats:
        """Z' y."""
        result = np.zeros((self.size, self.width, y.shape[2]))
        for z, trait, unknown, count in self._runs():
            add_sparse_product(z.indptr, z.indices, z.data, True, y, trait, result, unknown, count)
        return result

    def add_fitted(self, u: Floats, out: Floats) -> None:
        """out += Z u."""
        for z, trait, unknown, count in self._runs():
            add_sparse_product(z.indptr, z.indices, z.data, False, u, unknown, out, trait, count)
