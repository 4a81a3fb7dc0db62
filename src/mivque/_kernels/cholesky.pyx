"""Right-looking supernodal Cholesky factorisation.

A finished panel holds the inverse of L_NN above L_AN, so that all later work is multiplication. An
equation that is not `alive` has a zero row and column in that inverse, which deletes it from the system.
"""

from libc.math cimport sqrt
from libc.stdint cimport int32_t, uint8_t

from mivque._kernels.blas cimport cholesky_lower, gemm, invert_lower, tiles_in_use, times_lower_transposed
from mivque._kernels.loops cimport scatter_subtract, tiled_update
from mivque._kernels.panels cimport (Panel, Panels, adjacent, bisect, chunk_rows, chunk_size, locate, panel_at,
                                     suits_tiles)

import numpy as np


cdef void update_ancestors(Panels panels, const Panel* source, double* values, Py_ssize_t low,
                           Py_ssize_t high, double* update, int32_t* place) noexcept nogil:
    """F_AA -= L_AN L_AN', in the columns from equation `low` up to `high`."""
    cdef Py_ssize_t n = source.width, start = bisect(source.rows, 0, source.below, low)
    cdef Py_ssize_t columns, count, done, rows, needed
    cdef const double* lower
    cdef double* out
    cdef Panel target
    while start < source.below and source.rows[start] < high:
        target = panel_at(panels, panels.owner[source.rows[start]])
        columns, count = locate(source, start, &target, place), source.below - start
        lower, out = values + source.offset + (n + start) * n, values + target.offset
        done = 0
        if tiles_in_use() and suits_tiles(n, place, count):
            tiled_update(out, target.width, place, count, columns, 1, n, lower, lower, False, update)
            done = count
        while done < count:
            if adjacent(place, columns) and adjacent(place + done, count - done):
                gemm(False, True, count - done, columns, n, -1, lower + done * n, n, lower, n, 1,
                     out + place[done] * target.width + place[0], target.width)
                break
            rows = min(chunk_rows(columns), count - done)
            needed = min(columns, done + rows)
            gemm(False, True, rows, needed, n, 1, lower + done * n, n, lower, n, 0, update, needed)
            scatter_subtract(out, target.width, place + done, place, update, rows, 1, needed)
            done += rows
        start += columns


cdef inline void isolate(Py_ssize_t n, double* a, Py_ssize_t i) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(n):
        a[i * n + j] = a[j * n + i] = 0
    a[i * n + i] = 1


cdef void cholesky_dropping(Py_ssize_t n, double* a, const double* floor, uint8_t* alive) noexcept nogil:
    """Cholesky that deletes each equation whose pivot does not exceed its floor."""
    cdef Py_ssize_t i, j
    cdef double root
    for j in range(n):
        gemm(False, True, n - j, 1, j, -1, a + j * n, n, a + j * n, n, 1, a + j * n + j, n)
        if alive[j] and a[j * n + j] > floor[j]:
            root = sqrt(a[j * n + j])
            for i in range(j, n):
                a[i * n + j] /= root
        else:
            alive[j] = False
            isolate(n, a, j)


def eliminate(Panels panels, double[::1] values, uint8_t[::1] alive, const double[::1] floor,
              double[::1] roots, Py_ssize_t begin, Py_ssize_t end):
    """Factor panels `begin` to `end`, updating only those. False at a pivot that is not positive.

    `roots` receives the diagonal of L. With a `floor`, small pivots are dropped and noted in `alive`.
    """
    cdef double[::1] update = np.empty(chunk_size(panels.widest))
    cdef int32_t[::1] place = np.empty(panels.tallest, np.int32)
    cdef bint dropping = floor is not None, definite = True
    cdef Py_ssize_t s, i, n
    cdef Panel panel
    cdef double* front
    with nogil:
        for s in range(begin, end):
            panel = panel_at(panels, s)
            n, front = panel.width, &values[panel.offset]
            for i in range(n):
                if not alive[panel.first + i]:
                    isolate(n, front, i)
            if dropping:
                cholesky_dropping(n, front, &floor[panel.first], &alive[panel.first])
            elif not cholesky_lower(n, front):
                definite = False
                break
            for i in range(n):
                roots[panel.first + i] = front[i * n + i]
            invert_lower(n, front)
            for i in range(n):
                if not alive[panel.first + i]:
                    front[i * n + i] = 0
            times_lower_transposed(panel.below, n, front, front + n * n)
            update_ancestors(panels, &panel, &values[0], 0, panels.first[end], &update[0], &place[0])
    return definite


def update(Panels panels, double[::1] values, Py_ssize_t begin, Py_ssize_t end, Py_ssize_t target_begin,
           Py_ssize_t target_end):
    """Apply the factored panels `begin` to `end` to a range of later ones."""
    cdef double[::1] scratch = np.empty(chunk_size(panels.widest))
    cdef int32_t[::1] place = np.empty(panels.tallest, np.int32)
    cdef Py_ssize_t s
    cdef Panel panel
    with nogil:
        for s in range(begin, end):
            panel = panel_at(panels, s)
            update_ancestors(panels, &panel, &values[0], panels.first[target_begin],
                             panels.first[target_end], &scratch[0], &place[0])
