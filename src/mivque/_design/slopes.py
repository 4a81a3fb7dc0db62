"""The covariates that multiply a random term's effects. Without a regression there is one, which is 1."""

from dataclasses import dataclass

import numpy as np

from mivque._arrays import Floats


@dataclass(frozen=True)
class Regression:
    """The covariate of a random regression at each of its distinct values, and the basis there."""

    covariate: str
    values: Floats
    basis: Floats

    def basis_at(self, value: float) -> Floats:
        """From the polynomial through the nearest values, which is exact for polynomial slopes."""
        count = min(len(self.values), self.basis.shape[1] + 3)
        spacing = np.ptp(self.values) / 1000
        apart = np.unique(np.round((self.values - self.values[0]) / spacing), return_index=True)[1]
        nearest = apart[np.argsort(np.abs(self.values[apart] - value))[:count]]
        offsets = (self.values[nearest] - value) / np.abs(self.values[nearest] - value).max()
        return np.linalg.solve(np.vander(offsets, increasing=True), self.basis[nearest])[0]


@dataclass(frozen=True, eq=False)
class Slopes:
    basis: Floats  # records x slopes; zero on the records that have none of the term's traits
    mean_basis: Floats  # the mean over the records of z z', for the slopes z
    regression: Regression | None

    @property
    def is_constant(self) -> bool:
        """Whether the term is a plain classification."""
        return bool((self.mean_basis == 1).all())
