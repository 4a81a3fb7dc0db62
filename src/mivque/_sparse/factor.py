"""The numeric Cholesky factor, and what is computed from it."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from mivque._arrays import Flags, Floats, Indices, Sparse, symmetrised
from mivque._kernels import cholesky, inverse, solve, sweep
from mivque._runtime.threads import parallel_map, stop_if_abandoned, thread_count
from mivque._sparse.analysis import Analysis
from mivque._sparse.blocks import BlockSum
from mivque._sparse.schedule import Span

WAVE = 2e7  # numbers held at a time for the directions of the subtrees in the sweep
SOLVE_NUMBERS = 1e7


class Factor:
    """L L' = C on the equations that are `alive`; the others have zero solutions and variances.

    With `floor`, an equation whose pivot does not exceed its floor is deleted too, which gives a
    generalised inverse of a singular C. Otherwise a C that is not positive definite raises LinAlgError.
    """

    def __init__(
        self, analysis: Analysis, tables: Floats, alive: Flags | None = None, floor: Floats | None = None
    ) -> None:
        self.analysis = analysis
        order, plan, panels, items = analysis.permutation, analysis.schedule, analysis.panels, analysis.items
        living = np.ones(len(order), np.uint8) if alive is None else alive[order].astype(np.uint8)
        floor = None if floor is None else floor[order]
        values, roots = np.empty(analysis.size), np.empty(len(order))
        stacked = np.ascontiguousarray(tables[:, None])

        def assemble(span: Span) -> None:
            items.assemble(stacked, values[analysis.offset[span[0]] :], *span)

        def eliminate(span: Span) -> None:
            if not cholesky.eliminate(panels, values, living, floor, roots, *span):
                raise np.linalg.LinAlgError("the matrix is not positive definite")

        def subtree(span: Span) -> None:
            assemble(span)
            eliminate(span)

        def update(source: Span, target: Span) -> None:
            cholesky.update(panels, values, *source, *target)

        def start_top(target: Span) -> None:
            assemble(target)
            for source in plan.subtrees:
                stop_if_abandoned()
                update(source, target)

        parallel_map(subtree, plan.subtrees)
        parallel_map(start_top, plan.targets())
        plan.eliminate_top(eliminate, update)
        self.values = values
        self.alive: Flags = living.view(bool)[analysis.position]
        self.log_determinant = 2 * float(np.log(roots).sum())

    @classmethod
    def of_matrix(cls, matrix: Sparse, floor: Floats | None = None, keep_order: bool = False) -> "Factor":
        return cls(Analysis(BlockSum.of_matrix(matrix), keep_order), np.ones((1, 1, 1)), floor=floor)

    def _substitute(self, x: Floats, upwards: bool) -> Floats:
        plan = self.analysis.schedule
        spans = plan.subtrees + plan.stages if x.size else []
        for span in spans if upwards else reversed(spans):
            stop_if_abandoned()
            (solve.forward if upwards else solve.backward)(self.analysis.panels, self.values, x, *span)
        return x

    def solve(self, right: Floats) -> Floats:
        """C^-1 times each column."""
        x = np.ascontiguousarray(np.take(right, self.analysis.permutation, axis=0))
        return np.take(self._substitute(self._substitute(x, True), False), self.analysis.position, axis=0)

    def correlate(self, noise: Floats) -> Floats:
        """Columns with covariance C^-1, from white noise."""
        return np.take(self._substitute(np.array(noise, order="C"), False), self.analysis.position, axis=0)

    @cached_property
    def selected_inverse(self) -> Floats:
        plan, result = self.analysis.schedule, np.empty(self.analysis.size)
        invert = partial(inverse.invert, self.analysis.panels, self.values, result)
        for begin, end in reversed(plan.stages):
            # The last panel of a stage may be a large one, and its columns are independent.
            parts = min(thread_count(), 1 + plan.size((end - 1, end)) // 20_000)
            parallel_map(partial(invert, end - 1, end, parts=parts), range(parts))
            invert(begin, end - 1, 0, 1)
        parallel_map(lambda span: invert(*span, 0, 1), plan.subtrees)
        return result

    def table_sums(self) -> Floats:
        """For each table, the sum of coefficient * C^-1[a, b] over its items."""
        shapes, plan, values = self.analysis.matrix.shapes, self.analysis.schedule, self.selected_inverse
        order = int(shapes.max())
        total, part = np.zeros((2, len(shapes), order, order))
        for span in plan.subtrees + plan.stages:
            part[:] = 0
            self.analysis.items.collect(values, part, *span)
            total += part
        return total

    def bilinear_forms(self, vectors: Sparse, left: Indices, right: Indices) -> Floats:
        """a' C^-1 b for pairs of rows: from the selected inverse where it suffices, else by solving."""
        lengths = np.diff(vectors.indptr).astype(np.int64)
        short = lengths[left] * lengths[right] < 1000 + self.analysis.size / 100
        found, result = np.empty(short.sum()), np.full(len(left), np.nan)
        inverse.bilinear_forms(
            self.analysis.panels, self.selected_inverse, vectors.indptr.astype(np.int64),
            self.analysis.position[vectors.indices], vectors.data, left[short].astype(np.int64),
            right[short].astype(np.int64), found,
        )  # fmt: skip
        result[short] = found
        rest = np.isnan(result)
        result[rest] = bilinear_forms_by_solving(self.solve, vectors, left[rest], right[rest])
        return result

    def double_traces(self, tables: Floats) -> Floats:
        """tr(C^-1 D_i C^-1 D_j), where D_i is assembled from tables[:, i]."""
        analysis, k = self.analysis, tables.shape[1]
        plan, panels, offset = analysis.schedule, analysis.panels, analysis.offset
        if k == 0:
            return np.zeros((0, 0))
        tables, selected, waves = np.ascontiguousarray(tables), self.selected_inverse, plan.waves(WAVE / k)
        top = np.empty(k * plan.size((plan.top, plan.count)))
        low = np.empty(k * max((plan.size((wave[0][0], wave[-1][1])) for wave in waves), default=0))
        origin, shares = 0, {}

        def fronts(span: Span) -> Floats:
            held, first = (top, plan.top) if span[0] >= plan.top else (low, origin)
            return held[k * (offset[span[0]] - offset[first]) :]

        def assemble(span: Span) -> None:
            analysis.items.assemble(tables, fronts(span), *span)

        def eliminate(span: Span) -> None:
            shares[span] = np.zeros((k, k))
            sweep.eliminate(panels, self.values, selected, fronts(span), *span, shares[span])

        def subtree(span: Span) -> None:
            assemble(span)
            eliminate(span)

        def update(source: Span, target: Span) -> None:
            sweep.update(panels, self.values, k, fronts(source), *source, fronts(target), *target)

        parallel_map(assemble, plan.targets())
        for wave in waves:
            origin = wave[0][0]
            parallel_map(subtree, wave)
            parallel_map(partial(update, (origin, wave[-1][1])), plan.targets())
        plan.eliminate_top(eliminate, update)
        return symmetrised(np.sum([shares[span] for span in sorted(shares)], axis=0))


def bilinear_forms_by_solving(
    solve: Callable[[Floats], Floats], vectors: Sparse, left: Indices, right: Indices
) -> Floats:
    size = int(np.clip(SOLVE_NUMBERS / vectors.shape[1], 1, 128))

    def batch(start: int) -> Floats:
        rows, which = np.unique(right[start : start + size], return_inverse=True)
        products = vectors[left[start : start + size]] @ solve(vectors[rows].T.toarray(order="C"))
        return np.asarray(products[np.arange(len(which)), which])

    return np.concatenate([np.zeros(0), *parallel_map(batch, range(0, len(left), size))])


def sweep_bytes(analysis: Analysis, directions: int) -> float:
    """The memory of `double_traces`, beyond the factor and its selected inverse."""
    plan = analysis.schedule
    largest_task = max(map(plan.size, plan.subtrees), default=0)
    subtrees = min(WAVE + directions * largest_task, directions * plan.size((0, plan.top)))
    workspace = 4 * np.diff(analysis.offset).max(initial=0)
    return 8.0 * (subtrees + directions * (plan.size((plan.top, plan.count)) + workspace))
