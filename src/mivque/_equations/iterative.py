"""The equations solved by preconditioned conjugate gradients, in memory linear in the data."""

import copy
from functools import partial
from typing import Self

import numpy as np

from mivque._arrays import Floats
from mivque._design.design import Design
from mivque._design.parameters import Matrices
from mivque._equations.absorption import Absorption
from mivque._equations.diagonal import BlockDiagonal
from mivque._equations.mixed import Equations
from mivque._kernels.products import column_products, combine_columns
from mivque._runtime.threads import stop_if_abandoned

TOLERANCE = 1e-9  # of the preconditioned residual, relative to the right-hand side
DRAW_TOLERANCE = 1e-5  # which moves a draw by under a thousandth of its spread
MOST_ITERATIONS = 20_000


class Iterative(Equations):
    """The preconditioner inverts the fixed effects' equations together, and each random level's by itself."""

    def __init__(self, design: Design, at: Matrices) -> None:
        super().__init__(design, at)
        self.recipe = partial(Iterative, at=at)
        self.has_costly_draws = True
        self.diagonal = BlockDiagonal(self)
        self.fixed = Absorption(design, self.residual_inverses)
        parameters = design.parameters
        # A trait that is small beside its prior is a small part of the residual, and must converge all the same.
        sizes = (parameters.units(design.variances)[-1] / parameters.units_at(at)[-1])[design.variances > 0]
        self.tolerance = TOLERANCE * (sizes.min() / sizes.max() if len(sizes) else 1)

    def for_draws(self) -> Self:
        rough = copy.copy(self)
        rough.tolerance = self.tolerance * DRAW_TOLERANCE / TOLERANCE
        return rough

    def _search_direction(self, residual: Floats) -> Floats:
        result = self.diagonal.solve(residual)
        result[self.fixed.columns] = self.fixed.solve(residual[self.fixed.columns])
        return result

    def solve(self, right: Floats) -> Floats:
        """Each column has its own step lengths and stops by itself, so batching does not change it."""
        x, residual, ones = np.zeros(right.shape), np.array(right, order="C"), np.ones(right.shape[1])
        direction = self._search_direction(residual)
        size = column_products(residual, direction)
        goal = self.tolerance**2 * size
        for _ in range(MOST_ITERATIONS):
            active = size > goal
            if not active.any():
                return x
            stop_if_abandoned()
            image = self.totals(self.weigh(self.fitted(direction)))
            self.add_penalty(direction, image)
            step = active * size / np.where(active, column_products(direction, image), 1)
            combine_columns(residual, ones, image, -step)
            combine_columns(x, ones, direction, step)
            search = self._search_direction(residual)
            previous, size = size, column_products(residual, search)
            combine_columns(direction, active * size / np.where(active, previous, 1), search, ones)
        raise RuntimeError(
            f'Conjugate gradients did not converge in {MOST_ITERATIONS:,} iterations. Use solver="cholesky", '
            "or look for fixed effects that are nearly confounded."
        )
