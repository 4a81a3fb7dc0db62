"""The factor of the rest, and the Schur complement S on the hubs as an operator. See hubs.py for the notation."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from mivque._arrays import Flags, Floats, Indices, Sparse, compressed
from mivque._kernels import hubs as kernel
from mivque._runtime.threads import parallel_map
from mivque._sparse.factor import Factor
from mivque._sparse.hubs import Part, Partition

ROUNDING = 1e-13  # of a hub's own element of C, which is added to what cancellation leaves of it in S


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
        self.factors = parallel_map(lambda part: Factor(part.analysis, tables, alive[part.equations]), partition.parts)

    def _through_rest(
        self, vectors: int, right: Floats | None, x: Floats | None, solution: Floats | None
    ) -> tuple[Floats, Floats]:
        """With x_r = C_rr^-1 (right_r - C_rh x): C_hr x_r, unless x_r is wanted in `solution`; and its energy."""
        shape = (len(self.hub_alive) if solution is None else 0, vectors)

        def through(pair: tuple[Part, Factor]) -> tuple[Floats, Floats]:
            part, factor = pair
            totals = np.zeros(shape)
            energy = part.coupling.solve(
                factor.values,
                self.tables,
                self.is_identity,
                vectors,
                right,
                x,
                totals if len(totals) else None,
                solution,
            )
            return totals, energy

        totals = np.zeros(shape)
        energy = np.zeros(vectors)
        for part_totals, part_energy in parallel_map(through, zip(self.partition.parts, self.factors, strict=True)):
            totals += part_totals
            energy += part_energy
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

        def subtracted(pair: tuple[Part, Factor]) -> Floats:
            blocks = np.zeros(of_c.shape)
            pair[0].coupling.subtract_diagonal(pair[1].values, self.tables, allowance, blocks, is_exact)
            return blocks

        of_s = of_c + sum(parallel_map(subtracted, zip(self.partition.parts, self.factors, strict=True)))
        starts = self.partition.hub_start
        return HubDiagonal(_block_inverse(of_s, of_c, starts, self.hub_alive), is_exact[starts[:-1]].astype(bool))

    def rest_table_sums(self) -> Floats:
        """For each table, the sum of coefficient * C_rr^-1[a, b] over its items within the rest."""

        def of_part(factor: Factor) -> Floats:
            sums = factor.table_sums()
            factor.forget_selected_inverse()
            return sums

        return np.zeros(self.tables[::2].shape) + sum(parallel_map(of_part, self.factors))

    def rest_blocks(self, first: int, count: int, width: int) -> Floats:
        """C_rr^-1 on each of `count` nodes of one width, from equation `first` on; zero for the hubs among them."""
        blocks = np.zeros((count, width, width))
        row, column = np.triu_indices(width)

        def of_part(pair: tuple[Part, Factor]) -> None:
            part, factor = pair
            node, place = np.divmod(part.equations - first, width)
            starts = np.flatnonzero((node >= 0) & (node < count) & (place == 0))[:, None]
            identity = compressed(sparse.identity(len(node)))
            elements = factor.bilinear_forms(identity, (starts + row).ravel(), (starts + column).ravel())
            factor.forget_selected_inverse()
            blocks[node[starts], row, column] = blocks[node[starts], column, row] = elements.reshape(-1, len(row))

        parallel_map(of_part, zip(self.partition.parts, self.factors, strict=True))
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
