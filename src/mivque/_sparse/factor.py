"""The numeric Cholesky factor, and what is computed from it."""

from collections.abc import Callable
from functools import partial

import numpy as np

from mivque._arrays import Flags, Floats, Indices, Sparse, symmetrised
from mivque._kernels import cholesky, inverse, solve, sweep
from mivque._kernels.panels import Panels
from mivque._runtime.memory import return_free_memory
from mivque._runtime.threads import parallel_map, stop_if_abandoned, thread_count
from mivque._sparse.analysis import Analysis
from mivque._sparse.blocks import BlockSum
from mivque._sparse.schedule import Schedule, Span, joined

WAVE = 2e7  # numbers held at a time for the directions of the subtrees in the sweep
SOLVE_NUMBERS = 1e7  # in one batch of right-hand sides
MOST_SOLVES = 128  # in one batch
LARGE_FACTOR = 1e7  # numbers
NUMBERS_FOR_A_THREAD = 20_000  # of one panel of the selected inverse
PACKED_ROWS = 1000  # of a panel, that two threads copy for the products of one direction of the sweep


class Factor:
    """L L' = C on the equations that are `alive`; the others have zero solutions and variances.

    C is the analysis's matrix with these `tables`, as tables x order x order. With `floor`, an equation whose
    pivot does not exceed its floor is deleted too, which gives a generalised inverse of a singular C. Otherwise
    a C that is not positive definite raises LinAlgError.

    Arguments and results are in the caller's order of equations, not the factor's.
    """

    def __init__(
        self, analysis: Analysis, tables: Floats, alive: Flags | None = None, floor: Floats | None = None
    ) -> None:
        self.analysis = analysis
        self.layout = analysis.lay_out()
        self.values = np.empty(analysis.size)
        self._selected_inverse: Floats | None = None

        permutation = self.layout.permutation
        alive_by_place = np.ones(len(permutation), np.uint8) if alive is None else alive[permutation].astype(np.uint8)
        floor_by_place = None if floor is None else floor[permutation]
        diagonal = self._factorise(tables, alive_by_place, floor_by_place)
        self.alive: Flags = alive_by_place.view(bool)[self.layout.position]
        self.log_determinant = 2 * float(np.log(diagonal).sum())

    @classmethod
    def of_matrix(cls, matrix: Sparse, floor: Floats | None = None, keep_order: bool = False) -> "Factor":
        """Analyse and factor a symmetric matrix, of which only the lower triangle is read."""
        analysis = Analysis(BlockSum.of_matrix(matrix), keep_order)
        return cls(analysis, tables=np.ones((1, 1, 1)), floor=floor)

    def _factorise(self, tables: Floats, alive: Flags, floor: Floats | None) -> Floats:
        """Fill the values, note in `alive` what is deleted, and return the diagonal of L."""
        schedule = self.analysis.schedule
        panels = self.layout.panels
        diagonal = np.empty(len(alive))
        one_matrix = np.ascontiguousarray(tables[:, None])

        def assemble(span: Span) -> None:
            self.layout.items.assemble(one_matrix, self.values[self.analysis.offset[span.begin] :], *span)

        def eliminate(span: Span) -> None:
            if not cholesky.eliminate(panels, self.values, alive, floor, diagonal, *span):
                raise np.linalg.LinAlgError("the matrix is not positive definite")

        def update(source: Span, target: Span) -> None:
            cholesky.update(panels, self.values, *source, *target)

        def factor_subtree(span: Span) -> None:
            assemble(span)
            eliminate(span)

        def receive_from_subtrees(target: Span) -> None:
            assemble(target)
            for source in schedule.subtrees:
                stop_if_abandoned()
                update(source, target)

        parallel_map(factor_subtree, schedule.subtrees)
        parallel_map(receive_from_subtrees, schedule.targets())
        schedule.eliminate_top(eliminate, update)
        return diagonal

    def solve(self, right: Floats) -> Floats:
        """C^-1 times each column."""
        x = np.ascontiguousarray(np.take(right, self.layout.permutation, axis=0))
        self._substitute(solve.forward, x, self.analysis.schedule.spans)  # x = L^-1 x
        self._substitute(solve.backward, x, self.analysis.schedule.spans[::-1])  # x = L^-T x
        return np.take(x, self.layout.position, axis=0)

    def correlate(self, noise: Floats) -> Floats:
        """Columns with covariance C^-1, from white noise."""
        x = np.array(noise, order="C")
        self._substitute(solve.backward, x, self.analysis.schedule.spans[::-1])  # x = L^-T x
        return np.take(x, self.layout.position, axis=0)

    def _substitute(
        self, kernel: Callable[[Panels, Floats, Floats, int, int], None], x: Floats, spans: list[Span]
    ) -> None:
        if x.size == 0:
            return
        for span in spans:
            stop_if_abandoned()
            kernel(self.layout.panels, self.values, x, span.begin, span.end)

    def selected_inverse(self) -> Floats:
        """C^-1 on the pattern of the factor, laid out as its values. Later calls return the same array."""
        if self._selected_inverse is None:
            self._selected_inverse = self._invert()
        return self._selected_inverse

    def forget_selected_inverse(self) -> None:
        self._selected_inverse = None

    def _invert(self) -> Floats:
        schedule = self.analysis.schedule
        if self.analysis.size > LARGE_FACTOR:
            return_free_memory()  # this is the peak of most fits
        result = np.empty(self.analysis.size)

        def invert(span: Span, part: int = 0, parts: int = 1) -> None:
            inverse.invert(self.layout.panels, self.values, result, *span, part, parts)

        for stage in reversed(schedule.stages):
            # The last panel of a stage may be a large one, and its columns are independent.
            last_panel = Span(stage.end - 1, stage.end)
            parts = min(thread_count(), 1 + schedule.size(last_panel) // NUMBERS_FOR_A_THREAD)
            parallel_map(partial(invert, last_panel, parts=parts), range(parts))
            invert(Span(stage.begin, last_panel.begin))
        parallel_map(invert, schedule.subtrees)
        return result

    def table_sums(self) -> Floats:
        """For each table, the sum of coefficient * C^-1[a, b] over its items."""
        selected_inverse = self.selected_inverse()
        shapes = self.analysis.shapes
        order = int(shapes.max())
        total = np.zeros((len(shapes), order, order))
        span_sums = np.empty_like(total)  # summing by span loses less to rounding
        for span in self.analysis.schedule.spans:
            span_sums[:] = 0
            self.layout.items.collect(selected_inverse, span_sums, *span)
            total += span_sums
        return total

    def bilinear_forms(self, vectors: Sparse, left: Indices, right: Indices) -> Floats:
        """a' C^-1 b for pairs of rows: from the selected inverse where it suffices, else by solving."""
        lengths = np.diff(vectors.indptr).astype(np.int64)
        look_ups = lengths[left] * lengths[right]
        is_cheaper_than_a_solve = look_ups < 1000 + self.analysis.size / 100
        forms = np.full(len(left), np.nan)
        forms[is_cheaper_than_a_solve] = self.look_up_forms(
            vectors, left[is_cheaper_than_a_solve], right[is_cheaper_than_a_solve]
        )
        is_missing = np.isnan(forms)
        forms[is_missing] = bilinear_forms_by_solving(self.solve, vectors, left[is_missing], right[is_missing])
        return forms

    def look_up_forms(self, vectors: Sparse, left: Indices, right: Indices) -> Floats:
        """NaN for a form that needs an element outside the pattern of the factor."""
        forms = np.empty(len(left))
        inverse.bilinear_forms(
            self.layout.panels,
            self.selected_inverse(),
            start=vectors.indptr.astype(np.int64),
            equation=self.layout.position[vectors.indices],
            data=vectors.data,
            left=left.astype(np.int64),
            right=right.astype(np.int64),
            out=forms,
        )
        return forms

    def double_traces(self, tables: Floats) -> Floats:
        """tr(C^-1 D_i C^-1 D_j), where the direction D_i is assembled from tables[:, i].

        The sweep follows the steps of the factorisation. The top of the directions is held throughout, and
        their subtrees one wave at a time.
        """
        directions = tables.shape[1]
        if directions == 0:
            return np.zeros((0, 0))
        tables = np.ascontiguousarray(tables)
        schedule = self.analysis.schedule
        panels = self.layout.panels
        selected_inverse = self.selected_inverse()
        waves = schedule.waves(WAVE / directions)
        fronts = _Fronts(schedule, directions, waves)
        shares: dict[Span, Floats] = {}

        def assemble(span: Span) -> None:
            self.layout.items.assemble(tables, fronts.at(span), *span)

        def eliminate(span: Span) -> None:
            shares[span] = np.zeros((directions, directions))
            sweep.eliminate(panels, self.values, selected_inverse, fronts.at(span), *span, shares[span])

        def update(source: Span, target: Span) -> None:
            sweep.update(panels, self.values, directions, fronts.at(source), *source, fronts.at(target), *target)

        def sweep_subtree(span: Span) -> None:
            assemble(span)
            eliminate(span)

        parallel_map(assemble, schedule.targets())
        for wave in waves:
            fronts.wave = joined(wave)
            parallel_map(sweep_subtree, wave)
            parallel_map(partial(update, fronts.wave), schedule.targets())
        schedule.eliminate_top(eliminate, update)
        return symmetrised(np.sum([shares[span] for span in sorted(shares)], axis=0))


class _Fronts:
    """Room for the panels of the directions: those of the top, and those of the current `wave` of subtrees."""

    def __init__(self, schedule: Schedule, directions: int, waves: list[list[Span]]) -> None:
        self._schedule = schedule
        self._directions = directions
        largest_wave = max((schedule.size(joined(wave)) for wave in waves), default=0)
        self._top_values = np.empty(directions * schedule.size(Span(schedule.top, schedule.count)))
        self._wave_values = np.empty(directions * largest_wave)
        self.wave = Span(0, 0)

    def at(self, span: Span) -> Floats:
        """The values from the span's first panel on."""
        if span.begin >= self._schedule.top:
            values = self._top_values
            panels_before = Span(self._schedule.top, span.begin)
        else:
            values = self._wave_values
            panels_before = Span(self.wave.begin, span.begin)
        return values[self._directions * self._schedule.size(panels_before) :]


def bilinear_forms_by_solving(
    solve: Callable[[Floats], Floats], vectors: Sparse, left: Indices, right: Indices
) -> Floats:
    """a' C^-1 b for pairs of rows, with any solver of C."""
    batch_size = int(np.clip(SOLVE_NUMBERS / vectors.shape[1], 1, MOST_SOLVES))

    def forms_from(start: int) -> Floats:
        batch = slice(start, start + batch_size)
        distinct_rows, solution_of_form = np.unique(right[batch], return_inverse=True)
        solutions = solve(vectors[distinct_rows].T.toarray(order="C"))
        products = vectors[left[batch]] @ solutions
        return np.asarray(products[np.arange(len(products)), solution_of_form])

    batches = parallel_map(forms_from, range(0, len(left), batch_size))
    return np.concatenate(batches) if batches else np.zeros(0)


def sweep_bytes(analysis: Analysis, directions: int) -> float:
    """The memory of `double_traces`, beyond the factor and its selected inverse."""
    schedule = analysis.schedule
    largest_subtree = max(map(schedule.size, schedule.subtrees), default=0)
    all_subtrees = schedule.size(Span(0, schedule.top))
    wave = min(WAVE + directions * largest_subtree, directions * all_subtrees)
    top = schedule.size(Span(schedule.top, schedule.count))
    widest = np.diff(analysis.panel_tree[0]).max(initial=0)
    scratch = 4 * np.diff(analysis.offset).max(initial=0) + PACKED_ROWS * widest
    return 8.0 * (wave + directions * (top + scratch))
