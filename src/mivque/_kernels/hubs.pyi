"""Products with the Schur complement on the hubs. Vectors are equations x vectors, and indices int32.

A link is coefficient * table, with the first equations of its `row` and its `column`. Tables come in pairs:
number 2t + 1 is the transpose of number 2t.
"""

import numpy as np
from numpy.typing import NDArray

from mivque._arrays import Flags, Floats, Indices
from mivque._kernels.panels import Panels

LINK: np.dtype[np.void]

def components(a: Indices, b: Indices, is_hub: Flags) -> Indices:
    """For each node, the first node of its component of the graph with edges (a, b), once the hubs are removed."""

def add_symmetric_product(
    links: NDArray[np.void], tables: Floats, shapes: Indices, is_identity: Flags, x: Floats, out: Floats
) -> None:
    """out += (M + M') x, where M is the sum of the links."""

class Coupling:
    """C_rh for one part of the rest. `run_panel` and `run_link` (int64) cut its panels and links into runs.

    A run is some whole subtrees. With `has_top`, the last is instead the top that joins all the others. A run's
    links are quickest in order of column and table.
    """

    def __init__(
        self,
        panels: Panels,
        links: NDArray[np.void],
        shapes: Indices,
        equations: Indices,
        run_panel: Indices,
        run_link: Indices,
        has_top: bool,
    ) -> None: ...
    def subtract_diagonal(
        self, values: Floats, tables: Floats, allowance: int, blocks: Floats, is_exact: Flags, share: int, shares: int
    ) -> None:
        """blocks -= C_hr C_rr^-1 C_rh on each hub's own equations, as far as `allowance` numbers a link pay for.

        The hubs are dealt into `shares`, of which one is done.
        """

class Substitution:
    """One thread's share of x_r = C_rr^-1 (right_r - C_rh hub_solution), for one part.

    Solving adds C_hr x_r to any `hub_totals`, writes x_r into any `solution`, and returns x_r' C_rr x_r.
    """

    def __init__(
        self,
        part: Coupling,
        values: Floats,
        tables: Floats,
        is_identity: Flags,
        vectors: int,
        right: Floats | None,
        hub_solution: Floats | None,
    ) -> None: ...
    def change_of_top(self, begin: int, end: int) -> Floats:
        """What the runs `begin` to `end` add to the top's right-hand side."""

    def solve_top(self, top: Floats, hub_totals: Floats | None, solution: Floats | None) -> Floats:
        """`top` holds the sum of the changes, and is overwritten by the top's solution."""

    def solve(self, begin: int, end: int, top: Floats, hub_totals: Floats | None, solution: Floats | None) -> Floats:
        """The runs `begin` to `end`, given the solution of the top, which has no rows if there is none."""

def add_cross_sums(
    a: Indices,
    b: Indices,
    table: Indices,
    coefficient: Floats,
    shapes: Indices,
    equation_of: Indices,
    left: Floats,
    right: Floats,
    out: Floats,
) -> None:
    """out[table, row, column] += coefficient (left[a] right[b] + right[a] left[b]) / 2, for each item and vector."""
