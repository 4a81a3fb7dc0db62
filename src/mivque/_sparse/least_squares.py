"""Least squares on sparse columns of any rank."""

import numpy as np

from mivque._arrays import Flags, Floats, Sparse, compressed
from mivque._sparse.aliasing import factor_in_order
from mivque._sparse.factor import Factor

ALIASED = 1e-10  # share of a column's sum of squares below which the other columns explain it
ROUNDING = 1e-13  # share of a sum of squares that its rounding errors may reach


class LeastSquares:
    """Forms and factors the normal equations.

    `rounding` is the sum of squares that each column may have by rounding alone. With `in_order`, the later of
    confounded columns is the one left out; `trailing` is that of `factor_in_order`.
    """

    def __init__(self, x: Sparse, *, rounding: Floats | float = 0, in_order: bool = False, trailing: int = 0) -> None:
        # An empty column keeps the equations from being empty.
        self.x = x = compressed(x if x.shape[1] else (x.shape[0], 1))
        gram = compressed(x.T @ x)
        # The pivot of a rare level carries rounding errors from all the records it is confounded with.
        rarity = np.count_nonzero(np.diff(x.indptr)) / np.maximum(np.bincount(x.indices, minlength=x.shape[1]), 1)
        floor = gram.diagonal() * (ALIASED + ROUNDING * rarity) + rounding
        self.is_empty: Flags = gram.diagonal() <= floor
        self.factor = factor_in_order(gram, floor, trailing) if in_order else Factor.of_matrix(gram, floor)
        self.rank = int(self.factor.alive.sum())

    def coefficients(self, y: Floats) -> Floats:
        """Zero for the columns that are left out."""
        return self.factor.solve(self.x.T @ y)

    def fitted(self, y: Floats) -> Floats:
        return np.asarray(self.x @ self.coefficients(y))

    def residuals(self, y: Floats) -> Floats:
        return y - self.fitted(y)

    def unseen_part(self, coefficients: Floats) -> Floats:
        """The change of coefficients that moves no fitted value, and equals these on the columns left out."""
        return coefficients - self.coefficients(self.x @ coefficients)

    def is_estimable(self, functions: Floats) -> Flags:
        """Whether each column of coefficients lies in the row space of X."""
        x = self.x
        solution = self.factor.solve(functions)
        gap = np.abs(x.T @ (x @ solution) - functions)
        magnitude = abs(x).T @ (abs(x) @ np.abs(solution)) + np.abs(functions)
        tolerance = 1e-7 * magnitude + 1e-12 * np.abs(functions).max(axis=0)
        return np.asarray((gap <= tolerance)[~self.factor.alive].all(axis=0))
