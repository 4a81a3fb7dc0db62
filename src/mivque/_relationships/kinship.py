"""What the equations need to know of a relationship matrix K, however it arose."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from mivque._arrays import Floats, Indices, Sparse, compressed
from mivque._caching import DropsCaches


def label_hashes(labels: pd.Index) -> Indices:
    return pd.util.hash_array(labels.to_numpy(dtype=object), categorize=False)


class Kinship(DropsCaches, ABC):
    """K is over the levels that have equations. A singular matrix has more labels than levels."""

    labels: pd.Index
    loadings: Sparse | None = None  # labels x levels; None where they are the same
    group_shares: Floats | None = None  # labels x unknown-parent groups
    groups: tuple[str, ...] = ()

    @property
    def size(self) -> int:
        return len(self.labels) if self.loadings is None else self.loadings.shape[1]

    @property
    @abstractmethod
    def inverse(self) -> Sparse: ...

    @property
    @abstractmethod
    def log_determinant(self) -> float: ...

    @property
    @abstractmethod
    def diagonal(self) -> Floats:
        """The variance of each label."""

    @abstractmethod
    def times(self, x: Floats) -> Floats:
        """K x."""

    @abstractmethod
    def correlate(self, noise: Floats) -> Floats:
        """Columns with covariance K, from white noise."""

    @cached_property
    def noise_rank(self) -> Indices:
        """A place for each label that does not depend on the order of the input, nor then do the draws."""
        return np.argsort(np.argsort(label_hashes(self.labels)))


class Unrelated(Kinship):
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
