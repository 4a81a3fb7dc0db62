"""Unknown-parent groups as further levels of their term, with a variance so large that they are nearly fixed.

The levels are then u + Q g and g. Their precision is Quaas's (1988), which joins a group only to its own offspring
and their other parents, however far its genes have spread.
"""

from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from mivque._arrays import Floats, Sparse, compressed
from mivque._relationships.group_shares import GroupShares
from mivque._relationships.kinship import Kinship

VARIANCE = 1e4  # of a group, where a founder's is 1


class WithVagueGroups(Kinship):
    def __init__(self, animals: Kinship, shares: GroupShares) -> None:
        self.labels = animals.labels.append(" group " + pd.Index(animals.groups, dtype=object))
        self.parentage = None if animals.parentage is None else animals.parentage.with_founders(shares.group_count)
        self._animals = animals
        self._shares = shares

    @cached_property
    def inverse(self) -> Sparse:
        """[I, -Q]' K^-1 [I, -Q], with the groups' own precision."""
        crossed, of_groups = self._animals.group_precision()
        of_groups = of_groups + sparse.identity(self._shares.group_count) / VARIANCE
        return compressed(sparse.bmat([[self._animals.inverse, -crossed], [-crossed.T, of_groups]], format="csr"))

    @property
    def log_determinant(self) -> float:
        return self._animals.log_determinant + self._shares.group_count * float(np.log(VARIANCE))

    @property
    def diagonal(self) -> Floats:
        of_animals = self._animals.diagonal + VARIANCE * self._shares.matrix().power(2).sum(axis=1)
        return np.append(of_animals, np.full(self._shares.group_count, VARIANCE))

    def _with_groups(self, of_animals: Floats, of_groups: Floats) -> Floats:
        return np.vstack([of_animals + self._shares.times(of_groups), of_groups])

    def times(self, x: Floats) -> Floats:
        on_animals, on_groups = np.split(x, [self._animals.size])
        return self._with_groups(
            self._animals.times(on_animals), VARIANCE * (self._shares.totals(on_animals) + on_groups)
        )

    def correlate(self, noise: Floats) -> Floats:
        for_animals, for_groups = np.split(noise, [self._animals.size])
        return self._with_groups(self._animals.correlate(for_animals), np.sqrt(VARIANCE) * for_groups)
