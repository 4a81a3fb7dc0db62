"""P for models whose equations would be dense, such as single-step with many genotyped animals.

P y is the p with V p = y - X b and X'p = 0. Conjugate gradients find it, with the P of a sparse model that stands
in for the real one as the preconditioner. For single-step that is the pedigree's model, so that only the difference
between G and A22 is left to iterate on. Neither matrix is formed, and G need have no inverse. Where there are
many unknown-parent groups, the stand-in has them as nearly fixed levels, and two or three steps are enough.
"""

import copy
from functools import partial
from typing import Self

import numpy as np

from mivque._arrays import Floats
from mivque._design import stand_ins
from mivque._design.design import Design
from mivque._design.parameters import Matrices
from mivque._equations import variance
from mivque._equations.factored import Factored
from mivque._equations.iterative import Iterative
from mivque._equations.over_records import OverRecords
from mivque._kernels.products import column_products
from mivque._sparse.conjugate_gradients import conjugate_gradients

# Of the preconditioned residual. At the first, breeding values are right to about 1e-5 genetic standard deviations.
TOLERANCE = 1e-6
SMALL_TOLERANCE = 1e-10  # where iterations cost next to nothing
FEW_OBSERVATIONS = 5000
INNER_SHARE = 0.03  # of the tolerance, for a stand-in that is itself solved by iteration
LOOSEST_INNER = 0.01  # tolerance of that iteration


def _lengths(columns: Floats) -> Floats:
    return np.sqrt(column_products(columns, columns))


class Corrected(OverRecords):
    """Making one factors the stand-in's equations, with `solver`."""

    def __init__(self, design: Design, at: Matrices, solver: type[Factored | Iterative]) -> None:
        super().__init__(design, at)
        self.recipe = partial(Corrected, at=at, solver=solver)
        self.has_costly_draws = True
        self.stand_in = solver(stand_ins.stand_in(design), at)
        self.tolerance = TOLERANCE if design.observations > FEW_OBSERVATIONS else SMALL_TOLERANCE

    def with_tolerance(self, tolerance: float) -> Self:
        rough = copy.copy(self)
        rough.tolerance = tolerance
        return rough

    def _project(self, y: Floats) -> Floats:
        design = self.design
        records, traits, _ = y.shape

        def absorbed(x: Floats) -> Floats:
            """Without its X b the residual tends to zero, and so keeps its digits."""
            return design.absorb_fixed(x, passes=1).residuals.reshape(records * traits, -1)

        def times(p: Floats) -> Floats:
            return absorbed(variance.times(design, self.at, p.reshape(records, traits, -1).copy()))

        right = absorbed(y)
        allowed_errors = INNER_SHARE * self.tolerance * _lengths(right)

        def precondition(residual: Floats) -> Floats:
            by_record = residual.reshape(records, traits, -1)
            if not isinstance(self.stand_in, Iterative):
                return absorbed(self.stand_in.project(by_record))
            # As the residual shrinks, the same error is a larger share of it.
            tolerances = np.minimum(allowed_errors / np.maximum(_lengths(residual), 1e-300), LOOSEST_INNER)
            return absorbed(self.stand_in.project_within(by_record, tolerances))

        return conjugate_gradients(times, precondition, right, self.tolerance).reshape(y.shape)
