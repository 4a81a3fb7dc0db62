"""Assembly of a sum of small blocks into panels, and its adjoint."""

from mivque._arrays import Floats, Indices
from mivque._kernels.panels import Panels

class Items:
    """The items of a `BlockSum`, sorted by panel. Each is coefficient * (T at (a, b) + T' at (b, a)).

    Parameters
    ----------
    equation_of : int32
        Each node's first equation, in the factor's order.
    a, b, table : int32
        Each item's two nodes, and the number of its table T.
    coefficient
        Each item's multiplier.
    shapes : int32
        The rows and the columns of each table.
    """

    def __init__(
        self,
        panels: Panels,
        equation_of: Indices,
        a: Indices,
        b: Indices,
        table: Indices,
        coefficient: Floats,
        shapes: Indices,
    ) -> None: ...
    def assemble(self, tables: Floats, out: Floats, begin: int, end: int) -> None:
        """Write panels `begin` to `end` of k matrices, each panel as rows x k x N, from the start of `out`.

        `tables` is tables x k x order x order, with each table in the top left corner of its square.
        """

    def collect(self, values: Floats, out: Floats, begin: int, end: int) -> None:
        """Add coefficient * Z[a, b] to each item's table, over panels `begin` to `end`.

        `values` holds all the panels of a symmetric Z, and `out` is tables x order x order.
        """
