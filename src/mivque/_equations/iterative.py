"""The equations solved by preconditioned conjugate gradients, in memory linear in the data."""

import numpy as np

from mivque._arrays import Floats
from mivque._equations.mixed import Equations
from mivque._threads import stop_if_abandoned

TOLERANCE = 1e-9  # of the preconditioned residual, relative to the right-hand side
MOST_ITERATIONS = 20_000


class Iterative(Equations):
    def solve(self, right: Floats) -> Floats:
        """Each column has its own step lengths and stops by itself, so batching does not change it."""
        x, residual = np.zeros(right.shape), np.array(right, order="C")
        direction = self.precondition(residual)
        size = np.einsum("ij,ij->j", residual, direction)
        goal = TOLERANCE**2 * size
        for _ in range(MOST_ITERATIONS):
            active = size > goal
            if not active.any():
                return x
            stop_if_abandoned()
            image = self.totals(self.weigh(self.fitted(direction)))
            self.add_penalty(direction, image)
            step = active * size / np.where(active, np.einsum("ij,ij->j", direction, image), 1)
            image *= step
            residual -= image
            x += np.multiply(direction, step, out=image)
            search = self.precondition(residual)
            previous, size = size, np.einsum("ij,ij->j", residual, search)
            direction *= active * size / np.where(active, previous, 1)
            direction += search
        raise RuntimeError(
            f'Conjugate gradients did not converge in {MOST_ITERATIONS:,} iterations. Use solver="cholesky", '
            "or look for fixed effects that are nearly confounded."
        )
