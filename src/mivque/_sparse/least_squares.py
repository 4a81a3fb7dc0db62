"""Least squares on sparse columns of any rank."""

import numpy as np

from mivque._arrays import Flags, Floats, Sparse, compressed
from mivque._sparse.factor import Factor

ALIASED = 1e-10  # share of a column's sum of squares below which the other columns explain it


class LeastSquares:
    """`rounding` is the sum of squares that each column may have by rounding alone."""

    def __init__(self, x: Sparse, rounding: Floats | float = 0, keep_order: bool = False) -> None:
        # An empty column keeps the equations from being empty.
        self.x = x = compressed(x if x.shape[1] else (x.shape[0], 1))
        gram, counts = compressed(x.T @ x), np.bincount(x.indices, minlength=x.shape[1])
        # The pivot of a rare level carries rounding errors from all the records it is confounded with.
        rarity = np.count_nonzero(np.diff(x.indptr)) / np.maximum(counts, 1)
        self.factor = Factor.of_matrix(gram, gram.diagonal() * (ALIASED + 1e-13 * rarity) + rounding, keep_order)
        self.rank = int(self.factor.alive.sum())

    def fitted(self, y: Floats) -> Floats:
        result: Floats = self.x @ self.factor.solve(self.x.T @ y)
        return result

    def residuals(self, y: Floats) -> Floats:
        return y - self.fitted(y)

    def is_estimable(self, functions: Floats) -> Flags:
        """Whether each column of coefficients lies in the row space of X."""
        x, solution, dead = self.x, self.factor.solve(functions), ~self.factor.alive
        gap = np.abs(x.T @ (x @ solution) - functions)
        size = abs(x).T @ (abs(x) @ np.abs(solution)) + np.abs(functions)
        return np.asarray((gap[dead] <= 1e-7 * size[dead] + 1e-12 * np.abs(functions).max(axis=0)).all(axis=0))
