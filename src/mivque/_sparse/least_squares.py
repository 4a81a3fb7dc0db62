"""Least squares on sparse columns of any rank."""

from abc import ABC, abstractmethod

import numpy as np

from mivque._arrays import Flags, Floats, Sparse, compressed
from mivque._sparse.aliasing import factor_in_order
from mivque._sparse.factor import Factor

ALIASED = 1e-10  # share of a column's sum of squares below which the other columns explain it
ROUNDING = 1e-13  # share of a sum of squares that its rounding errors may reach


def pivot_floor(squares: Floats, rarity: Floats, rounding: Floats | float) -> Floats:
    """The sum of squares that a column must have of its own, or be left out.

    `rarity` is all the records over the column's. The pivot of a rare level carries rounding errors from all the
    records that it is confounded with.
    """
    return squares * (ALIASED + ROUNDING * rarity) + rounding


class Regression(ABC):
    """The normal equations of some columns X, factored."""

    alive: Flags  # a largest set of independent columns
    is_empty: Flags
    log_determinant: float  # of X'X, on the columns that are alive

    @property
    def rank(self) -> int:
        return int(self.alive.sum())

    @abstractmethod
    def solve(self, totals: Floats) -> Floats:
        """(X'X)^- times each column: zero for the columns of X that are left out."""

    @abstractmethod
    def normal_product(self, coefficients: Floats, of_magnitudes: bool = False) -> Floats:
        """X'X times each column; or the same with the absolute values of X."""

    def unseen_part(self, coefficients: Floats) -> Floats:
        """The change of coefficients that moves no fitted value, and equals these on the columns left out."""
        return coefficients - self.solve(self.normal_product(coefficients))

    def is_estimable(self, functions: Floats) -> Flags:
        """Whether each column of coefficients lies in the row space of X."""
        solution = self.solve(functions)
        gap = np.abs(self.normal_product(solution) - functions)
        magnitude = self.normal_product(np.abs(solution), of_magnitudes=True) + np.abs(functions)
        tolerance = 1e-7 * magnitude + 1e-12 * np.abs(functions).max(axis=0)
        return np.asarray((gap <= tolerance)[~self.alive].all(axis=0))


class LeastSquares(Regression):
    """Forms and factors the normal equations.

    `rounding` is the sum of squares that each column may have by rounding alone. With `in_order`, the later of
    confounded columns is the one left out; `trailing` is that of `factor_in_order`.
    """

    def __init__(self, x: Sparse, *, rounding: Floats | float = 0, in_order: bool = False, trailing: int = 0) -> None:
        # An empty column keeps the equations from being empty.
        self.x = x = compressed(x if x.shape[1] else (x.shape[0], 1))
        gram = compressed(x.T @ x)
        rarity = np.count_nonzero(np.diff(x.indptr)) / np.maximum(np.bincount(x.indices, minlength=x.shape[1]), 1)
        floor = pivot_floor(gram.diagonal(), rarity, rounding)
        self.is_empty = gram.diagonal() <= floor
        self.factor = factor_in_order(gram, floor, trailing) if in_order else Factor.of_matrix(gram, floor)
        self.alive = self.factor.alive
        self.log_determinant = self.factor.log_determinant

    def solve(self, totals: Floats) -> Floats:
        return self.factor.solve(totals)

    def normal_product(self, coefficients: Floats, of_magnitudes: bool = False) -> Floats:
        x = abs(self.x) if of_magnitudes else self.x
        return np.asarray(x.T @ (x @ coefficients))

    def coefficients(self, y: Floats) -> Floats:
        """Zero for the columns that are left out."""
        return self.solve(self.x.T @ y)

    def fitted(self, y: Floats) -> Floats:
        return np.asarray(self.x @ self.coefficients(y))

    def residuals(self, y: Floats) -> Floats:
        return y - self.fitted(y)
