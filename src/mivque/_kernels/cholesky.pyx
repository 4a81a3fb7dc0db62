"""Right-looking supernodal Cholesky factorisation.

Each panel in turn, once all its descendants have updated it:

    L_NN L_NN' = F_NN          L_AN = F_AN L_NN^-T          F_AA -= L_AN L_AN'

A finished panel holds the inverse of L_NN above L_AN, so that all later work is multiplication. An
equation that is not `alive` has a zero row and column in that inverse, which deletes it from the system.
"""

from libc.math cimport sqrt
from libc.stdint cimport int32_t, uint8_t

from mivque._kernels.blas cimport (AS_IS, TRANSPOSED, cholesky_lower, gemm, invert_lower, tile_lanes,
                                   times_lower_transposed)
from mivque._kernels.loops cimport scatter_subtract, tiled_update
from mivque._kernels.panels cimport (Panel, Panels, Segment, adjacent, bisect, chunk_rows, chunk_size, find_segment,
                                     panel_at, suits_tiles)

import numpy as np


cdef inline void update_segment(const Segment* segment, const int32_t* places, const double* lower,
                                Py_ssize_t depth, double* target, double* scratch) noexcept nogil:
    """F_RC -= L_RN L_CN', for the rows R and columns C of a segment. `lower` is L_AN from its first row on."""
    cdef Py_ssize_t width = segment.target.width
    cdef Py_ssize_t columns = segment.columns
    cdef Py_ssize_t done = 0
    cdef Py_ssize_t remaining, rows, needed_columns
    if tile_lanes() and suits_tiles(depth, places, segment.height):
        tiled_update(tile_lanes(), target, width, places, segment.height, columns, 1, depth, lower, lower, False,
                     scratch)
        return
    while done < segment.height:
        remaining = segment.height - done
        if adjacent(places, columns) and adjacent(places + done, remaining):
            # The rest lies in one piece, and is updated in place.
            gemm(AS_IS, TRANSPOSED, remaining, columns, depth, -1, lower + done * depth, depth, lower, depth,
                 1, target + places[done] * width + places[0], width)
            return
        rows = min(chunk_rows(columns), remaining)
        needed_columns = min(columns, done + rows)  # the others lie above the diagonal
        gemm(AS_IS, TRANSPOSED, rows, needed_columns, depth, 1, lower + done * depth, depth, lower, depth,
             0, scratch, needed_columns)
        scatter_subtract(target, width, places + done, places, scratch, rows, 1, needed_columns)
        done += rows


cdef void update_ancestors(Panels panels, const Panel* source, double* values, Py_ssize_t low,
                           Py_ssize_t high, double* scratch, int32_t* places) noexcept nogil:
    """F_AA -= L_AN L_AN', in the columns from equation `low` up to `high`."""
    cdef Py_ssize_t width = source.width
    cdef const double* l_an = values + source.offset + width * width
    cdef Py_ssize_t start = bisect(source.rows, 0, source.below, low)
    cdef Segment segment
    while start < source.below and source.rows[start] < high:
        find_segment(panels, source, start, &segment, places)
        update_segment(&segment, places, l_an + start * width, width, values + segment.target.offset, scratch)
        start += segment.columns


cdef inline void isolate(Py_ssize_t order, double* block, Py_ssize_t equation) noexcept nogil:
    """Give an equation the row and column of an identity matrix."""
    cdef Py_ssize_t other
    for other in range(order):
        block[equation * order + other] = 0
        block[other * order + equation] = 0
    block[equation * order + equation] = 1


cdef void cholesky_dropping(Py_ssize_t order, double* block, const double* floor, uint8_t* alive) noexcept nogil:
    """Cholesky that deletes each equation whose pivot does not exceed its floor."""
    cdef Py_ssize_t row, column
    cdef double* line
    cdef double root
    for column in range(order):
        line = block + column * order
        # From the diagonal down, take off what the earlier columns explain.
        gemm(AS_IS, TRANSPOSED, order - column, 1, column, -1, line, order, line, order, 1, line + column, order)
        if alive[column] and line[column] > floor[column]:
            root = sqrt(line[column])
            for row in range(column, order):
                block[row * order + column] /= root
        else:
            alive[column] = False
            isolate(order, block, column)


cdef inline bint factor_panel(const Panel* panel, double* front, uint8_t* alive, const double* floor,
                              double* roots) noexcept nogil:
    """Turn F_NN and F_AN into L_NN^-1 and L_AN. The arrays begin at the panel; `floor` may be NULL."""
    cdef Py_ssize_t width = panel.width
    cdef Py_ssize_t equation

    # L_NN L_NN' = F_NN
    for equation in range(width):
        if not alive[equation]:
            isolate(width, front, equation)
    if floor != NULL:
        cholesky_dropping(width, front, floor, alive)
    elif not cholesky_lower(width, front):
        return False
    for equation in range(width):
        roots[equation] = front[equation * width + equation]

    # L_NN^-1, without the deleted equations
    invert_lower(width, front)
    for equation in range(width):
        if not alive[equation]:
            front[equation * width + equation] = 0

    # L_AN = F_AN L_NN^-T
    times_lower_transposed(panel.below, width, front, front + width * width)
    return True


def eliminate(Panels panels, double[::1] values, uint8_t[::1] alive, const double[::1] floor,
              double[::1] roots, Py_ssize_t begin, Py_ssize_t end):
    """Factor panels `begin` to `end`, updating only those. False at a pivot that is not positive."""
    cdef double[::1] scratch = np.empty(chunk_size(panels.widest))
    cdef int32_t[::1] places = np.empty(panels.tallest, np.int32)
    cdef bint has_floor = floor is not None
    cdef bint is_definite = True
    cdef const double* panel_floor = NULL
    cdef Py_ssize_t number
    cdef Panel panel
    with nogil:
        for number in range(begin, end):
            panel = panel_at(panels, number)
            if has_floor:
                panel_floor = &floor[panel.first]
            if not factor_panel(&panel, &values[panel.offset], &alive[panel.first], panel_floor, &roots[panel.first]):
                is_definite = False
                break
            update_ancestors(panels, &panel, &values[0], 0, panels.first[end], &scratch[0], &places[0])
    return is_definite


def update(Panels panels, double[::1] values, Py_ssize_t begin, Py_ssize_t end, Py_ssize_t target_begin,
           Py_ssize_t target_end):
    """Apply the factored panels `begin` to `end` to a range of later ones."""
    cdef double[::1] scratch = np.empty(chunk_size(panels.widest))
    cdef int32_t[::1] places = np.empty(panels.tallest, np.int32)
    cdef Py_ssize_t number
    cdef Panel panel
    with nogil:
        for number in range(begin, end):
            panel = panel_at(panels, number)
            update_ancestors(panels, &panel, &values[0], panels.first[target_begin], panels.first[target_end],
                             &scratch[0], &places[0])
