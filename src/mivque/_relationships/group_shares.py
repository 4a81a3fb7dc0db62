"""Q: each animal's expected share of genes from each group of unknown parents.

In a deep pedigree nearly every animal descends from nearly every old group, so Q is nearly dense. But Q = T Q0,
where T is the flow of genes and Q0 has only each unknown parent's share in its own offspring. A product with Q
therefore takes one pass over the pedigree, however many the groups are.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mivque._arrays import Floats, Indices, Sparse, compressed, incidence, scale_rows
from mivque._errors import counted
from mivque._kernels import pedigree as kernel
from mivque._runtime.memory import check_memory

BYTES_OF_A_SHARE = 36  # in Q, in its columns as they are found, and in one copy
GROUPS_AT_ONCE = 8  # a cache line for each label


def gene_shares(sources: Indices, count: int, dam_share: float) -> Sparse:
    """Labels x `count` sources: what each label has from its two, which may be -1 for none."""
    of_sires, of_dams = (incidence(side, count) for side in sources.T)
    return compressed(of_sires / 2 + of_dams * dam_share)


def unit_batches(groups: int) -> list[Floats]:
    """The columns of an identity matrix, a few at a time, so that their products with Q stay small."""
    return np.split(np.eye(groups), range(GROUPS_AT_ONCE, groups, GROUPS_AT_ONCE), axis=1)


class GroupPrecision(NamedTuple):
    """What the groups add to the precision K^-1, when they are levels too. Unlike Q, these are sparse."""

    crossed: Sparse  # K^-1 Q
    of_groups: Sparse  # Q'K^-1 Q

    @classmethod
    def of_deviations(cls, deviations: Sparse, of_shares: Sparse, variances: Floats) -> "GroupPrecision":
        """For the precision E'D^-1 E of independent `deviations` E, where `of_shares` is E Q."""
        weighted = scale_rows(of_shares, 1 / variances)
        return cls(compressed(deviations.T @ weighted), compressed(of_shares.T @ weighted))


@dataclass(frozen=True, eq=False, kw_only=True)
class GroupShares:
    """Labels x groups, for a sorted pedigree."""

    links: Indices  # the two animals that each label has its genes from, or -1
    dam_share: float  # of the second
    from_parents: Sparse  # Q0

    @classmethod
    def of_pedigree(cls, links: Indices, dam_share: float, parent_groups: Indices, count: int) -> "GroupShares":
        """`parent_groups` has the groups that stand for each animal's two links, or -1."""
        return cls(links=links, dam_share=dam_share, from_parents=gene_shares(parent_groups, count, dam_share))

    @property
    def label_count(self) -> int:
        return len(self.links)

    @property
    def group_count(self) -> int:
        return int(self.from_parents.shape[1])

    def with_founders(self, group_of: Indices) -> "GroupShares":
        """With further labels, each wholly of one group, or of none for -1."""
        return replace(
            self,
            links=np.vstack([self.links, np.full((len(group_of), 2), -1, self.links.dtype)]),
            from_parents=compressed(sparse.vstack([self.from_parents, incidence(group_of, self.group_count)])),
        )

    def in_reverse(self) -> "GroupShares":
        """With the last group first."""
        return replace(self, from_parents=compressed(self.from_parents[:, ::-1]))

    def times(self, of_groups: Floats) -> Floats:
        """Q x, for groups x columns."""
        result = np.ascontiguousarray(self.from_parents @ of_groups)
        kernel.flow_down(self.links, result, self.dam_share)
        return result

    def totals(self, of_labels: Floats, overwrite: bool = False) -> Floats:
        """Q'x, for labels x columns."""
        flowed = of_labels if overwrite else np.array(of_labels, dtype=float, order="C")
        kernel.flow_up(self.links, flowed, self.dam_share)
        return np.asarray(self.from_parents.T @ flowed)

    def beyond_parent(self, offspring: Indices, parent: Indices) -> Sparse:
        """The rows Q[offspring] - Q[parent] / 2, where the other parent is unknown. Either may be -1, for none.

        A parent that is not a link of its offspring must be a founder.
        """
        is_link = (self.links[offspring] == parent[:, None]).any(axis=1)
        unlinked = incidence(np.where(is_link, -1, parent), self.label_count)
        return compressed((incidence(offspring, self.label_count) - unlinked / 2) @ self.from_parents)

    @cached_property
    def counts(self) -> Indices:
        """How many groups each label descends from."""
        return kernel.origin_counts(self.links, self.from_parents.indptr, self.from_parents.indices, self.group_count)

    def matrix(self, labels: Indices | slice = slice(None)) -> Sparse:
        """The rows of Q for some labels. Only a few columns are dense at a time."""
        counts = self.counts[labels]
        check_memory(
            BYTES_OF_A_SHARE * float(counts.sum()),
            f"The share of {counted(self.group_count, 'unknown-parent group')} in each of "
            f"{counted(len(counts), 'animal')}",
            "Merge groups, or leave out of the pedigree the animals that have no recorded relatives.",
        )
        parts = []
        for units in unit_batches(self.group_count):
            columns = self.times(units)[labels]
            rows, places = np.nonzero(columns)
            parts.append(sparse.csc_array((columns[rows, places], (rows, places)), shape=columns.shape))
        return compressed(sparse.hstack(parts, format="csc"))
