"""A matrix split into its hubs and the rest, which has a cheap factor.

Nearly all the cost of a pedigree's factor comes from a few nodes that join everything: the widely used sires.
Without them the rest falls apart into small trees. With M = [-C_rr^-1 C_rh; I] and the Schur complement S = M'CM,

    C^-1 = blockdiag(C_rr^-1, 0) + M S^-1 M'

S is never formed. It is applied through the factor of the rest.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mivque._arrays import Floats, Indices, offsets, runs
from mivque._kernels import hubs as kernel
from mivque._kernels import ordering
from mivque._runtime.threads import parallel_map
from mivque._sparse.analysis import Analysis
from mivque._sparse.blocks import BlockSum
from mivque._sparse.schedule import Span

CROWDED = 120  # neighbours, beyond which a node is a hub from the start
TALLEST_FRONT = 40  # nodes
MOST_PARTS = 32
SMALLEST_PART = 5000  # nodes
RUN_EQUATIONS = 512  # small trees are taken together, up to about this
SUBTREE_WORK = 3e7  # flops, for some thousands of equations: the size to which a tree is cut if it outgrows its part
LARGEST_TOP = 0.25  # share of a part's equations, beyond which the cutting gains nothing
BUNDLED_ROWS = 4096  # equations, within which links are sorted by hub


@dataclass(frozen=True, kw_only=True)
class Part:
    """Some whole trees of the rest. Parts share only hubs, so each is a task for a thread.

    Where animals move between herds, one tree may hold most of the rest. Its part is then several tasks, which
    are joined by the top of the tree.
    """

    analysis: Analysis
    coupling: kernel.Coupling
    equations: Indices  # the whole matrix's number for each of the part's own
    link_count: int
    tasks: list[Span]  # of its runs of subtrees
    top_size: int  # in equations; 0 where there is one task


@dataclass(frozen=True, kw_only=True)
class Partition:
    """Done once for a pattern. The hubs' equations are numbered apart, in the order of their nodes."""

    hubs: Indices  # their nodes, ascending
    hub_start: Indices  # each one's first equation among the hubs', and the end
    hub_equations: Indices  # the whole matrix's number for each of those
    hub_links: NDArray[np.void]  # C_hh is their sum with its transpose
    shapes: Indices  # of each table and of its transpose, in turn
    parts: list[Part]
    hub_reach: float  # about how many hub equations each one meets in S

    @property
    def size(self) -> int:
        """The numbers stored for the factor of the rest."""
        return sum(part.analysis.size for part in self.parts)

    @property
    def task_count(self) -> int:
        return sum(len(part.tasks) for part in self.parts)

    @property
    def link_count(self) -> int:
        return len(self.hub_links) + sum(part.link_count for part in self.parts)

    @property
    def index_bytes(self) -> int:
        return kernel.LINK.itemsize * self.link_count + sum(part.analysis.index_bytes for part in self.parts)


def _rest_in_order(matrix: BlockSum) -> Indices:
    nodes = len(matrix.widths)
    # A small matrix gets lower fronts, since the route is for one that cannot be factored whole.
    tallest = np.clip(np.sqrt(nodes) / 4, 6, TALLEST_FRONT) * matrix.widths.mean()
    graph = ordering.adjacency(nodes, matrix.a, matrix.b)
    return ordering.order_without_hubs(*graph, matrix.widths, CROWDED, int(tallest))


def _links(coefficient: Floats, row: Indices, column: Indices, table: Indices) -> NDArray[np.void]:
    links = np.empty(len(row), kernel.LINK)
    links["coefficient"] = coefficient
    links["row"] = row
    links["column"] = column
    links["table"] = table
    return links


