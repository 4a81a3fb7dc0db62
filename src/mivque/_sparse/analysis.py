"""Symbolic analysis: the order of elimination, the panels of the factor and their cost.

Nodes whose columns of the factor have nearly the same rows are joined in a supernode, and a wide supernode
is cut into a chain of panels. Each of the three forms a tree, in which a parent comes after its children.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mivque._arrays import Flags, Floats, Indices, offsets, runs
from mivque._kernels import ordering, symbolic
from mivque._kernels.assembly import Items
from mivque._kernels.panels import Panels
from mivque._sparse.blocks import BlockSum
from mivque._sparse.schedule import Schedule, task_work

ROW_BYTES = 4  # for an ancestor row of a panel
ITEM_BYTES = 20


def panel_work(width: Indices, below: Indices) -> Floats:
    """Flops to factor a panel, with its other costs in the same unit."""
    return (width + 16.0) * (below + width / 2) ** 2 + 2000


def panel_width(height: Indices) -> Indices:
    """Wide enough for BLAS to run at speed, yet narrow enough to share a front between threads."""
    return np.clip(height // 24, 192, 768)


@dataclass(frozen=True, kw_only=True)
class Layout:
    """Where every number lies in the factor. It serves all the matrices of one pattern."""

    panels: Panels
    items: Items
    permutation: Indices  # the caller's equation at each place in the factor
    position: Indices  # the place in the factor of each of the caller's equations


class Analysis:
    """Done once for a pattern. The cost is known before anything of the factor's size is allocated.

    With `keep_order`, a node is eliminated after every earlier node that it depends on. A subtree of more
    than `subtree_work` has its root in the top, which threads share. By default that is the work of one task.
    """

    def __init__(self, matrix: BlockSum, keep_order: bool = False, subtree_work: float | None = None) -> None:
        self.matrix = matrix
        self.shapes = matrix.shapes
        nodes = len(matrix.widths)
        self._graph = _Graph(*ordering.adjacency(nodes, matrix.a, matrix.b))
        if keep_order:
            order: Indices = np.arange(nodes, dtype=np.int32)
        else:
            order = ordering.minimum_degree(*self._graph, matrix.widths)
        supernodes = _form_supernodes(self._graph, matrix.widths, order, subtree_work)
        self.order = supernodes.order
        self._tree = _cut_into_panels(supernodes, matrix.widths)
        self._layout: Layout | None = None

        width = np.diff(self._tree.first).astype(np.int64)
        below = np.diff(self._tree.row_start)
        self.offset = offsets(width * (width + below))  # of each panel's values
        self.flops = float(np.sum(width * (below * (below + width.astype(float)) + width * (width / 3))))
        self.index_bytes = ROW_BYTES * int(below.sum()) + ITEM_BYTES * len(matrix.a)  # of the layout
        self.schedule = Schedule(self._tree.parent, panel_work(width, below), self.offset, self._tree.top)

    @property
    def size(self) -> int:
        """The numbers stored for one factor."""
        return int(self.offset[-1])

    @property
    def panel_tree(self) -> tuple[Indices, Indices]:
        """Each panel's first equation, with the end of the last; and its parent, or -1."""
        return self._tree.first, self._tree.parent

    def forget_pattern(self) -> None:
        """Let go of all but the layout, which is all that a factor needs."""
        self.lay_out()
        del self.matrix, self.order, self._graph, self._tree

    def lay_out(self) -> Layout:
        """Find the rows of every panel and the place of every item. Later calls return the same layout."""
        if self._layout is None:
            panels = self._panels()
            widths = self.matrix.widths
            permutation = runs(offsets(widths)[self.order], widths[self.order])
            self._layout = Layout(
                panels=panels, items=self._items(panels), permutation=permutation, position=_inverted(permutation)
            )
        return self._layout

    def _panels(self) -> Panels:
        tree = self._tree
        rows = symbolic.panel_rows(
            *self._graph,
            order=self.order,
            equation=tree.node_equation,
            panel_of=tree.node_panel,
            opening=tree.node_opening,
            parent=tree.parent,
            row_start=tree.row_start,
        )
        return Panels(tree.first, tree.row_start, rows, self.offset)

    def _items(self, panels: Panels) -> Items:
        return Items(
            panels,
            equation_of=_moved(self._tree.node_equation[:-1], self.order),
            a=self.matrix.a,
            b=self.matrix.b,
            table=self.matrix.table,
            coefficient=self.matrix.coefficient,
            shapes=self.matrix.shapes,
        )


class _Graph(NamedTuple):
    """The nodes that each node shares an item with, in compressed rows."""

    start: Indices
    neighbours: Indices


