"""The upward sweep that gives tr(C^-1 D_i C^-1 D_j) for all pairs of k directions.

It is the derivative of the factorisation along every D_i at once. A panel of directions is laid out as
rows x k x N, so that each step is one product for all of them. With L the panel's L_NN:

    S^i = L^-1 F^i_NN L^-T          K^i = F^i_AN L^-T - L_AN S^i          H^i = K^i + L_AN S^i / 2
    F^i_AA -= H^i L_AN' + L_AN H^i'
    trace_ij += <S^i, S^j> + 2 <K^i, Z_AA K^j>
"""

from libc.stdint cimport int32_t
from libc.string cimport memcpy

from mivque._kernels.blas cimport gemm, tiles_in_use, times_lower_transposed
from mivque._kernels.loops cimport scatter_subtract, tiled_update
from mivque._kernels.panels cimport (Panel, Panels, adjacent, ancestor_product, bisect, chunk_rows,
                                     chunk_size, locate, panel_at, suits_tiles)

import numpy as np


cdef void update_ancestors(Panels panels, const Panel* source, const double* values, const double* halves,
                           double* fronts, Py_ssize_t k, Py_ssize_t low, Py_ssize_t high, double* update,
                           double* flipped, int32_t* place) noexcept nogil:
    """F^i_AA -= H^i L_AN' + L_AN H^i', in the columns from equation `low` up to `high`.

    `halves` is the source's panel of directions, and `fronts` the panel that starts at equation `low`.
    """
    cdef Py_ssize_t n = source.width, start = bisect(source.rows, 0, source.below, low)
    cdef Py_ssize_t origin = panels.offset[panels.owner[low]], columns, count, done, rows, c, i
    cdef const double* lower
    cdef const double* h
    cdef double* out
    cdef double* into
    cdef bint direct
    cdef Panel target
    while start < source.below and source.rows[start] < high:
        target = panel_at(panels, panels.owner[source.rows[start]])
        columns, count = locate(source, start, &target, place), source.below - start
        lower, h = values + source.offset + (n + start) * n, halves + (n + start) * k * n
        out = fronts + (target.offset - origin) * k
        start += columns
        if tiles_in_use() and suits_tiles(n, place, count):
            tiled_update(out, target.width, place, count, columns, k, n, h, lower, True, update)
            continue
        for c in range(columns):
            for i in range(k):
                memcpy(flipped + (i * columns + c) * n, h + (c * k + i) * n, n * sizeof(double))
        direct = columns == target.width and adjacent(place, count)
        done = 0
        while done < count:
            rows = count if direct else min(chunk_rows(k * columns), count - done)
            into = out if direct else update
            gemm(False, True, rows * k, columns, n, -1 if direct else 1, h + done * k * n, n, lower, n,
                 direct, into, columns)
            gemm(False, True, rows, k * columns, n, -1 if direct else 1, lower + done * n, n, flipped, n,
                 1, into, k * columns)
            if not direct:
                scatter_subtract(out, target.width, place + done, place, update, rows, k, columns)
            done += rows


cdef inline void add_inner_products(Py_ssize_t rows, Py_ssize_t k, Py_ssize_t n, double scale,
                                    const double* a, const double* b, double* out) noexcept nogil:
    cdef Py_ssize_t r
    for r in range(rows):
        gemm(False, True, k, k, n, scale, a + r * k * n, n, b + r * k * n, n, 1, out, k)


def eliminate(Panels panels, const double[::1] values, const double[::1] inverse, double[::1] fronts,
              Py_ssize_t begin, Py_ssize_t end, double[:, ::1] out):
    """Sweep panels `begin` to `end`, held in `fronts`, updating only those.

    Their share of the traces is the symmetric part of what is added to `out`.
    """
    cdef Py_ssize_t k = out.shape[0], size = 1, widest = 1, s, n, a, r, c, i
    for s in range(begin, end):
        size = max(size, panels.offset[s + 1] - panels.offset[s])
        widest = max(widest, panels.first[s + 1] - panels.first[s])
    cdef double[:, ::1] scratch = np.empty((2, size * k))
    cdef double[::1] block = np.empty(max(chunk_size(k * (widest + 8)), chunk_size(panels.widest)))
    cdef int32_t[::1] place = np.empty(panels.tallest, np.int32)
    cdef double* own = &scratch[0, 0]
    cdef double* rest = &scratch[1, 0]
    cdef double* front
    cdef double* below
    cdef const double* root_inverse
    cdef double shift
    cdef Panel panel
    with nogil:
        for s in range(begin, end):
            panel = panel_at(panels, s)
            n, a, root_inverse = panel.width, panel.below, &values[panel.offset]
            front = &fronts[(panel.offset - panels.offset[begin]) * k]
            below = front + n * k * n
            for r in range(n):
                for i in range(k):
                    for c in range(r):
                        front[(c * k + i) * n + r] = front[(r * k + i) * n + c]
            times_lower_transposed((n + a) * k, n, root_inverse, front)
            # S
            gemm(False, False, n, k * n, n, 1, root_inverse, n, front, k * n, 0, own, k * n)
            add_inner_products(n, k, n, 1, own, own, &out[0, 0])
            # K in `rest`, and H in place of F_AN
            gemm(False, False, a, k * n, n, 1, root_inverse + n * n, n, own, k * n, 0, rest, k * n)
            for i in range(a * k * n):
                shift = rest[i]
                rest[i] = below[i] - shift
                below[i] -= 0.5 * shift
            ancestor_product(panels, &panel, &inverse[0], rest, k * n, True, own, &block[0], &place[0])
            add_inner_products(a, k, n, 4, rest, own, &out[0, 0])
            update_ancestors(panels, &panel, &values[0], front, &fronts[0], k, panels.first[begin],
                             panels.first[end], &block[0], own, &place[0])


def update(Panels panels, const double[::1] values, Py_ssize_t k, const double[::1] swept, Py_ssize_t begin,
           Py_ssize_t end, double[::1] fronts, Py_ssize_t target_begin, Py_ssize_t target_end):
    """Apply panels `begin` to `end`, held in `swept`, to a range of later ones, held in `fronts`."""
    cdef double[::1] scratch = np.empty(chunk_size(k * (panels.widest + 8)))
    cdef double[::1] flipped = np.empty(k * panels.widest * panels.widest)
    cdef int32_t[::1] place = np.empty(panels.tallest, np.int32)
    cdef Py_ssize_t s
    cdef Panel panel
    with nogil:
        for s in range(begin, end):
            panel = panel_at(panels, s)
            update_ancestors(panels, &panel, &values[0], &swept[(panel.offset - panels.offset[begin]) * k],
                             &fronts[0], k, panels.first[target_begin], panels.first[target_end],
                             &scratch[0], &flipped[0], &place[0])
