"""The columns Z Q of X for unknown-parent groups, which are not formed unless a route needs them so."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mivque._arrays import Flags, Floats, Sparse, compressed, offsets, symmetrised
from mivque._kernels.products import column_products
from mivque._relationships.group_shares import GroupShares, unit_batches
from mivque._runtime.memory import check_memory
from mivque._runtime.threads import parallel_map, stop_if_abandoned
from mivque._sparse.batches import add_product
from mivque._sparse.factor import Factor
from mivque._sparse.least_squares import LeastSquares, Regression, pivot_floor

BYTES_OF_AN_ELEMENT = 12  # of a sparse matrix: its value and its column
WORKING_COPIES = 4  # of X while it is put together and multiplied, beside the one for each trait


@dataclass(frozen=True, eq=False, kw_only=True)
class ImpliedColumns:
    """Z Q, where Q is block-diagonal, with a block for each effect of each term that has groups."""

    z: Sparse  # records x the labels of all the blocks
    shares: list[GroupShares]

    @classmethod
    def joined(cls, parts: list["ImpliedColumns"]) -> "ImpliedColumns":
        z = compressed(sparse.hstack([part.z for part in parts]))
        return cls(z=z, shares=[block for part in parts for block in part.shares])

    @property
    def size(self) -> int:
        """The number of columns."""
        return sum(block.group_count for block in self.shares)

    @property
    def entries(self) -> Floats:
        """At least the non-zeros of each record."""
        return np.asarray((self.z != 0) @ np.concatenate([block.counts for block in self.shares]).astype(float))

    def spread(self, of_groups: Floats) -> Floats:
        """Q x."""
        parts = np.split(of_groups, offsets([block.group_count for block in self.shares])[1:-1])
        spread = [block.times(part) for block, part in zip(self.shares, parts, strict=True)]
        return spread[0] if len(spread) == 1 else np.vstack(spread)

    def gather(self, of_labels: Floats) -> Floats:
        """Q'x. It overwrites x."""
        parts = np.split(of_labels, offsets([block.label_count for block in self.shares])[1:-1])
        return np.vstack([block.totals(part, overwrite=True) for block, part in zip(self.shares, parts, strict=True)])

    def matrix(self, traits: int, what: str) -> Sparse:
        """The columns themselves, unless they would not fit in memory with their copies for so many traits.

        `what` names them in that error. The effects of a term share one Q, which is formed once.
        """
        formed = {block: block.matrix() for block in dict.fromkeys(self.shares)}
        in_shares = sum(q.nnz for q in formed.values())
        elements = (WORKING_COPIES - 1) * in_shares + (WORKING_COPIES + traits) * self.entries.sum()
        check_memory(BYTES_OF_AN_ELEMENT * float(elements), f"Fitting {what}", "Merge groups.")
        return compressed(self.z @ sparse.block_diag([formed[block] for block in self.shares], format="csr"))


def _add(matrix: Sparse, x: Floats, out: Floats, transposed: bool = False) -> Floats:
    """out += M x, or M'x."""
    add_product(matrix, x[:, None], out[:, None], transposed=transposed, traits=1)
    return out


class GroupRegression(Regression):
    """Least squares on X = [X1, Z Q], by absorbing X1. Of confounded columns the later is left out.

    `leading` is the fit of X1, which has `leading_size` columns. The columns of Z Q that are not `fitted` count as
    empty, and `rounding` is the sum of squares that each may have by rounding alone.
    """

    def __init__(
        self, leading: LeastSquares, leading_size: int, groups: ImpliedColumns, fitted: Flags, rounding: Floats
    ) -> None:
        self.leading = leading
        self._size = leading_size
        self._groups = groups
        self._fitted = fitted[:, None]
        self._crossed = compressed(groups.z.T @ leading.x)  # Z'X1

        absorbed, squares = self._absorbed_equations()
        sums = self._gather(abs(groups.z).sum(axis=0)[:, None])[:, 0]
        effective_records = np.divide(sums**2, squares, where=squares > 0, out=np.ones(len(sums)))
        records = np.count_nonzero(np.diff(leading.x.indptr) + np.diff(groups.z.indptr))
        floor = pivot_floor(squares, records / np.maximum(effective_records, 1), rounding)
        self._factor = Factor.of_matrix(compressed(absorbed), floor, keep_order=True)
        self.is_empty = np.concatenate([leading.is_empty[:leading_size], squares <= floor])
        self.alive = np.concatenate([leading.alive[:leading_size], self._factor.alive])
        self.log_determinant = leading.log_determinant + self._factor.log_determinant

    def _spread(self, of_groups: Floats) -> Floats:
        return self._groups.spread(of_groups * self._fitted)

    def _gather(self, of_labels: Floats) -> Floats:
        return self._groups.gather(of_labels) * self._fitted

    def _leading_totals(self, of_labels: Floats) -> Floats:
        """X1'Z x."""
        return _add(self._crossed, of_labels, np.zeros((self._crossed.shape[1], of_labels.shape[1])), transposed=True)

    def _absorbed_equations(self) -> tuple[Floats, Floats]:
        """Q'Z'(I - X1 (X1'X1)^- X1') Z Q, and the diagonal of Q'Z'Z Q."""
        among_labels = compressed(self._groups.z.T @ self._groups.z)

        def of_batch(units: Floats) -> tuple[Floats, Floats]:
            stop_if_abandoned()
            shares = self._spread(units)
            totals = _add(among_labels, shares, np.zeros(shares.shape))
            squares = column_products(shares, totals)
            _add(self._crossed, -self.leading.solve(self._leading_totals(shares)), totals)
            return self._gather(totals), squares

        columns, squares = zip(*parallel_map(of_batch, unit_batches(self._groups.size)), strict=True)
        return symmetrised(np.hstack(columns)), np.concatenate(squares)

    def _split(self, columns: Floats) -> tuple[Floats, Floats]:
        """The rows of X1 and those of the groups. A fit of no columns has an empty one, which gets zeros."""
        leading = columns[: self._size] if self._size else np.zeros((1, columns.shape[1]))
        return leading, columns[self._size :]

    def _joined(self, leading: Floats, of_groups: Floats) -> Floats:
        return np.vstack([leading[: self._size], of_groups])

    def solve(self, totals: Floats) -> Floats:
        of_leading, of_groups = self._split(totals)
        alone = self.leading.solve(of_leading)
        explained = _add(self._crossed, alone, np.zeros((self._crossed.shape[0], totals.shape[1])))
        effects = self._factor.solve(of_groups - self._gather(explained))
        return self._joined(alone - self.leading.solve(self._leading_totals(self._spread(effects))), effects)

    def normal_product(self, coefficients: Floats, of_magnitudes: bool = False) -> Floats:
        x, z = (abs(matrix) if of_magnitudes else matrix for matrix in (self.leading.x, self._groups.z))
        of_leading, of_groups = self._split(coefficients)
        fitted = x @ of_leading + z @ self._spread(of_groups)
        return self._joined(x.T @ fitted, self._gather(np.ascontiguousarray(z.T @ fitted)))
