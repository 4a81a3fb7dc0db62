"""The shape of a supernodal factor, which every numeric kernel walks.

A panel holds N consecutive columns, and the N + A rows in which they are not zero. The rows of a panel
that are the columns of one ancestor, with all the rows after them, form a segment. A segment always
fits inside that ancestor's panel, so updates are added to it and inverse elements read from it.
"""

cimport cython
from libc.stdint cimport int32_t
from libc.string cimport memset

from mivque._kernels.blas cimport gemm, tiles_in_use
from mivque._kernels.loops cimport PREFETCH, tiled_gather

import numpy as np

cdef enum:
    GATHERED_ROWS = 48  # so few that the product finds them in the first-level cache
    SMALL_FRONT = 48  # ancestor rows up to which one product beats one for each segment


@cython.final
cdef class Panels:
    def __init__(self, first, row_start, rows, offset):
        self.first, self.row_start, self.offset = first, row_start, offset
        self.rows = rows if len(rows) else np.zeros(1, np.int32)
        self.owner = np.repeat(np.arange(len(first) - 1, dtype=np.int32), np.diff(first))
        self.widest = np.diff(first).max(initial=1)
        self.tallest = np.diff(row_start).max(initial=1)


cdef Py_ssize_t locate(const Panel* source, Py_ssize_t start, const Panel* target,
                       int32_t* place) noexcept nogil:
    """Find the target's row for each source row from `start` on. Return how many are its own columns."""
    cdef const int32_t* rows = source.rows + start
    cdef Py_ssize_t count = source.below - start, columns = 0, at = 0, step, j
    while columns < count and rows[columns] < target.first + target.width:
        place[columns] = rows[columns] - target.first
        columns += 1
    if columns < count and adjacent(target.rows, target.below):
        for j in range(columns, count):
            place[j] = target.width + rows[j] - target.rows[0]
        return columns
    for j in range(columns, count):
        if target.rows[at] != rows[j]:
            step = 4
            while at + step < target.below and target.rows[at + step] < rows[j]:
                at += step
                step *= 4
            at = bisect(target.rows, at, min(at + step, target.below), rows[j])
        place[j] = target.width + at
        at += 1
    return columns


cdef inline void gather(const double* values, Py_ssize_t width, const int32_t* row_at, Py_ssize_t rows,
                        const int32_t* column_at, Py_ssize_t columns, double* out,
                        Py_ssize_t step) noexcept nogil:
    cdef Py_ssize_t r, c
    cdef const double* line
    for r in range(rows):
        line = values + row_at[r] * width
        if r + 4 < rows:
            for c in range(0, columns, 3):
                PREFETCH(values + row_at[r + 4] * width + column_at[c])
        for c in range(columns):
            out[r * step + c] = line[column_at[c]]


cdef void ancestor_product(Panels panels, const Panel* source, const double* inverse, const double* x,
                           Py_ssize_t m, bint half, double* out, double* block, int32_t* place) noexcept nogil:
    """out (A x m) = Z x, with Z the selected inverse on the panel's ancestor rows.

    With `half`, Z is replaced by a matrix U such that U + U' = Z, which is all a quadratic form needs.
    """
    cdef Py_ssize_t order = source.below, start = 0, columns, count, done, rows, step, r, c
    cdef bint small = order <= SMALL_FRONT
    cdef Panel target
    cdef const double* values
    cdef const double* z
    if not small:
        memset(out, 0, order * m * sizeof(double))
    while start < order:
        target = panel_at(panels, panels.owner[source.rows[start]])
        values = inverse + target.offset
        columns, count = locate(source, start, &target, place), order - start
        if small:
            gather(values, target.width, place, count, place, columns, block + start * (order + 1), order)
        done = count if small else 0
        while done < count:
            rows = min(chunk_rows(columns), (columns if done < columns else count) - done)
            if adjacent(place, columns) and adjacent(place + done, count - done):
                rows = rows if done < columns else count - done
                z, step = values + place[done] * target.width + place[0], target.width
            elif tiles_in_use():
                rows = min(rows, GATHERED_ROWS)
                tiled_gather(values, target.width, place + done, rows, count - done, place, columns, block)
                z, step = block, columns
            else:
                gather(values, target.width, place + done, rows, place, columns, block, columns)
                z, step = block, columns
            gemm(True, False, columns, m, rows, 0.5 if half and done < columns else 1, z, step,
                 x + (start + done) * m, m, 1, out + start * m, m)
            if done >= columns and not half:
                gemm(False, False, rows, m, columns, 1, z, step, x + start * m, m, 1,
                     out + (start + done) * m, m)
            done += rows
        start += columns
    if small:
        for r in range(order):
            for c in range(r):
                block[c * order + r] = block[r * order + c]
        gemm(False, False, order, m, order, 0.5 if half else 1, block, order, x, m, 0, out, m)
