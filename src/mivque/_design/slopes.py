"""The covariates that multiply a random term's effects. Without a regression there is one, which is 1."""

from collections.abc import Callable
from dataclasses import dataclass

from mivque._arrays import Floats


@dataclass(frozen=True, kw_only=True, eq=False)
class Regression:
    """A random regression whose slopes all depend on one covariate."""

    covariate: str
    values: Floats  # on each record; NaN on those that have none of the term's traits
    basis_at: Callable[[Floats], Floats]  # from any values of the covariate to values x slopes


@dataclass(frozen=True, kw_only=True, eq=False)
class Slopes:
    basis: Floats  # records x slopes; zero on the records that have none of the term's traits
    mean_basis: Floats  # the mean over the records of z z', for the slopes z
    regression: Regression | None

    @property
    def is_constant(self) -> bool:
        """Whether the term is a plain classification."""
        return bool((self.mean_basis == 1).all())
