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
    """C_rh for one part of the rest. `tree_panel` (int64) cuts its panels into runs of whole trees.

    `tree_link` (int64) cuts its links into those of each run. They are quickest in order of column and table.
    """

    def __init__(
        self,
        panels: Panels,
        links: NDArray[np.void],
        shapes: Indices,
        equations: Indices,
        tree_panel: Indices,
        tree_link: Indices,
    ) -> None: ...
    def solve(
        self,
        values: Floats,
        tables: Floats,
        is_identity: Flags,
        vectors: int,
        right: Floats | None,
        hub_solution: Floats | None,
        hub_totals: Floats | None,
        solution: Floats | None,
    ) -> Floats:
        """x_r = C_rr^-1 (right_r - C_rh hub_solution), and hub_totals += C_hr x_r. It returns x_r' C_rr x_r."""

    def subtract_diagonal(
        self, values: Floats, tables: Floats, allowance: int, blocks: Floats, is_exact: Flags
    ) -> None:
        """blocks -= C_hr C_rr^-1 C_rh on each hub's own equations, as far as `allowance` numbers a link pay for."""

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
