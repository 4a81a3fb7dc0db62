"""The patterns of traits that occur. Records with one pattern share a block of R, but for their weights."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mivque._arrays import Flags, Floats, Indices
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
    def pairs(self) -> Flags:
        return self.traits[:, :, None] & self.traits[:, None, :]

    def blocks(self, matrices: list[Floats]) -> Floats:
        """Each pattern's part of its class's matrix, with zeros for the traits that it lacks."""
        return np.array(matrices)[self.residual_class] * self.pairs

    def padded(self, matrices: list[Floats]) -> Floats:
        """The blocks with a one on the diagonal for each missing trait, so that they can be inverted."""
        return self.blocks(matrices) + np.eye(self.traits.shape[1]) * ~self.traits[:, None, :]

    def times(self, blocks: Floats, scale: Floats, y: Floats) -> Floats:
        """Each record times its pattern's block and its own scale."""
        result = np.empty(y.shape)
        block_product(np.ascontiguousarray(blocks), self.of_record, scale, np.ascontiguousarray(y), result)
        return result
