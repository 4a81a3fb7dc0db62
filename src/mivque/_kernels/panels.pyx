"""The shape of a supernodal factor, which every numeric kernel walks.

A panel holds N consecutive columns, and the N + A rows in which they are not zero: its own, and those of
its ancestors in the elimination tree. So a panel of a matrix F is the block F_NN above the block F_AN.

The rows of a panel that are the columns of one ancestor, with all the rows after them, form a segment. A
segment always fits inside that ancestor's panel, so updates are added to it and inverse elements read
from it.
"""

cimport cython
from libc.stdint cimport int32_t
from libc.string cimport memset

from mivque._kernels.blas cimport AS_IS, TRANSPOSED, gemm, tile_lanes
from mivque._kernels.loops cimport MOST_LANES, PREFETCH, tiled_gather

import numpy as np

cdef enum:
    GATHERED_ROWS = 48  # so few that the product finds them in the first-level cache
    SMALL_FRONT = 48  # ancestor rows up to which one product beats one for each segment
    ROWS_AHEAD = 4  # how early a row is fetched from memory


@cython.final
cdef class Panels:
    def __init__(self, first, row_start, rows, offset):
        widths = np.diff(first)
        self.first = first
        self.owner = np.repeat(np.arange(len(widths), dtype=np.int32), widths)
        self.rows = rows if len(rows) else np.zeros(1, np.int32)  # so that it has an address
        self.row_start = row_start
        self.offset = offset
        self.widest = widths.max(initial=1)
        self.tallest = np.diff(row_start).max(initial=1)


cdef inline Py_ssize_t gallop(const int32_t* values, Py_ssize_t low, Py_ssize_t high,
                              Py_ssize_t wanted) noexcept nogil:
    """`bisect`, for a value that is likely to lie soon after `low`."""
    cdef Py_ssize_t stride = 4
    while low + stride < high and values[low + stride] < wanted:
        low += stride
        stride *= 4
    return bisect(values, low, min(low + stride, high), wanted)


cdef void find_segment(Panels panels, const Panel* source, Py_ssize_t start, Segment* segment,
                       int32_t* places) noexcept nogil:
    """The segment that begins at the source's ancestor row `start`. `places` gets the target's row for each."""
    cdef const int32_t* equations = source.rows + start
    cdef Panel target = panel_at(panels, panels.owner[equations[0]])
    cdef Py_ssize_t height = source.below - start
    cdef Py_ssize_t columns = 0
    cdef Py_ssize_t target_row = 0
    cdef Py_ssize_t row

    # The rows that fall among the target's own equations
    while columns < height and equations[columns] < target.first + target.width:
        places[columns] = equations[columns] - target.first
        columns += 1
    segment[0] = Segment(target=target, start=start, height=height, columns=columns)

    # The rows that fall among its ancestors'
    if columns < height and adjacent(target.rows, target.below):
        for row in range(columns, height):
            places[row] = target.width + equations[row] - target.rows[0]
        return
    for row in range(columns, height):
        if target.rows[target_row] != equations[row]:
            target_row = gallop(target.rows, target_row, target.below, equations[row])
        places[row] = target.width + target_row
        target_row += 1


cdef inline void gather(const double* values, Py_ssize_t width, const int32_t* row_at, Py_ssize_t rows,
                        const int32_t* column_at, Py_ssize_t columns, double* out,
                        Py_ssize_t out_step) noexcept nogil:
    """out[row, column] = values[row_at[row], column_at[column]]."""
    cdef Py_ssize_t row, column
    cdef const double* line
    for row in range(rows):
        line = values + row_at[row] * width
        if row + ROWS_AHEAD < rows:
            for column in range(0, columns, 3):
                PREFETCH(values + row_at[row + ROWS_AHEAD] * width + column_at[column])
        for column in range(columns):
            out[row * out_step + column] = line[column_at[column]]


cdef inline void gather_whole_block(Panels panels, const Panel* source, const double* inverse, double* block,
                                    int32_t* places) noexcept nogil:
    """block (A x A) = Z_AA."""
    cdef Py_ssize_t order = source.below
    cdef Py_ssize_t start = 0
    cdef Py_ssize_t row, column
    cdef Segment segment
    while start < order:
        find_segment(panels, source, start, &segment, places)
        gather(inverse + segment.target.offset, segment.target.width, places, segment.height, places,
               segment.columns, block + start * order + start, order)
        start += segment.columns
    for row in range(order):
        for column in range(row):
            block[column * order + row] = block[row * order + column]


cdef inline void add_segment_product(const Segment* segment, const int32_t* places, const double* inverse,
                                     const double* x, Py_ssize_t vectors, bint half, double* out,
                                     double* block) noexcept nogil:
    """One segment's share of Z_AA x, a few of its rows R at a time. x and out begin at its columns C."""
    cdef const double* values = inverse + segment.target.offset
    cdef Py_ssize_t width = segment.target.width
    cdef Py_ssize_t columns = segment.columns
    cdef Py_ssize_t done = 0
    cdef Py_ssize_t remaining, rows, z_step
    cdef const double* z_rc
    cdef bint on_diagonal
    while done < segment.height:
        remaining = segment.height - done
        on_diagonal = done < columns
        rows = min(chunk_rows(columns), columns - done if on_diagonal else remaining)

        # Z_RC: in place if it lies in one piece, and otherwise gathered
        if adjacent(places, columns) and adjacent(places + done, remaining):
            if not on_diagonal:
                rows = remaining
            z_rc = values + places[done] * width + places[0]
            z_step = width
        else:
            z_rc = block
            if tile_lanes():
                rows = min(rows, GATHERED_ROWS)
                z_step = columns + MOST_LANES
                tiled_gather(tile_lanes(), values, width, places + done, rows, remaining, places, columns, block,
                             z_step)
            else:
                z_step = columns
                gather(values, width, places + done, rows, places, columns, block, z_step)

        # out_C += Z_RC' x_R
        gemm(TRANSPOSED, AS_IS, columns, vectors, rows, 0.5 if half and on_diagonal else 1, z_rc, z_step,
             x + done * vectors, vectors, 1, out, vectors)
        if not (on_diagonal or half):
            # out_R += Z_RC x_C
            gemm(AS_IS, AS_IS, rows, vectors, columns, 1, z_rc, z_step, x, vectors, 1, out + done * vectors, vectors)
        done += rows


cdef void ancestor_product(Panels panels, const Panel* source, const double* inverse, const double* x,
                           Py_ssize_t vectors, bint half, double* out, double* block,
                           int32_t* places) noexcept nogil:
    """out (A x vectors) = Z_AA x, with Z the selected inverse. `block` and `places` are scratch.

    With `half`, Z_AA is replaced by a matrix U such that U + U' = Z_AA, which is all a quadratic form needs.
    """
    cdef Py_ssize_t order = source.below
    cdef Py_ssize_t start = 0
    cdef Segment segment
    if order <= SMALL_FRONT:
        gather_whole_block(panels, source, inverse, block, places)
        gemm(AS_IS, AS_IS, order, vectors, order, 0.5 if half else 1, block, order, x, vectors, 0, out, vectors)
        return
    memset(out, 0, order * vectors * sizeof(double))
    while start < order:
        find_segment(panels, source, start, &segment, places)
        add_segment_product(&segment, places, inverse, x + start * vectors, vectors, half, out + start * vectors, block)
        start += segment.columns
