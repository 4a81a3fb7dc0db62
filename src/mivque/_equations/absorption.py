"""The equations of the fixed effects alone, X'R^-1 X, and the projector that absorbs them."""

import numpy as np

from mivque._arrays import Floats, compressed
from mivque._design.design import Design
from mivque._sparse.factor import Factor


class Absorption:
    """Vectors over the records have each record's traits in one column."""

    def __init__(self, design: Design, residual_inverses: Floats) -> None:
        self.design = design
        self.residual_inverses = residual_inverses
        fixed_equations = design.starts[len(design.fixed)]
        self.columns = np.flatnonzero(design.alive[:fixed_equations])  # of X that are independent
        self.x = design.matrix(design.fixed)[:, self.columns]
        self.factor: Factor | None = None
        if len(self.columns):
            r_inverse = design.patterns.matrix(residual_inverses, design.patterns.weights)
            self.factor = Factor.of_matrix(compressed(self.x.T @ (r_inverse @ self.x)))

    def solve(self, right: Floats) -> Floats:
        """(X'R^-1 X)^-1 times each column."""
        return right if self.factor is None else self.factor.solve(right)

    def project(self, y: Floats) -> Floats:
        """S y = R^-1 (y - X b), with b from generalised least squares."""
        b = self.solve(self.x.T @ self._weigh(y))
        return self._weigh(y - self.x @ b)

    def _weigh(self, y: Floats) -> Floats:
        """R^-1 y."""
        patterns = self.design.patterns
        by_record = y.reshape(*self.design.observed.shape, -1)
        return patterns.times(self.residual_inverses, patterns.weights, by_record).reshape(y.shape)
