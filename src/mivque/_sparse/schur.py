"""The factor of the rest, and the Schur complement S on the hubs as an operator. See hubs.py for the notation."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from mivque._arrays import Flags, Floats, Indices, Sparse, compressed
from mivque._kernels import hubs as kernel
from mivque._runtime.threads import parallel_map, thread_count
from mivque._sparse.factor import Factor
from mivque._sparse.hubs import Partition
from mivque._sparse.schedule import Span

Result = TypeVar("Result")

ROUNDING = 1e-13  # of a hub's own element of C, which is added to what cancellation leaves of it in S
MOST_SHARES = 4  # of the hubs, for their blocks of S: each holds a vector over a whole part


class Reduced(NamedTuple):
    """Right-hand sides b, with the rest eliminated."""

    on_hubs: Floats  # M'b
    energy: Floats  # b_r' C_rr^-1 b_r, for each


class HubDiagonal(NamedTuple):
    inverse: Sparse  # of the blocks of S that lie on each hub's own equations
    is_exact: Flags  # for each hub; any other's block is too large


def _padded(x: Floats) -> Floats:
    """With columns of zeros, up to a number that the kernels take in one piece."""
    vectors = x.shape[1]
    wanted = vectors if vectors < 3 else 4 if vectors <= 4 else vectors + -vectors % 8
    padded = np.zeros((len(x), wanted))
    padded[:, :vectors] = x
    return padded


def _are_identities(tables: Floats, shapes: Indices) -> Flags:
    return np.asarray((shapes[:, 0] == shapes[:, 1]) & (tables == np.eye(tables.shape[1])).all(axis=(1, 2)))


class SchurComplement:
    """Making one factors the rest. Equations that are not `alive` have zero solutions."""

    def __init__(self, partition: Partition, tables: Floats, alive: Flags) -> None:
        self.partition = partition
        self.tables = np.stack([tables, tables.swapaxes(1, 2)], axis=1).reshape(-1, *tables.shape[1:])
        self.is_identity = _are_identities(self.tables, partition.shapes).view(np.uint8)
        self.hub_alive = alive[partition.hub_equations]
        parts = partition.parts
        self.factors = self._for_each_part(
            lambda number: Factor(parts[number].analysis, tables, alive[parts[number].equations])
        )

    def _for_each_part(self, function: Callable[[int], Result]) -> list[Result]:
        """By the part's number. One of several tasks is done alone, so that the threads can share its work."""
        parts = self.partition.parts
        single = [number for number, part in enumerate(parts) if not part.top_size]
        results = dict(zip(single, parallel_map(function, single), strict=True))
        return [function(number) if part.top_size else results[number] for number, part in enumerate(parts)]

    def _through_rest(
        self, vectors: int, right: Floats | None, x: Floats | None, solution: Floats | None
    ) -> tuple[Floats, Floats]:
        """With x_r = C_rr^-1 (right_r - C_rh x): C_hr x_r, unless x_r is wanted in `solution`; and its energy."""
        parts = self.partition.parts
        totals = np.zeros((len(self.hub_alive) if solution is None else 0, vectors))
        energy = np.zeros(vectors)
        tops = [np.zeros((part.top_size, vectors)) for part in parts]

        def substitution(number: int) -> kernel.Substitution:
            values = self.factors[number].values
            return kernel.Substitution(parts[number].coupling, values, self.tables, self.is_identity, vectors, right, x)

        def change_of_top(number: int, runs: Span) -> Floats:
            return substitution(number).change_of_top(*runs)

        def solve(task: tuple[int, Span]) -> tuple[Floats, Floats]:
            number, runs = task
            own_totals = np.zeros(totals.shape)
            return own_totals, substitution(number).solve(*runs, tops[number], own_totals, solution)

        for number, part in enumerate(parts):
            if part.top_size:
                for change in parallel_map(partial(change_of_top, number), part.tasks):
                    tops[number] += change
                energy += substitution(number).solve_top(tops[number], totals, solution)
        tasks = [(number, runs) for number, part in enumerate(parts) for runs in part.tasks]
        for own_totals, own_energy in parallel_map(solve, tasks):
            totals += own_totals
            energy += own_energy
        return totals, energy

    def times(self, x: Floats) -> Floats:
        """S x = C_hh x - C_hr C_rr^-1 C_rh x."""
        padded = _padded(x)
        product = self._through_rest(padded.shape[1], None, padded, None)[0]
        partition = self.partition
        kernel.add_symmetric_product(
            partition.hub_links, self.tables, partition.shapes, self.is_identity, padded, product
        )
        return product[:, : x.shape[1]] * self.hub_alive[:, None]

    def reduce(self, right: Floats) -> Reduced:
        """M'b = b_h - C_hr C_rr^-1 b_r."""
        totals, energy = self._through_rest(right.shape[1], right, None, None)
        return Reduced((right[self.partition.hub_equations] - totals) * self.hub_alive[:, None], energy)

    def expand(self, x: Floats, out: Floats, holds_right: bool) -> Floats:
        """Fill `out` with M x. If it holds right-hand sides b, C_rr^-1 b_r is added, which gives their solution."""
        x = np.ascontiguousarray(x)
        self._through_rest(x.shape[1], out if holds_right else None, x, out)
        out[self.partition.hub_equations] = x
        return out

    def _own_blocks(self) -> Floats:
        """Of C_hh on each hub's own equations, as a row for each equation."""
        links = self.partition.hub_links
        links = links[links["row"] == links["column"]]
        order = self.tables.shape[1]
        hub = np.searchsorted(self.partition.hub_start, links["row"])
        shape = (len(self.partition.hubs), len(self.tables))
        multiples = sparse.csr_array((links["coefficient"], (hub, links["table"])), shape=shape)
        halves = (multiples @ self.tables.reshape(len(self.tables), -1)).reshape(-1, order, order)
        is_own = np.arange(order) < np.diff(self.partition.hub_start)[:, None]
        return np.ascontiguousarray((halves + halves.swapaxes(1, 2))[is_own])

    def diagonal(self, allowance: int) -> HubDiagonal:
        """`allowance` is how many numbers of the factor may be read for each link to a hub."""
        of_c = self._own_blocks()
        is_exact = np.ones(len(of_c), np.uint8)

        def subtracted(number: int) -> Floats:
            blocks = np.zeros(of_c.shape)
            coupling = self.partition.parts[number].coupling
            subtract = partial(coupling.subtract_diagonal, self.factors[number].values, self.tables, allowance)
            shares = min(thread_count(), MOST_SHARES)
            parallel_map(lambda share: subtract(blocks, is_exact, share, shares), range(shares))
            return blocks

        of_s = of_c + sum(self._for_each_part(subtracted))
        starts = self.partition.hub_start
        return HubDiagonal(_block_inverse(of_s, of_c, starts, self.hub_alive), is_exact[starts[:-1]].astype(bool))

    def rest_table_sums(self) -> Floats:
        """For each table, the sum of coefficient * C_rr^-1[a, b] over its items within the rest."""

        def of_part(number: int) -> Floats:
            factor = self.factors[number]
            sums = factor.table_sums()
            factor.forget_selected_inverse()
            return sums

        return np.zeros(self.tables[::2].shape) + sum(self._for_each_part(of_part))

    def rest_blocks(self, first: int, count: int, width: int) -> Floats:
        """C_rr^-1 on each of `count` nodes of one width, from equation `first` on; zero for the hubs among them."""
        blocks = np.zeros((count, width, width))
        row, column = np.triu_indices(width)

        def of_part(number: int) -> None:
            factor = self.factors[number]
            node, place = np.divmod(self.partition.parts[number].equations - first, width)
            starts = np.flatnonzero((node >= 0) & (node < count) & (place == 0))[:, None]
            identity = compressed(sparse.identity(len(node)))
            elements = factor.bilinear_forms(identity, (starts + row).ravel(), (starts + column).ravel())
            factor.forget_selected_inverse()
            blocks[node[starts], row, column] = blocks[node[starts], column, row] = elements.reshape(-1, len(row))

        self._for_each_part(of_part)
        return blocks


def _block_inverse(of_s: Floats, of_c: Floats, starts: Indices, alive: Flags) -> Sparse:
    """The block-diagonal inverse, on the equations that are alive, of blocks given as a row for each equation."""
    widths = np.diff(starts)
    inverse = sparse.csr_array((len(alive), len(alive)))
    for width in np.unique(widths):
        equations = starts[:-1][widths == width, None] + np.arange(width)
        both_alive = alive[equations][:, :, None] & alive[equations][:, None, :]
        blocks = of_s[equations, :width] + ROUNDING * np.eye(width) * of_c[equations, :width]
        blocks = np.where(both_alive, blocks, np.eye(width))
        scale = np.sqrt(np.diagonal(blocks, axis1=1, axis2=2))
        scale = scale[:, :, None] * scale[:, None, :]
        values = np.linalg.inv(blocks / scale) / scale * both_alive
        rows, columns = np.broadcast_arrays(equations[:, :, None], equations[:, None, :])
        inverse += sparse.csr_array((values.ravel(), (rows.ravel(), columns.ravel())), shape=inverse.shape)
    return compressed(inverse)
