cimport cython
from libc.stdint cimport int32_t, int64_t


cdef enum:
    CHUNK = 49152  # doubles of an update formed at a time, so that it is scattered from cache
    CHUNK_ROWS = 96  # but never so few rows that the product runs slowly
    TILE_DEPTH = 160  # the widest panel whose updates are made by tiles


ctypedef struct Panel:
    Py_ssize_t first  # its first equation
    Py_ssize_t width  # its own equations, N
    Py_ssize_t below  # its ancestor equations, A
    const int32_t* rows  # the ancestor equations, ascending
    int64_t offset  # of its (N + A) x N row-major values


ctypedef struct Segment:
    Panel target  # the ancestor that the segment fits inside
    Py_ssize_t start  # its first row among the source's ancestor rows
    Py_ssize_t height  # the source's ancestor rows from `start` on
    Py_ssize_t columns  # how many of those are the target's own equations


@cython.final
cdef class Panels:
    cdef const int32_t[::1] first  # each panel's first equation, and the end of the last
    cdef const int32_t[::1] owner  # each equation's panel
    cdef const int32_t[::1] rows  # the ancestor equations of all the panels, end to end
    cdef const int64_t[::1] row_start  # where each panel's begin in `rows`
    cdef const int64_t[::1] offset  # where each panel's values begin
    cdef Py_ssize_t widest  # the largest N
    cdef Py_ssize_t tallest  # the largest A


cdef inline Panel panel_at(Panels panels, Py_ssize_t number) noexcept nogil:
    cdef Panel panel
    panel.first = panels.first[number]
    panel.width = panels.first[number + 1] - panel.first
    panel.below = panels.row_start[number + 1] - panels.row_start[number]
    panel.rows = &panels.rows[0] + panels.row_start[number]
    panel.offset = panels.offset[number]
    return panel


cdef inline Py_ssize_t largest_panel(Panels panels, Py_ssize_t begin, Py_ssize_t end) noexcept nogil:
    """The most values in one of the panels `begin` to `end`, and at least 1."""
    cdef Py_ssize_t number
    cdef Py_ssize_t largest = 1
    for number in range(begin, end):
        largest = max(largest, panels.offset[number + 1] - panels.offset[number])
    return largest


cdef inline Py_ssize_t bisect(const int32_t* values, Py_ssize_t low, Py_ssize_t high,
                              Py_ssize_t wanted) noexcept nogil:
    """The first place in [low, high) whose value is at least `wanted`."""
    cdef Py_ssize_t middle
    while low < high:
        middle = (low + high) >> 1
        if values[middle] < wanted:
            low = middle + 1
        else:
            high = middle
    return low


cdef inline Py_ssize_t chunk_rows(Py_ssize_t row_length) noexcept nogil:
    """How many rows of this length to form at a time."""
    return max(<Py_ssize_t>CHUNK_ROWS, CHUNK // row_length)


cdef inline Py_ssize_t chunk_size(Py_ssize_t longest_row) noexcept nogil:
    """Room for a chunk of rows up to this length, or for the packed operands of tiles."""
    cdef Py_ssize_t most_rows = max(<Py_ssize_t>CHUNK_ROWS, 2 * TILE_DEPTH)
    return max(<Py_ssize_t>CHUNK, most_rows * (longest_row + 8))


cdef inline bint adjacent(const int32_t* places, Py_ssize_t count) noexcept nogil:
    """Whether ascending places leave no gap."""
    return places[count - 1] - places[0] == count - 1


cdef inline bint suits_tiles(Py_ssize_t depth, const int32_t* places, Py_ssize_t count) noexcept nogil:
    """A deep update, or a fairly deep one that needs no scattering, is better left to BLAS."""
    return depth <= (TILE_DEPTH // 2 if adjacent(places, count) else TILE_DEPTH)


cdef void find_segment(Panels panels, const Panel* source, Py_ssize_t start, Segment* segment,
                       int32_t* places) noexcept nogil
cdef void ancestor_product(Panels panels, const Panel* source, const double* inverse, const double* x,
                           Py_ssize_t vectors, bint half, double* out, double* block,
                           int32_t* places) noexcept nogil
