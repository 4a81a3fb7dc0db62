"""The equations solved by an exact factor of all but the hubs, and conjugate gradients on those."""

import copy
from functools import partial
from typing import Self

import numpy as np

from mivque._arrays import Floats
from mivque._design.design import Design
from mivque._design.parameters import Matrices
from mivque._equations.mixed import Equations
from mivque._equations.preconditioner import Preconditioner, precondition
from mivque._equations.system import partition_system
from mivque._kernels.products import column_products
from mivque._sparse.conjugate_gradients import conjugate_gradients
from mivque._sparse.schur import SchurComplement

# Of the preconditioned residual. At the first, breeding values are right to about 1e-5 genetic standard deviations.
TOLERANCE = 1e-7
SMALL_TOLERANCE = 1e-10  # where iterations cost next to nothing
SMALL_FACTOR = 2e6  # numbers


class Iterative(Equations):
    """Making one factors the rest. The preconditioner of nearby covariances may be given, to save making another."""

    def __init__(self, design: Design, at: Matrices, preconditioner: Preconditioner | None = None) -> None:
        super().__init__(design, at, smooth_roots=True)
        self.recipe = partial(Iterative, at=at)
        self.has_costly_draws = True
        partition = partition_system(design)
        self.shares_threads = partition.task_count > 1
        self.schur = SchurComplement(partition, self.tables(), design.alive)
        self.preconditioner = preconditioner or precondition(design, self.schur)

        # A trait that is small beside its prior is a small part of the residual, and must converge all the same.
        parameters = design.parameters
        sizes = (parameters.units(design.variances)[-1] / parameters.units_at(at)[-1])[design.variances > 0]
        tolerance = TOLERANCE if partition.size > SMALL_FACTOR else SMALL_TOLERANCE
        self.tolerance: float | Floats = tolerance * (sizes.min() / sizes.max() if len(sizes) else 1)

    def with_tolerance(self, tolerance: float | Floats) -> Self:
        rough = copy.copy(self)
        rough.tolerance = tolerance
        return rough

    def project_within(self, y: Floats, tolerances: Floats) -> Floats:
        """P y, with a tolerance for each vector of the batch."""
        return self.with_tolerance(tolerances)._project(y)  # noqa: SLF001

    def solve_on_hubs(self, right: Floats, energy: Floats | None = None) -> Floats:
        """S^-1 times each column."""
        return conjugate_gradients(self.schur.times, self.preconditioner.times, right, self.tolerance, energy)

    def _solve_in_place(self, right: Floats, energy: Floats | None) -> Floats:
        reduced = self.schur.reduce(right)
        on_hubs = self.solve_on_hubs(reduced.on_hubs, None if energy is None else energy - reduced.energy)
        return self.schur.expand(on_hubs, right, holds_right=True)

    def solve(self, right: Floats) -> Floats:
        return self._solve_in_place(np.array(right, dtype=float, order="C"), None)

    def solution(self, y: Floats) -> Floats:
        """The solution leaves y'P y of y'R^-1 y, and is iterated until that is precise too."""
        weighted = self.weigh(y)
        energy = column_products(np.ascontiguousarray(y).reshape(-1, y.shape[2]), weighted.reshape(-1, y.shape[2]))
        right = self.totals(weighted)
        del weighted
        return self._solve_in_place(right, energy)
