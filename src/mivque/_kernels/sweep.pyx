"""The upward sweep that gives tr(C^-1 D_i C^-1 D_j) for all pairs of k directions.

It is the derivative of the factorisation along every D_i at once. A panel of directions is laid out as
rows x k x N, so that each step is one product for all of them. With L the panel's L_NN:

    S^i = L^-1 F^i_NN L^-T          K^i = F^i_AN L^-T - L_AN S^i          H^i = K^i + L_AN S^i / 2
    F^i_AA -= H^i L_AN' + L_AN H^i'
    trace_ij += <S^i, S^j> + 2 <K^i, Z_AA K^j>
"""

from libc.stdint cimport int32_t
from libc.string cimport memcpy

from mivque._kernels.blas cimport AS_IS, TRANSPOSED, gemm, tile_lanes, times_lower_transposed
from mivque._kernels.loops cimport scatter_subtract, tiled_update
from mivque._kernels.panels cimport (Panel, Panels, Segment, adjacent, ancestor_product, bisect, chunk_rows,
                                     chunk_size, find_segment, largest_panel, panel_at, suits_tiles)

import numpy as np


cdef inline void add_two_sided(Py_ssize_t rows, Py_ssize_t k, Py_ssize_t columns, Py_ssize_t depth, double alpha,
                               const double* h_rows, const double* l_rows, const double* h_columns,
                               const double* l_columns, double beta, double* out) noexcept nogil:
    """out (rows x k x columns) = alpha (H_RN L_CN' + L_RN H_CN') + beta out. H_CN is k x columns x depth."""
    gemm(AS_IS, TRANSPOSED, rows * k, columns, depth, alpha, h_rows, depth, l_columns, depth, beta, out, columns)
    gemm(AS_IS, TRANSPOSED, rows, k * columns, depth, alpha, l_rows, depth, h_columns, depth, 1, out, k * columns)


cdef inline void update_segment(const Segment* segment, const int32_t* places, const double* h,
                                const double* lower, Py_ssize_t k, Py_ssize_t depth, double* target,
                                double* scratch, double* h_columns) noexcept nogil:
    """F^i_RC -= H^i_RN L_CN' + L_RN H^i_CN', for the rows R and columns C of a segment.

    `h` and `lower` are H and L_AN from the segment's first row on. The last two arguments are scratch.
    """
    cdef Py_ssize_t width = segment.target.width
    cdef Py_ssize_t columns = segment.columns
    cdef Py_ssize_t done = 0
    cdef Py_ssize_t rows, column, direction
    if tile_lanes() and suits_tiles(depth, places, segment.height):
        tiled_update(tile_lanes(), target, width, places, segment.height, columns, k, depth, h, lower, True, scratch)
        return

    # H_CN, by direction and then by column
    for column in range(columns):
        for direction in range(k):
            memcpy(h_columns + (direction * columns + column) * depth, h + (column * k + direction) * depth,
                   depth * sizeof(double))

    if columns == width and adjacent(places, segment.height):
        # The segment is the head of the target, and is updated in place.
        add_two_sided(segment.height, k, columns, depth, -1, h, lower, h_columns, lower, 1, target)
        return
    while done < segment.height:
        rows = min(chunk_rows(k * columns), segment.height - done)
        add_two_sided(rows, k, columns, depth, 1, h + done * k * depth, lower + done * depth, h_columns, lower,
                      0, scratch)
        scatter_subtract(target, width, places + done, places, scratch, rows, k, columns)
        done += rows


cdef void update_ancestors(Panels panels, const Panel* source, const double* values, const double* swept,
                           double* fronts, Py_ssize_t k, Py_ssize_t low, Py_ssize_t high, double* scratch,
                           double* h_columns, int32_t* places) noexcept nogil:
    """F^i_AA -= H^i L_AN' + L_AN H^i', in the columns from equation `low` up to `high`.

    `swept` is the source's panel of directions, and `fronts` the panel that starts at equation `low`.
    """
    cdef Py_ssize_t width = source.width
    cdef const double* l_an = values + source.offset + width * width
    cdef const double* h = swept + width * k * width
    cdef Py_ssize_t origin = panels.offset[panels.owner[low]]
    cdef Py_ssize_t start = bisect(source.rows, 0, source.below, low)
    cdef Segment segment
    while start < source.below and source.rows[start] < high:
        find_segment(panels, source, start, &segment, places)
        update_segment(&segment, places, h + start * k * width, l_an + start * width, k, width,
                       fronts + (segment.target.offset - origin) * k, scratch, h_columns)
        start += segment.columns


cdef inline void add_inner_products(Py_ssize_t rows, Py_ssize_t k, Py_ssize_t width, double scale,
                                    const double* left, const double* right, double* traces) noexcept nogil:
    """traces[i, j] += scale <left^i, right^j>, for two blocks of rows x k x width."""
    cdef Py_ssize_t row
    for row in range(rows):
        gemm(AS_IS, TRANSPOSED, k, k, width, scale, left + row * k * width, width, right + row * k * width, width,
             1, traces, k)


