"""A set of unknowns with their incidence on the records: the fixed effects of a formula, or a random term.

Vectors come in batches. Those over the records are records x traits x batch, with a place for every
trait; those over a block are levels x width x batch.
"""

from typing import NamedTuple

import numpy as np

from mivque._arrays import Floats, Indices, Sparse
from mivque._sparse.batches import add_product


class Run(NamedTuple):
    """Adjacent traits of one effect, which a kernel takes in one pass."""

    z: Sparse
    first_trait: int
    first_unknown: int
    length: int


def _runs(incidences: list[Sparse], block_traits: Indices) -> list[Run]:
    traits = block_traits.tolist()
    starts = [i for i, trait in enumerate(traits) if not i or trait != traits[i - 1] + 1]
    stops = [*starts[1:], len(traits)]
    return [
        Run(z, first_trait=traits[start], first_unknown=effect * len(traits) + start, length=stop - start)
        for effect, z in enumerate(incidences)
        for start, stop in zip(starts, stops, strict=True)
    ]


def add_totals(incidences: list[Sparse], traits: Indices, y: Floats, out: Floats) -> None:
    """out += Z' y, on some traits."""
    for z, trait, unknown, length in _runs(incidences, traits):
        add_product(z, y, out, transposed=True, traits=length, x_first=trait, out_first=unknown)


def add_fitted(incidences: list[Sparse], traits: Indices, u: Floats, out: Floats) -> None:
    """out += Z u, on some traits."""
    for z, trait, unknown, length in _runs(incidences, traits):
        add_product(z, u, out, traits=length, x_first=unknown, out_first=trait)


class Block:
    incidences: list[Sparse]  # records x levels, one for each effect, such as direct and maternal
    traits: Indices

    @property
    def size(self) -> int:
        """The number of levels."""
        return int(self.incidences[0].shape[1])

    @property
    def width(self) -> int:
        """The unknowns of one level: every trait of the first effect, then of the second."""
        return self.effect_count * len(self.traits)

    @property
    def effect_count(self) -> int:
        return len(self.incidences)

    @property
    def entries(self) -> Floats:
        """The non-zeros of each record, in all the incidences."""
        return np.sum([np.diff(z.indptr) for z in self.incidences], axis=0, dtype=float)

    def totals(self, y: Floats) -> Floats:
        """Z' y."""
        result = np.zeros((self.size, self.width, y.shape[2]))
        self.add_totals(y, result)
        return result

    def add_totals(self, y: Floats, out: Floats) -> None:
        """out += Z' y."""
        add_totals(self.incidences, self.traits, y, out)

    def add_fitted(self, u: Floats, out: Floats) -> None:
        """out += Z u."""
        add_fitted(self.incidences, self.traits, u, out)
