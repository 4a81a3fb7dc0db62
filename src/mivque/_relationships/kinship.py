"""A relationship matrix K as an operator: all that a model needs to know of it, however it arose.

A new kind of relationship is a subclass with the five abstract members. The others have defaults. One whose inverse
is costly, or does not exist, is a subclass of `Implicit`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from mivque._arrays import Flags, Floats, Indices, Sparse, compressed, incidence
from mivque._caching import DropsCaches
from mivque._relationships.group_shares import GroupPrecision, GroupShares
from mivque._relationships.metafounders import Metafounders

BATCH_NUMBERS = 2e7  # in the dense columns of K that are held at a time
SAMPLED_PAIRS = 256
CANCELLED = 1e-11  # an element of K^-1 Q below this is rounding


def label_hashes(labels: pd.Index) -> Indices:
    return pd.util.hash_array(labels.to_numpy(dtype=object), categorize=False)


@dataclass(frozen=True, eq=False, kw_only=True)
class Parentage:
    """The pedigree behind a relationship. Each array has a row for each label, and -1 means none."""

    parents: Indices  # the rows of the sire and the dam
    mendelian: Floats  # the variance about the mean of the known parents, where a founder's is 1
    parent_groups: Indices | None = None  # the groups that stand for an unknown sire and dam
    grandsires: Indices | None = None  # the maternal ones, in a pedigree that has them in the place of dams
    metafounders: Metafounders | None = None  # they are the first rows, and are among `parents`

    def with_founders(self, count: int) -> "Parentage":
        """A copy with further rows, for animals that have neither parents nor groups."""
        none = np.full((count, 2), -1, np.int32)
        return Parentage(
            parents=np.vstack([self.parents, none]),
            mendelian=np.append(self.mendelian, np.ones(count)),
            parent_groups=None if self.parent_groups is None else np.vstack([self.parent_groups, none]),
            grandsires=None if self.grandsires is None else np.append(self.grandsires, none[:, 1]),
            metafounders=self.metafounders,
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class MarkerEffects:
    markers: pd.DataFrame  # by name: chromosome, position, counted, other and frequency
    values: Floats  # markers x columns, for one copy of the counted allele
    direct: pd.DataFrame  # the centred counts times those, by the IDs of the genotyped animals


class Kinship(DropsCaches, ABC):
    """K is over the levels that have equations. A singular matrix has more labels than levels."""

    labels: pd.Index
    loadings: Sparse | None = None  # labels x levels; None where they are the same
    groups: tuple[str, ...] = ()  # of unknown parents
    group_shares: GroupShares | None = None  # Q
    parentage: Parentage | None = None
    is_explicit: bool = True  # whether it has an `inverse` and a `log_determinant`
    genotyped: Flags | None = None  # the labels that have genotypes, where others have a pedigree alone
    is_dominance: bool = False  # if so, its effects are no breeding values
    is_related: bool = True  # false where K is diagonal by definition
    source: str = "the relationship matrix"  # what messages call it

    @property
    def size(self) -> int:
        """The number of levels."""
        return len(self.labels) if self.loadings is None else self.loadings.shape[1]

    @property
    def parents(self) -> Indices | None:
        """The rows of each label's sire and dam, or -1. A parent may come after its offspring."""
        return None if self.parentage is None else self.parentage.parents

    @property
    @abstractmethod
    def inverse(self) -> Sparse:
        """The precision, K^-1."""

    @property
    @abstractmethod
    def log_determinant(self) -> float:
        """log det K."""

    @property
    @abstractmethod
    def diagonal(self) -> Floats:
        """The variance of each label."""

    @abstractmethod
    def times(self, x: Floats) -> Floats:
        """K x, for levels x columns."""

    @abstractmethod
    def correlate(self, noise: Floats) -> Floats:
        """Columns with covariance K, from `noise_size` rows of white noise."""

    @property
    def noise_size(self) -> int:
        return self.size

    @property
    def dense_levels(self) -> int:
        """About how many levels the precision joins each to every other, if that is known without forming it."""
        return 0

    def converted(self, convert: Callable[["Implicit"], "Kinship"]) -> "Kinship":
        """With any implicit matrix that it is made of converted."""
        return self

    def marker_effects(self, scores: Floats) -> MarkerEffects | None:
        """Those behind the effects K scores, for labels x columns; None if K is not made of allele counts."""
        return None

    def among(self, left: Sparse, right: Sparse) -> Floats:
        """left K right', for rows of coefficients on the levels."""
        if right.shape[0] > left.shape[0]:
            return self.among(right, left).T
        result = np.empty((left.shape[0], right.shape[0]))
        step = max(1, int(BATCH_NUMBERS / 4 / max(self.size, len(result))))
        for start in range(0, right.shape[0], step):
            result[:, start : start + step] = left @ self.times(right[start : start + step].T.toarray())
        return result

    @property
    def inverse_size(self) -> int:
        """At least the non-zeros of K^-1. A subclass whose inverse is costly counts them without forming it."""
        return int(self.inverse.nnz)

    def solve(self, x: Floats) -> Floats:
        """K^-1 x, for levels x columns."""
        return np.asarray(self.inverse @ x)

    def group_precision(self) -> GroupPrecision:
        """Of a matrix that has groups. A subclass finds it without forming Q, if it can."""
        assert self.group_shares is not None
        shares = self.group_shares.matrix()
        crossed = compressed(self.inverse @ shares)
        crossed.data[np.abs(crossed.data) < CANCELLED] = 0
        crossed.eliminate_zeros()
        return GroupPrecision(crossed, compressed(crossed.T @ shares))

    def with_founders(self, labels: pd.Index) -> "Kinship | None":
        """K with further, unrelated labels; or None if nothing can be assumed of an animal that it lacks."""
        return None

    def on_levels(self, rows: Sparse) -> Sparse:
        """Rows of coefficients on the labels, as coefficients on the levels."""
        return rows if self.loadings is None else compressed(rows @ self.loadings)

    def times_labels(self, x: Floats) -> Floats:
        """The relationships between the labels, times labels x columns."""
        return self.times(x) if self.loadings is None else self.loadings @ self.times(self.loadings.T @ x)

    def between(self, first: Indices, second: Indices) -> Floats:
        """The relationship of each pair of labels, given by their rows. Each costs a product with K."""
        left = self.on_levels(incidence(first, len(self.labels)))
        right = self.on_levels(incidence(second, len(self.labels)))
        step = max(1, int(BATCH_NUMBERS / self.size))
        result = np.empty(len(first))
        for start in range(0, len(first), step):
            batch = slice(start, start + step)
            result[batch] = (left[batch] @ self.times(right[batch].T.toarray())).diagonal()
        return result

    def are_parents(self, parents: Indices, offspring: Indices) -> bool:
        """Whether most pairs are parent and offspring; without a pedigree, whether they are related about so."""
        if not len(parents) or not self.is_related:
            return False
        if self.parentage is not None:
            is_parent = (self.parentage.parents[offspring] == parents[:, None]).any(axis=1)
            return bool(is_parent.mean() > 0.5)
        sample = np.argsort(self.noise_rank[offspring])[:SAMPLED_PAIRS]
        return bool(self.between(offspring[sample], parents[sample]).mean() > 0.25 * self.diagonal.mean())

    @cached_property
    def noise_rank(self) -> Indices:
        """A place for each label that does not depend on the order of the input, nor then do the draws."""
        return np.argsort(np.argsort(label_hashes(self.labels)))


class Implicit(Kinship):
    """K is known by its products alone. It may be singular, and each label is a level."""

    is_explicit = False

    @property
    @abstractmethod
    def explicit(self) -> Kinship:
        """The same K with a precision, made when it is first asked for."""

    @property
    @abstractmethod
    def stand_in(self) -> Kinship:
        """A matrix like K on the same levels, with a sparse precision."""

    def converted(self, convert: Callable[["Implicit"], Kinship]) -> Kinship:
        return convert(self)

    @property
    def inverse(self) -> Sparse:
        raise TypeError("Sparse equations need the explicit form of a relationship.")

    @property
    def log_determinant(self) -> float:
        return self.explicit.log_determinant


class Unrelated(Kinship):
    """K = I."""

    is_related = False

    def __init__(self, labels: pd.Index) -> None:
        self.labels = labels

    @property
    def inverse(self) -> Sparse:
        return compressed(sparse.identity(self.size))

    @property
    def log_determinant(self) -> float:
        return 0.0

    @property
    def diagonal(self) -> Floats:
        return np.ones(self.size)

    def times(self, x: Floats) -> Floats:
        return x

    def correlate(self, noise: Floats) -> Floats:
        return noise[self.noise_rank]