@dataclass(frozen=True, kw_only=True)
class _Supernodes:
    order: Indices  # the nodes as they are eliminated
    of_node: Indices  # in that order, and so ascending
    parent: Indices
    below: Indices  # each one's ancestor equations
    top: int  # the first that lies above the subtrees


@dataclass(frozen=True, kw_only=True)
class _PanelTree:
    """Arrays over the nodes are in the order of elimination."""

    node_equation: Indices  # each node's first equation, and the end of the last
    node_panel: Indices
    node_opening: Indices  # the first panel of each node's supernode
    first: Indices  # each panel's first equation, and the end of the last
    row_start: Indices  # where each panel's ancestor equations will begin, and the end
    parent: Indices
    top: int  # the first panel that lies above the subtrees


def _form_supernodes(graph: _Graph, widths: Indices, order: Indices, subtree_work: float | None) -> _Supernodes:
    """The order changes here only in ways that leave the fill as it is."""
    # The tree of the nodes, with every subtree in one run
    node_parent = symbolic.elimination_tree(*graph, order)
    postorder = symbolic.postorder(node_parent)
    order = _moved(order, postorder)
    node_parent = _renumbered(node_parent, postorder)
    node_width = widths[order]
    node_below = symbolic.column_counts(*graph, order, node_parent, node_width)

    # The tree of the supernodes, each of which has the rows of its last node
    last_node = symbolic.amalgamate(node_parent, node_width, node_below)
    is_last = last_node == np.arange(len(last_node))
    of_node = _run_numbers(is_last)[last_node]
    parent = np.where(node_parent < 0, -1, of_node[node_parent])[is_last]
    below = node_below[is_last]
    width = np.bincount(of_node, node_width).astype(np.int64)

    # Subtrees small enough to be one task come first. What is left above them is the top.
    work = panel_work(width, below)
    is_on_top = symbolic.subtree_sums(parent, work) > (subtree_work or task_work(work.sum()))
    new_number = _inverted(np.argsort(is_on_top, kind="stable"))
    of_node = new_number[of_node]
    by_supernode = np.argsort(of_node, kind="stable")
    return _Supernodes(
        order=order[by_supernode],
        of_node=of_node[by_supernode],
        parent=_renumbered(parent, new_number),
        below=_moved(below, new_number),
        top=int(np.count_nonzero(~is_on_top)),
    )


def _cut_into_panels(supernodes: _Supernodes, widths: Indices) -> _PanelTree:
    """Cut wide supernodes into chains of panels of about equal width, between nodes."""
    of_node = supernodes.of_node
    numbers = np.arange(len(supernodes.parent) + 1)  # of the supernodes, and one for the end
    node_equation = offsets(widths[supernodes.order], np.int32)
    supernode_first = node_equation[np.searchsorted(of_node, numbers)]
    width = np.diff(supernode_first).astype(np.int64)

    # The piece of its supernode in which each node begins
    pieces = np.ceil(width / panel_width(width + supernodes.below)).astype(np.int64)
    equations_before = node_equation[:-1] - supernode_first[of_node]
    piece = equations_before * pieces[of_node] // width[of_node]
    opens_supernode = np.diff(of_node, prepend=-1) > 0
    opens_panel = opens_supernode | (np.diff(piece, prepend=0) > 0)
    first = np.append(node_equation[:-1][opens_panel], node_equation[-1])

    # A panel's parent is the next of its chain, and that of the last is the first of the parent supernode.
    of_panel = of_node[opens_panel]
    opening = np.searchsorted(of_panel, numbers).astype(np.int32)
    parent = np.arange(1, len(of_panel) + 1, dtype=np.int32)
    parent[opening[1:] - 1] = np.where(supernodes.parent < 0, -1, opening[supernodes.parent])

    rest_of_supernode = supernode_first[of_panel + 1] - first[1:]
    return _PanelTree(
        node_equation=node_equation,
        node_panel=_run_numbers(opens_panel),
        node_opening=opening[of_node],
        first=first,
        row_start=offsets(rest_of_supernode + supernodes.below[of_panel]),
        parent=parent,
        top=int(opening[supernodes.top]),
    )


def _run_numbers(is_marked: Flags) -> Indices:
    """The number, from zero, of the latest mark at each place."""
    return np.cumsum(is_marked, dtype=np.int32) - 1


def _moved(values: Indices, to: Indices) -> Indices:
    result = np.empty_like(values)
    result[to] = values
    return result


def _inverted(permutation: Indices) -> Indices:
    return _moved(np.arange(len(permutation), dtype=np.int32), permutation)


def _renumbered(parent: Indices, new_number: Indices) -> Indices:
    """The same tree, with its nodes under new numbers."""
    new_parent = np.where(parent < 0, -1, new_number[parent]).astype(np.int32)
    return _moved(new_parent, new_number)
