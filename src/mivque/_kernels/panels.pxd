cimport cython
from libc.stdint cimport int32_t, int64_t


cdef enum:
    CHUNK = 49152  # doubles of an update formed at a time, so that it is scattered from cache
    CHUNK_ROWS = 96  # but never so few rows that the product runs slowly
    TILE_DEPTH = 160


ctypedef struct Panel:
    Py_ssize_t first  # its first equation
    Py_ssize_t width  # own equations, N
    Py_ssize_t below  # ancestor equations, A
    const int32_t* rows  # the ancestor equations, ascending
    int64_t offset  # of its (N + A) x N row-major values


@cython.final
cdef class Panels:
    cdef const int32_t[::1] first, rows, owner
    cdef const int64_t[::1] row_start, offset
    cdef Py_ssize_t widest, tallest


cdef inline Panel panel_at(Panels panels, Py_ssize_t s) noexcept nogil:
    cdef Panel panel
    panel.first = panels.first[s]
    panel.width = panels.first[s + 1] - panel.first
    panel.below = panels.row_start[s + 1] - panels.row_start[s]
    panel.rows = &panels.rows[0] + panels.row_start[s]
    panel.offset = panels.offset[s]
    return panel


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


cdef inline Py_ssize_t chunk_rows(Py_ssize_t line) noexcept nogil:
    return max(<Py_ssize_t>CHUNK_ROWS, CHUNK // line)


cdef inline Py_ssize_t chunk_size(Py_ssize_t longest_line) noexcept nogil:
    return max(<Py_ssize_t>CHUNK, max(<Py_ssize_t>CHUNK_ROWS, 2 * TILE_DEPTH) * (longest_line + 8))


cdef inline bint adjacent(const int32_t* place, Py_ssize_t count) noexcept nogil:
    return place[count - 1] - place[0] == count - 1


cdef inline bint suits_tiles(Py_ssize_t depth, const int32_t* place, Py_ssize_t count) noexcept nogil:
    """A deep update, or a fairly deep one that needs no scattering, is better left to BLAS."""
    return depth <= (TILE_DEPTH // 2 if adjacent(place, count) else TILE_DEPTH)


cdef Py_ssize_t locate(const Panel* source, Py_ssize_t start, const Panel* target,
                       int32_t* place) noexcept nogil
cdef void ancestor_product(Panels panels, const Panel* source, const double* inverse, const double* x,
                           Py_ssize_t m, bint half, double* out, double* block, int32_t* place) noexcept nogil
