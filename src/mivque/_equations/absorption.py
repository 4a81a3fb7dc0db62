"""The equations of the fixed effects alone, X'R^-1 X, and the projector that absorbs them."""

import numpy as np

from mivque._arrays import Floats, compressed
from mivque._design.design import Design
from mivque._sparse.factor import Factor


class Absorption:
    """Vectors over the records have each record's traits in one column."""

    def __init__(self, design: Design, residual_inverses: Floats) -> None:
        self.design, self.residual_inverses, patterns = design, residual_inverses, design.patterns
        self.columns = np.flatnonzero(design.alive[: design.starts[len(design.fixed)]])
        self.x, self.factor = design.matrix(design.fixed)[:, self.columns], None
        if len(self.columns):
            weighted = patterns.matrix(residual_inverses, patterns.weights) @ self.x
            self.factor = Factor.of_matrix(compressed(self.x.T @ weighted))

    def solve(self, right: Floats) -> Floats:
        return right if self.factor is None else self.factor.solve(right)

    def _weigh(self, y: Floats) -> Floats:
        patterns, shape = self.design.patterns, self.design.observed.shape
        return patterns.times(self.residual_inverses, patterns.weights, y.reshape(*shape, -1)).reshape(y.shape)

    def project(self, y: Floats) -> Floats:
        """R^-1 y, less what X explains."""
        return self._weigh(y - self.x @ self.solve(self.x.T @ self._weigh(y)))
