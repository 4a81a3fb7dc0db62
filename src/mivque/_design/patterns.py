"""The patterns of traits that occur. Records with one pattern share a block of R, but for their weights."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from mivque._arrays import Flags, Floats, Indices, Sparse, compressed, symmetrised
from mivque._kernels.products import block_product


@dataclass(frozen=True, eq=False)
class Patterns:
    of_record: Indices
    traits: Flags  # patterns x traits
    residual_class: Indices  # of each pattern
    counts: Indices
    weights: Floats  # of each record

    @classmethod
    def find(cls, observed: Flags, residual_class: Indices, weights: Floats) -> "Patterns":
        key = residual_class.astype(np.int64)
        for byte in np.packbits(~observed, axis=1).T:
            key = pd.factorize(key * 256 + byte, sort=True)[0]
        example = np.zeros(key.max() + 1, np.int64)
        example[key] = np.arange(len(key))
        return cls(key.astype(np.int32), observed[example], residual_class[example], np.bincount(key), weights)

    @property
    def class_of_record(self) -> Indices:
        return self.residual_class.astype(np.int32)[self.of_record]

    @property
    def pairs(self) -> Flags:
        """Patterns x traits x traits: whether both traits are recorded."""
        return self.traits[:, :, None] & self.traits[:, None, :]

    def blocks(self, matrices: list[Floats]) -> Floats:
        """Each pattern's part of its class's matrix, with zeros for the traits that it lacks."""
        return np.array(matrices)[self.residual_class] * self.pairs

    def padded(self, matrices: list[Floats]) -> Floats:
        """The blocks with a one on the diagonal for each missing trait, so that they can be inverted."""
        return self.blocks(matrices) + np.eye(self.traits.shape[1]) * ~self.traits[:, None, :]

    def inverses(self, matrices: list[Floats]) -> tuple[Floats, Floats, float]:
        """Each pattern's R^-1; a root S with S'S = R^-1; and log det R over all the records."""
        lower = np.linalg.cholesky(self.padded(matrices))
        scale = np.diagonal(lower, axis1=1, axis2=2)
        root = np.linalg.inv(lower / scale[:, :, None]) / scale[:, None, :] * self.pairs
        weights = self.traits.sum(axis=1)[self.of_record] @ np.log(self.weights)
        return (
            symmetrised(root.swapaxes(1, 2) @ root),
            root,
            float(2 * self.counts @ np.log(scale).sum(axis=1) - weights),
        )

    def matrix(self, blocks: Floats, scale: Floats) -> Sparse:
        """The block-diagonal matrix that `times` multiplies by."""
        each = np.arange(len(scale) + 1)
        result = compressed(sparse.bsr_array((blocks[self.of_record] * scale[:, None, None], each[:-1], each)))
        result.eliminate_zeros()
        return result

    def times(self, blocks: Floats, scale: Floats, y: Floats) -> Floats:
        """Each record times its pattern's block and its own scale."""
        result = np.empty(y.shape)
        block_product(np.ascontiguousarray(blocks), self.of_record, scale, np.ascontiguousarray(y), result)
        return result