def _runs_of_subtrees(analysis: Analysis, top: int) -> Indices:
    """Each run's first panel, and the end. The panels from `top` on are the last run.

    A run ends where no earlier panel has a later parent below the top, if it is then not tiny.
    """
    first, parent = analysis.panel_tree
    parent_below_top = np.where(parent[:top] < top, parent[:top], -1)
    ends = np.flatnonzero(np.maximum.accumulate(parent_below_top) <= np.arange(top)) + 1
    is_kept = np.diff(first[ends] // RUN_EQUATIONS, prepend=0) > 0
    return np.unique([0, *ends[is_kept], top, len(parent)]).astype(np.int64)


def _equal_tasks(run_equation: Indices, count: int) -> list[Span]:
    """About so many spans of runs, given each run's first equation and the end."""
    cuts = np.searchsorted(run_equation, np.linspace(0, run_equation[-1], count + 1))
    return [Span(*bounds) for bounds in itertools.pairwise(np.unique(cuts).tolist())]


def _in_bundles(links: NDArray[np.void], run_equation: Indices) -> tuple[NDArray[np.void], Indices]:
    """The links by run of trees, hub and table; and each run's first link, with the end."""
    run_count = len(run_equation) - 1
    run = np.repeat(np.arange(run_count), np.diff(run_equation))[links["row"]]
    by_table = np.argsort(links["table"], kind="stable")
    stretch = run + links["row"] // BUNDLED_ROWS
    stretch_and_hub = (stretch.astype(np.int64) << 32) + links["column"]
    order = by_table[np.argsort(stretch_and_hub[by_table], kind="stable")]
    return links[order], offsets(np.bincount(run, minlength=run_count))


def _part(analysis: Analysis, equations: Indices, links: NDArray[np.void], shapes: Indices, task_count: int) -> Part:
    """In about so many tasks if it has a small top, and otherwise in one."""
    first, _ = analysis.panel_tree
    top_size = int(first[-1] - first[analysis.schedule.top])
    has_top = 0 < top_size <= LARGEST_TOP * first[-1]
    run_panel = _runs_of_subtrees(analysis, analysis.schedule.top if has_top else analysis.schedule.count)
    run_equation = first[run_panel]
    links, run_link = _in_bundles(links, run_equation)
    layout = analysis.lay_out()
    analysis.forget_pattern()
    return Part(
        analysis=analysis,
        coupling=kernel.Coupling(
            layout.panels, links, shapes, equations[layout.permutation], run_panel, run_link, has_top
        ),
        equations=equations,
        link_count=len(links),
        tasks=_equal_tasks(run_equation[:-1], task_count) if has_top else _equal_tasks(run_equation, 1),
        top_size=top_size if has_top else 0,
    )


class _Splitter:
    """Numbers each node among the hubs or within its part, and then sorts the items out."""

    def __init__(self, matrix: BlockSum) -> None:
        self.matrix = matrix
        self.first_equation = offsets(matrix.widths, np.int32)
        self.shapes = np.stack([matrix.shapes, matrix.shapes[:, ::-1]], axis=1).reshape(-1, 2)
        self.rest = _rest_in_order(matrix)
        self.is_hub = np.ones(len(matrix.widths), bool)
        self.is_hub[self.rest] = False
        self.hubs = np.flatnonzero(self.is_hub)
        self.hub_start = offsets(matrix.widths[self.hubs], np.int32)
        self.tree = kernel.components(matrix.a, matrix.b, self.is_hub.view(np.uint8))
        self.part_size = self._part_size()
        self.part_of_node = self._parts_of_nodes()
        self.part_of_item = np.maximum(self.part_of_node[matrix.a], self.part_of_node[matrix.b])
        # A hub's first equation among the hubs', and any other node's place in its part
        self.number = np.empty(len(matrix.widths), np.int32)
        self.number[self.hubs] = self.hub_start[:-1]

    def _part_size(self) -> float:
        """In nodes. Each task sums its share of a product over all the hubs, so with many hubs tasks are few."""
        wanted = np.clip(len(self.rest) // (8 * len(self.hubs) + 1), 4, MOST_PARTS)
        return float(max(len(self.rest) / wanted, SMALLEST_PART))

    def _parts_of_nodes(self) -> Indices:
        """-1 for a hub."""
        tree_size = np.bincount(self.tree[self.rest], minlength=len(self.tree))
        nodes_before = np.cumsum(tree_size) - tree_size
        part_of_tree = (nodes_before / self.part_size).astype(np.int8)
        return np.where(self.is_hub, np.int8(-1), part_of_tree[self.tree])

    def equations_of(self, nodes: Indices) -> Indices:
        return runs(self.first_equation[nodes], self.matrix.widths[nodes]).astype(np.int32)

    def hub_links(self) -> NDArray[np.void]:
        matrix = self.matrix
        items = np.flatnonzero(self.part_of_item < 0)
        row = self.number[matrix.a[items]]
        column = self.number[matrix.b[items]]
        return _links(matrix.coefficient[items], row, column, 2 * matrix.table[items])

    def part(self, label: int) -> tuple[Part, float]:
        """The part, and the sum over its trees of the square of the hub equations that each meets."""
        matrix = self.matrix
        nodes = self.rest[self.part_of_node[self.rest] == label]
        nodes = nodes[np.argsort(self.tree[nodes], kind="stable")]
        self.number[nodes] = np.arange(len(nodes))
        items = np.flatnonzero(self.part_of_item == label)
        a = matrix.a[items]
        b = matrix.b[items]
        is_link = self.is_hub[a] | self.is_hub[b]

        inner = items[~is_link]
        within = BlockSum(
            widths=matrix.widths[nodes],
            a=self.number[a[~is_link]],
            b=self.number[b[~is_link]],
            table=matrix.table[inner],
            coefficient=matrix.coefficient[inner],
            shapes=matrix.shapes,
        )
        task_count = int(len(nodes) / self.part_size)
        analysis = Analysis(within, keep_order=True, subtree_work=SUBTREE_WORK if task_count > 2 else np.inf)
        layout = analysis.lay_out()

        is_transposed = self.is_hub[a[is_link]]
        hub = np.where(is_transposed, a[is_link], b[is_link])
        other = np.where(is_transposed, b[is_link], a[is_link])
        row = layout.position[offsets(within.widths)[self.number[other]]]
        linking = items[is_link]
        links = _links(matrix.coefficient[linking], row, self.number[hub], 2 * matrix.table[linking] + is_transposed)
        equations = self.equations_of(nodes)
        part = _part(analysis, equations, links, self.shapes, task_count)
        return part, self._squared_reach(other, hub)

    def _squared_reach(self, others: Indices, hubs: Indices) -> float:
        meetings = np.sort(self.tree[others].astype(np.int64) * len(self.tree) + hubs)
        tree, hub = np.divmod(meetings[np.diff(meetings, prepend=-1) > 0], len(self.tree))
        reach = np.bincount(np.cumsum(np.diff(tree, prepend=-1) > 0), self.matrix.widths[hub])
        return float(reach @ reach)


def split_off_hubs(matrix: BlockSum) -> Partition:
    splitter = _Splitter(matrix)
    labels = np.flatnonzero(np.bincount(splitter.part_of_node[splitter.rest]))
    parts = parallel_map(splitter.part, labels.tolist())
    hub_count = int(splitter.hub_start[-1])
    hub_links = splitter.hub_links()
    direct_meetings = 2 * len(hub_links) * matrix.widths.mean() ** 2
    return Partition(
        hubs=splitter.hubs,
        hub_start=splitter.hub_start,
        hub_equations=splitter.equations_of(splitter.hubs),
        hub_links=hub_links,
        shapes=splitter.shapes,
        parts=[part for part, _ in parts],
        hub_reach=min(hub_count, (direct_meetings + sum(reach for _, reach in parts)) / max(hub_count, 1)),
    )
