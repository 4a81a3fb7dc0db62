"""Symbolic analysis: the order of elimination, the panels of the factor and their cost."""

from functools import cached_property

import numpy as np

from mivque._arrays import Floats, Indices, offsets, runs
from mivque._kernels import ordering, symbolic
from mivque._kernels.assembly import Items
from mivque._kernels.panels import Panels
from mivque._sparse.blocks import BlockSum
from mivque._sparse.schedule import Schedule, task_work


def panel_work(width: Indices, below: Indices) -> Floats:
    """Flops to factor a panel, with its other costs in the same unit."""
    return (width + 16.0) * (below + width / 2) ** 2 + 2000


def panel_width(height: Indices) -> Indices:
    """Wide enough for BLAS to run at speed, yet narrow enough to share a front between threads."""
    return np.clip(height // 24, 192, 768)


class Analysis:
    """Done once for a pattern. The cost is known before anything of the factor's size is allocated."""

    def __init__(self, matrix: BlockSum, keep_order: bool = False) -> None:
        self.matrix = matrix
        self._graph = ordering.adjacency(len(matrix.widths), matrix.a, matrix.b)
        if keep_order:
            order: Indices = np.arange(len(matrix.widths), dtype=np.int32)
        else:
            order = ordering.minimum_degree(*self._graph, matrix.widths)
        self._form_panels(*self._form_supernodes(order))

    def _form_supernodes(self, order: Indices) -> tuple[Indices, Indices, Indices, int]:
        """Set the final order. Return each node's supernode, their parents, their rows, and the top."""
        parent = symbolic.elimination_tree(*self._graph, order)
        number = symbolic.postorder(parent)
        order, parent = _moved(order, number), _renumbered(parent, number)
        weight = self.matrix.widths[order]
        below = symbolic.column_counts(*self._graph, order, parent, weight)
        leader = symbolic.amalgamate(parent, weight, below)

        leads = leader == np.arange(len(leader))
        supernode: Indices = (np.cumsum(leads, dtype=np.int32) - 1)[leader]
        parent, below = np.where(parent < 0, -1, supernode[parent])[leads], below[leads]
        work = panel_work(np.bincount(supernode, weight).astype(np.int64), below)
        # Subtrees small enough to be one task come first. What is left above them is the top.
        on_top = symbolic.subtree_sums(parent, work) > task_work(work.sum())
        number = _moved(np.arange(len(parent), dtype=np.int32), np.argsort(on_top, kind="stable"))
        supernode = number[supernode]
        by_supernode = np.argsort(supernode, kind="stable")
        self.order = order[by_supernode]
        return supernode[by_supernode], _renumbered(parent, number), _moved(below, number), (~on_top).sum()

    def _form_panels(self, supernode: Indices, parent: Indices, below: Indices, top: int) -> None:
        """Cut wide supernodes into chains of panels, between nodes."""
        self._equation = offsets(self.matrix.widths[self.order], np.int32)
        bounds = self._equation[np.searchsorted(supernode, np.arange(len(parent) + 1))]
        width = np.diff(bounds).astype(np.int64)
        pieces = -(-width // panel_width(width + below))
        piece = (self._equation[:-1] - bounds[supernode]) * pieces[supernode] // width[supernode]
        opens = (np.diff(supernode, prepend=-1) > 0) | (np.diff(piece, prepend=0) > 0)
        self._panel_of = np.cumsum(opens, dtype=np.int32) - 1
        self.first = np.append(self._equation[:-1][opens], self._equation[-1])

        whole = supernode[opens]
        opening = np.searchsorted(whole, np.arange(len(parent) + 1)).astype(np.int32)
        self._opening = opening[supernode]
        self._parent = np.arange(1, len(whole) + 1, dtype=np.int32)
        self._parent[opening[1:] - 1] = np.where(parent < 0, -1, opening[parent])

        width, below = np.diff(self.first).astype(np.int64), below[whole] + bounds[whole + 1] - self.first[1:]
        self._row_start = offsets(below)
        self.offset = offsets(width * (width + below))
        self.flops = float(np.sum(width * (below * (below + 1.0 * width) + width * (width / 3))))
        self.schedule = Schedule(self._parent, panel_work(width, below), self.offset, int(opening[top]))

    @property
    def size(self) -> int:
        """The numbers stored for one factor."""
        return int(self.offset[-1])

    @property
    def index_bytes(self) -> int:
        return 4 * int(self._row_start[-1]) + 20 * len(self.matrix.a)

    @cached_property
    def panels(self) -> Panels:
        rows = symbolic.panel_rows(
            *self._graph, self.order, self._equation, self._panel_of, self._opening, self._parent,
            self._row_start,
        )  # fmt: skip
        return Panels(self.first, self._row_start, rows, self.offset)

    @cached_property
    def items(self) -> Items:
        m, equation_of = self.matrix, _moved(self._equation[:-1], self.order)
        return Items(self.panels, equation_of, m.a, m.b, m.table, m.coefficient, m.shapes)

    @cached_property
    def permutation(self) -> Indices:
        """The caller's equation at each place in the factor."""
        widths = self.matrix.widths
        return runs(offsets(widths)[self.order], widths[self.order])

    @cached_property
    def position(self) -> Indices:
        """The place in the factor of each of the caller's equations."""
        return _moved(np.arange(len(self.permutation), dtype=np.int32), self.permutation)


def _moved(values: Indices, to: Indices) -> Indices:
    result = np.empty_like(values)
    result[to] = values
    return result


def _renumbered(parent: Indices, number: Indices) -> Indices:
    return _moved(np.where(parent < 0, -1, number[parent]).astype(np.int32), number)