cdef inline void mirror_lower_triangles(Py_ssize_t width, Py_ssize_t k, double* f_nn) noexcept nogil:
    cdef Py_ssize_t row, direction, column
    for row in range(width):
        for direction in range(k):
            for column in range(row):
                f_nn[(column * k + direction) * width + row] = f_nn[(row * k + direction) * width + column]


cdef inline void sweep_panel(Panels panels, const Panel* panel, const double* values, const double* inverse,
                             double* front, Py_ssize_t k, double* traces, double* s_nn, double* k_an,
                             double* block, int32_t* places) noexcept nogil:
    """Add one panel's share to the traces, and leave H in place of F_AN. The last four arguments are scratch."""
    cdef Py_ssize_t width = panel.width
    cdef Py_ssize_t below = panel.below
    cdef Py_ssize_t row_length = k * width
    cdef const double* root_inverse = values + panel.offset
    cdef const double* l_an = root_inverse + width * width
    cdef double* f_an = front + width * row_length
    cdef double* half_z_k = s_nn  # which is spent by then
    cdef double l_s
    cdef Py_ssize_t i

    # F = F L^-T
    mirror_lower_triangles(width, k, front)
    times_lower_transposed((width + below) * k, width, root_inverse, front)

    # S = L^-1 F_NN L^-T
    gemm(AS_IS, AS_IS, width, row_length, width, 1, root_inverse, width, front, row_length, 0, s_nn, row_length)

    # trace_ij += <S^i, S^j>
    add_inner_products(width, k, width, 1, s_nn, s_nn, traces)

    # K = F_AN L^-T - L_AN S, and H = F_AN L^-T - L_AN S / 2
    gemm(AS_IS, AS_IS, below, row_length, width, 1, l_an, width, s_nn, row_length, 0, k_an, row_length)
    for i in range(below * row_length):
        l_s = k_an[i]
        k_an[i] = f_an[i] - l_s
        f_an[i] -= 0.5 * l_s

    # trace_ij += 2 <K^i, Z_AA K^j>, which is the symmetric part of 4 <K^i, U K^j> where U + U' = Z_AA
    ancestor_product(panels, panel, inverse, k_an, row_length, True, half_z_k, block, places)
    add_inner_products(below, k, width, 4, k_an, half_z_k, traces)


def eliminate(Panels panels, const double[::1] values, const double[::1] inverse, double[::1] fronts,
              Py_ssize_t begin, Py_ssize_t end, double[:, ::1] out):
    """Sweep panels `begin` to `end`, held in `fronts`, updating only those.

    Their share of the traces is the symmetric part of what is added to `out`.
    """
    cdef Py_ssize_t k = out.shape[0]
    cdef Py_ssize_t widest = 1
    cdef Py_ssize_t number
    for number in range(begin, end):
        widest = max(widest, panels.first[number + 1] - panels.first[number])
    cdef double[:, ::1] scratch = np.empty((2, largest_panel(panels, begin, end) * k))
    cdef double[::1] block = np.empty(max(chunk_size(k * (widest + 8)), chunk_size(panels.widest)))
    cdef int32_t[::1] places = np.empty(panels.tallest, np.int32)
    cdef double* front
    cdef Panel panel
    with nogil:
        for number in range(begin, end):
            panel = panel_at(panels, number)
            front = &fronts[(panel.offset - panels.offset[begin]) * k]
            sweep_panel(panels, &panel, &values[0], &inverse[0], front, k, &out[0, 0], &scratch[0, 0],
                        &scratch[1, 0], &block[0], &places[0])
            update_ancestors(panels, &panel, &values[0], front, &fronts[0], k, panels.first[begin],
                             panels.first[end], &block[0], &scratch[0, 0], &places[0])


def update(Panels panels, const double[::1] values, Py_ssize_t k, const double[::1] swept, Py_ssize_t begin,
           Py_ssize_t end, double[::1] fronts, Py_ssize_t target_begin, Py_ssize_t target_end):
    """Apply panels `begin` to `end`, held in `swept`, to a range of later ones, held in `fronts`."""
    cdef double[::1] scratch = np.empty(chunk_size(k * (panels.widest + 8)))
    cdef double[::1] h_columns = np.empty(k * panels.widest * panels.widest)
    cdef int32_t[::1] places = np.empty(panels.tallest, np.int32)
    cdef const double* source
    cdef Py_ssize_t number
    cdef Panel panel
    with nogil:
        for number in range(begin, end):
            panel = panel_at(panels, number)
            source = &swept[(panel.offset - panels.offset[begin]) * k]
            update_ancestors(panels, &panel, &values[0], source, &fronts[0], k, panels.first[target_begin],
                             panels.first[target_end], &scratch[0], &h_columns[0], &places[0])
