"""Phantoms: unknown parents that are given a level, because they have an effect on a record.

A phantom p is a founder, and the parent of one animal i, whose other parent is o. Of all the known animals, only
m = u_i - u_o / 2 tells of it. With d = Var(m), and Cov(u_p, m) = 1/2:

    u_p = m / (2 d) + e        Var(e) = 1 - 1 / (4 d)

That is what writing p into the pedigree gives. The known animals keep their relationships, so it serves any K.
A phantom that comes from a metafounder f is u_f and a deviation of variance v. The same then holds for the
deviation, with m = u_i - u_o / 2 - u_f / 2, whose covariance with it is v / 2.
"""

import copy
from collections.abc import Callable
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from mivque._arrays import Floats, Indices, Sparse, compressed, incidence, scale_rows
from mivque._relationships.group_shares import GroupPrecision
from mivque._relationships.kinship import Implicit, Kinship, MarkerEffects, Parentage, Unrelated


class WithPhantoms(Kinship):
    """K for the known labels, and after them for phantoms.

    `offspring` is each phantom's row among the known labels, or -1 for one that is related to none of them. `side`
    is 0 for sires and 1 for dams. `variances` are the phantoms' own, and `group_of` their groups, or -1.
    `origins` has each one's share of each metafounder, if there are any.
    """

    parentage: Parentage

    def __init__(
        self,
        known: Kinship,
        parentage: Parentage,
        *,
        labels: pd.Index,
        offspring: Indices,
        side: int,
        variances: Floats,
        group_of: Indices,
        origins: Floats | None = None,
    ) -> None:
        self.labels = known.labels.append(labels)
        self.is_related = known.is_related
        self.groups = known.groups
        own_share = np.ones(len(labels))  # v
        if origins is not None and parentage.metafounders is not None:
            own_share -= origins @ np.diag(parentage.metafounders.gamma) / 2
        self.parentage = _with_parents(parentage, offspring, side, own_share)

        has_offspring = offspring >= 0
        other_parent = np.where(has_offspring, parentage.parents[offspring, 1 - side], -1)
        slope = has_offspring * own_share / (2 * np.where(has_offspring, parentage.mendelian[offspring], 1))
        deviation = incidence(offspring, len(known.labels)) - incidence(other_parent, len(known.labels)) / 2
        if known.group_shares is not None:
            self.group_shares = known.group_shares.with_founders(group_of)
            m_of_shares = known.group_shares.beyond_parent(offspring, other_parent)
            self._errors_of_shares = incidence(group_of, len(known.groups)) - scale_rows(m_of_shares, slope)
        self._phantoms = Unrelated(labels)
        self._variances = variances
        self._unexplained = variances * own_share * (1 - slope / 2)
        regression = scale_rows(compressed(deviation), slope)
        if origins is not None and parentage.metafounders is not None:
            self._variances = own_share + ((origins @ parentage.metafounders.gamma) * origins).sum(axis=1)
            on_metafounders = compressed(origins * (1 - slope / 2)[:, None])
            on_metafounders.resize(regression.shape)
            regression = regression + on_metafounders
        self._regression_on_labels = compressed(regression)
        self._rest_on(known)

    def _rest_on(self, known: Kinship) -> None:
        self._known = known
        self._regression = known.on_levels(self._regression_on_labels)
        self.is_explicit = known.is_explicit
        if known.loadings is not None:
            self.loadings = compressed(sparse.block_diag([known.loadings, sparse.identity(self._phantoms.size)]))
        if known.genotyped is not None:
            self.genotyped = np.append(known.genotyped, np.zeros(self._phantoms.size, bool))

    def converted(self, convert: Callable[[Implicit], Kinship]) -> Kinship:
        result = copy.copy(self)
        result._rest_on(self._known.converted(convert))  # noqa: SLF001
        return result

    @property
    def noise_size(self) -> int:
        return self._known.noise_size + self._phantoms.size

    @property
    def dense_levels(self) -> int:
        return self._known.dense_levels

    def marker_effects(self, scores: Floats) -> MarkerEffects | None:
        on_known, on_phantoms = np.split(scores, [len(self._known.labels)])
        return self._known.marker_effects(on_known + self._regression_on_labels.T @ on_phantoms)

    def _errors(self) -> Sparse:
        """Each phantom's e, as a function of all the levels."""
        return compressed(sparse.hstack([-self._regression, sparse.identity(self._phantoms.size)]))

    @cached_property
    def inverse(self) -> Sparse:
        errors = self._errors()
        of_known = sparse.block_diag([self._known.inverse, sparse.csr_array((self._phantoms.size,) * 2)], format="csr")
        return compressed(of_known + errors.T @ scale_rows(errors, 1 / self._unexplained))

    def group_precision(self) -> GroupPrecision:
        added = GroupPrecision.of_deviations(self._errors(), compressed(self._errors_of_shares), self._unexplained)
        known = self._known.group_precision()
        known.crossed.resize(added.crossed.shape)
        return GroupPrecision(known.crossed + added.crossed, known.of_groups + added.of_groups)

    @property
    def inverse_size(self) -> int:
        touched = np.diff(self._regression.indptr).astype(np.int64) + 1  # by each phantom, with its own level
        return self._known.inverse_size + int(min(touched @ touched, self.size**2))

    @property
    def log_determinant(self) -> float:
        return self._known.log_determinant + float(np.log(self._unexplained).sum())

    @property
    def diagonal(self) -> Floats:
        """A phantom's is that of a founder, though markers may have moved it a little."""
        return np.append(self._known.diagonal, self._variances)

    def times(self, x: Floats) -> Floats:
        on_known, on_phantoms = np.split(x, [self._known.size])
        of_known = self._known.times(on_known + self._regression.T @ on_phantoms)
        return np.vstack([of_known, self._regression @ of_known + self._unexplained[:, None] * on_phantoms])

    def correlate(self, noise: Floats) -> Floats:
        for_known, for_phantoms = np.split(noise, [self._known.noise_size])
        of_known = self._known.correlate(for_known)
        errors = np.sqrt(self._unexplained)[:, None] * self._phantoms.correlate(for_phantoms)
        return np.vstack([of_known, self._regression @ of_known + errors])


def _with_parents(parentage: Parentage, offspring: Indices, side: int, own_share: Floats) -> Parentage:
    """The pedigree once the phantoms are in it. Each explains a quarter of its offspring's variance."""
    result = parentage.with_founders(len(offspring))
    phantoms = np.flatnonzero(offspring >= 0)
    result.parents[offspring[phantoms], side] = len(parentage.parents) + phantoms
    result.mendelian[offspring[phantoms]] -= own_share[phantoms] / 4
    return result
