"""The additive relationship matrix A = T D T' of a sorted pedigree, which is never formed."""

from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from mivque._arrays import Floats, Indices, Sparse, compressed, incidence, scale_rows
from mivque._errors import InputError, quoted
from mivque._kernels import pedigree as kernel
from mivque._relationships.kinship import Kinship

SMALLEST_MENDELIAN_VARIANCE = 1e-9


class Additive(Kinship):
    """`parents` holds rows of sire and dam, which come first."""

    def __init__(self, labels: pd.Index, parents: Indices, diagonal: Floats, mendelian: Floats) -> None:
        self.labels, self.parents, self._diagonal, self.mendelian = labels, parents, diagonal, mendelian

    def with_founders(self, labels: pd.Index) -> "Additive":
        unknown = np.full((len(labels), 2), -1, np.int32)
        variances = (np.append(part, np.ones(len(labels))) for part in (self._diagonal, self.mendelian))
        result = Additive(self.labels.append(labels), np.vstack([self.parents, unknown]), *variances)
        if self.group_shares is not None:
            result.groups, result.group_shares = (
                self.groups,
                np.pad(self.group_shares, ((0, len(labels)), (0, 0))),
            )
        return result

    def set_groups(self, groups: tuple[str, ...], parent_groups: Indices) -> None:
        """Q: each animal's expected share of genes from each group of unknown parents."""
        sires, dams = (incidence(side, len(groups)) for side in parent_groups.T)
        shares = (sires + dams).toarray() / 2
        kernel.flow_down(self.parents, shares)
        self.groups, self.group_shares = groups, shares

    @cached_property
    def inverse(self) -> Sparse:
        """Henderson's rules, as T^-T D^-1 T^-1."""
        if self.mendelian.min() < SMALLEST_MENDELIAN_VARIANCE:
            raise InputError(
                f"The parents of animal {quoted(self.labels[np.argmin(self.mendelian)])} are so inbred that it "
                "is their copy, and A has no inverse. Give each fixed line one ID, or pass its relationships "
                "as a mivque.Relationship, which may be singular."
            )
        parent_mean = sum(incidence(side, self.size) for side in self.parents.T) / 2
        deviation = compressed(compressed(sparse.identity(self.size)) - parent_mean)
        return compressed(deviation.T @ scale_rows(deviation, 1 / self.mendelian))

    @property
    def log_determinant(self) -> float:
        return float(np.log(self.mendelian).sum())

    @property
    def diagonal(self) -> Floats:
        return self._diagonal

    def times(self, x: Floats) -> Floats:
        result = np.array(x, dtype=float, order="C")
        kernel.flow_up(self.parents, result)
        result *= self.mendelian[:, None]
        kernel.flow_down(self.parents, result)
        return result

    def correlate(self, noise: Floats) -> Floats:
        result = np.take(noise, self.noise_rank, axis=0)
        result *= np.sqrt(self.mendelian)[:, None]
        kernel.flow_down(self.parents, result)
        return result
