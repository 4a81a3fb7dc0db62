"""The additive relationship matrix A = T D T' of a sorted pedigree, which is never formed."""

from functools import cached_property

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from mivque._arrays import Floats, Indices, Sparse, compressed, symmetrised
from mivque._errors import InputError, quoted
from mivque._kernels import pedigree as kernel
from mivque._relationships.group_shares import GroupPrecision, GroupShares, gene_shares
from mivque._relationships.kinship import Kinship, Parentage
from mivque._relationships.metafounders import Metafounders

SMALLEST_MENDELIAN_VARIANCE = 1e-9


def links_of(parents: Indices, grandsires: Indices | None) -> tuple[Indices, float]:
    """The two animals that each has its genes from, and the share of the second."""
    return (parents, 0.5) if grandsires is None else (np.column_stack([parents[:, 0], grandsires]), 0.25)


class Additive(Kinship):
    """Parents come before their offspring. T is the flow of genes, and D holds the Mendelian variances.

    Any metafounders are the first rows. They are parents like any other, and their block of D is Gamma.
    In a pedigree of sires, the maternal grandsire takes the place of the dam in T, with half her share.
    """

    source = "the pedigree"
    parentage: Parentage

    def __init__(
        self,
        labels: pd.Index,
        parents: Indices,
        diagonal: Floats,
        mendelian: Floats,
        *,
        parent_groups: Indices | None = None,
        groups: tuple[str, ...] = (),
        group_shares: GroupShares | None = None,
        grandsires: Indices | None = None,
        metafounders: Metafounders | None = None,
    ) -> None:
        self.labels = labels
        self.parentage = Parentage(
            parents=parents,
            mendelian=mendelian,
            parent_groups=parent_groups,
            grandsires=grandsires,
            metafounders=metafounders,
        )
        self.groups = groups
        self.group_shares = group_shares
        self._diagonal = diagonal
        self._links, self._dam_share = links_of(parents, grandsires)
        self._gamma = np.zeros((0, 0)) if metafounders is None else metafounders.gamma

    @property
    def parents(self) -> Indices:
        return self.parentage.parents

    @property
    def mendelian(self) -> Floats:
        return self.parentage.mendelian

    @property
    def metafounders(self) -> Metafounders | None:
        return self.parentage.metafounders

    @property
    def metafounder_count(self) -> int:
        return len(self._gamma)

    def among_ancestors(self, rows: Indices) -> tuple["Additive", Indices]:
        """The same relationships on these animals and their ancestors alone, and the places of `rows` among those.

        Groups are left out. Every metafounder stays.
        """
        is_kept = np.zeros(self.size, np.uint8)
        is_kept[rows] = True
        is_kept[: self.metafounder_count] = True
        kernel.with_ancestors(self._links, is_kept)
        kept = np.flatnonzero(is_kept)
        new_row = np.full(self.size + 1, -1, np.int32)  # the last is for an unknown parent
        new_row[kept] = np.arange(len(kept))
        grandsires = self.parentage.grandsires
        ancestry = Additive(
            labels=self.labels[kept],
            parents=new_row[self.parents[kept]],
            diagonal=self._diagonal[kept],
            mendelian=self.mendelian[kept],
            grandsires=None if grandsires is None else new_row[grandsires[kept]],
            metafounders=self.metafounders,
        )
        return ancestry, new_row[rows]

    def with_groups(self, groups: tuple[str, ...], parent_groups: Indices) -> "Additive":
        """The same A with Q: each animal's expected share of genes from each group of unknown parents."""
        return Additive(
            labels=self.labels,
            parents=self.parents,
            diagonal=self._diagonal,
            mendelian=self.mendelian,
            parent_groups=parent_groups,
            groups=groups,
            group_shares=GroupShares.of_pedigree(self._links, self._dam_share, parent_groups, len(groups)),
            grandsires=self.parentage.grandsires,
        )

    def group_precision(self) -> GroupPrecision:
        """From A^-1 = T^-T D^-1 T^-1 and Q = T Q0."""
        assert self.group_shares is not None
        from_parents = gene_shares(self._links, self.size, self._dam_share)
        deviations = compressed(sparse.identity(self.size) - from_parents)  # T^-1
        return GroupPrecision.of_deviations(deviations, self.group_shares.from_parents, self.mendelian)

    def with_founders(self, labels: pd.Index) -> "Additive | None":
        """A sole metafounder is their parent. Of several, nothing says which is."""
        if self.metafounder_count > 1:
            return None
        parentage = self.parentage.with_founders(len(labels))
        gamma = self._gamma.sum()
        if self.metafounder_count:
            parentage.parents[self.size :] = 0
            parentage.mendelian[self.size :] = 1 - gamma / 2
        shares = self.group_shares
        if shares is not None:
            shares = shares.with_founders(np.full(len(labels), -1))
        return Additive(
            labels=self.labels.append(labels),
            parents=parentage.parents,
            diagonal=np.append(self._diagonal, np.full(len(labels), 1 + gamma / 2)),
            mendelian=parentage.mendelian,
            parent_groups=parentage.parent_groups,
            groups=self.groups,
            group_shares=shares,
            grandsires=parentage.grandsires,
            metafounders=self.metafounders,
        )

    @cached_property
    def inverse(self) -> Sparse:
        """Henderson's rules, as T^-T D^-1 T^-1."""
        if self.mendelian.min() < SMALLEST_MENDELIAN_VARIANCE:
            raise InputError(
                f"The parents of animal {quoted(self.labels[np.argmin(self.mendelian)])} are so inbred that it "
                "is their copy, and A has no inverse. Give each fixed line one ID, or pass its relationships "
                "as a mivque.Relationship, which may be singular."
            )
        precisions = 1 / self.mendelian
        precisions[: self.metafounder_count] = 0
        elements = kernel.hendersons_rules(self._links, precisions, self._dam_share)
        inverse = sparse.csr_array(elements, shape=(self.size, self.size))
        inverse.sum_duplicates()
        if self.metafounder_count:
            of_metafounders = compressed(
                symmetrised(linalg.cho_solve((self._gamma_root, True), np.eye(len(self._gamma))))
            )
            of_metafounders.resize(inverse.shape)
            inverse = inverse + of_metafounders
        return compressed(inverse)

    @property
    def _gamma_root(self) -> Floats:
        if self.metafounders is not None:
            self.metafounders.check_positive_definite()
        return np.linalg.cholesky(self._gamma)

    @property
    def inverse_size(self) -> int:
        is_known = self._links >= 0
        links = is_known.sum() + is_known.all(axis=1).sum()  # of an animal to a parent, and of its sire to its dam
        return self.size + 2 * int(links) + self.metafounder_count**2

    @property
    def log_determinant(self) -> float:
        of_animals = np.log(self.mendelian[self.metafounder_count :]).sum()
        return float(of_animals + 2 * np.log(np.diag(self._gamma_root)).sum())

    @property
    def diagonal(self) -> Floats:
        return self._diagonal

    def times(self, x: Floats) -> Floats:
        result = np.array(x, dtype=float, order="C")
        kernel.flow_up(self._links, result, self._dam_share)
        first_animal = self.metafounder_count
        result[:first_animal] = self._gamma @ result[:first_animal]
        result[first_animal:] *= self.mendelian[first_animal:, None]
        kernel.flow_down(self._links, result, self._dam_share)
        return result

    def correlate(self, noise: Floats) -> Floats:
        result = np.take(noise, self.noise_rank, axis=0)
        first_animal = self.metafounder_count
        result[:first_animal] = self._gamma_root @ result[:first_animal]
        result[first_animal:] *= np.sqrt(self.mendelian[first_animal:, None])
        kernel.flow_down(self._links, result, self._dam_share)
        return result
