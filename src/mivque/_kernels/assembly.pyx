"""Assembly of a sum of small blocks into panels, and its adjoint.

An item stands for coefficient * (T at (a, b) + T' at (b, a)), where a and b are nodes and T is one of a
few tables. The items are fixed by the model. The tables change with the covariances.
"""

cimport cython
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memset

from mivque._kernels.panels cimport Panel, Panels, panel_at

import numpy as np

ctypedef packed struct Item:
    double coefficient
    int32_t row, column  # inside the panel
    int32_t table  # twice the table's number, plus one if it lies transposed

ITEM = np.dtype([("coefficient", "f8"), ("row", "i4"), ("column", "i4"), ("table", "i4")])


@cython.final
cdef class Items:
    """The items sorted by panel, each at its place in the lower triangle."""

    cdef Panels panels
    cdef Item[::1] items
    cdef int64_t[::1] start
    cdef const int32_t[:, ::1] shapes

    def __init__(self, Panels panels, const int32_t[::1] equation_of, const int32_t[::1] a,
                 const int32_t[::1] b, const int32_t[::1] table, const double[::1] coefficient,
                 const int32_t[:, ::1] shapes):
        cdef Py_ssize_t count = panels.first.shape[0] - 1, i, s, r, row, column
        cdef int64_t[::1] start = np.zeros(count + 2, np.int64)
        cdef int32_t[::1] local = np.empty(panels.owner.shape[0], np.int32)
        cdef Item[::1] items = np.empty(a.shape[0], ITEM)
        cdef Item* item
        cdef Panel panel
        self.panels, self.items, self.start, self.shapes = panels, items, start, shapes
        with nogil:
            for i in range(a.shape[0]):
                start[panels.owner[min(equation_of[a[i]], equation_of[b[i]])] + 2] += 1
            for s in range(count):
                start[s + 2] += start[s + 1]
            for i in range(a.shape[0]):
                row, column = equation_of[a[i]], equation_of[b[i]]
                s = panels.owner[min(row, column)]
                item = &items[start[s + 1]]
                start[s + 1] += 1
                item.row, item.column = max(row, column), min(row, column) - panels.first[s]
                item.table, item.coefficient = 2 * table[i] + (row < column), coefficient[i]
            for s in range(count):
                panel = panel_at(panels, s)
                for r in range(panel.width):
                    local[panel.first + r] = r
                for r in range(panel.below):
                    local[panel.rows[r]] = panel.width + r
                for i in range(start[s], start[s + 1]):
                    items[i].row = local[items[i].row]

    def assemble(self, const double[:, :, :, ::1] tables, double[::1] out, Py_ssize_t begin, Py_ssize_t end):
        """Write panels `begin` to `end` of k matrices, from tables x k x order x order, to `out`."""
        cdef Py_ssize_t k = tables.shape[1], order = tables.shape[2], s, i, d, r, c, n, t, down, across
        cdef bint flipped
        cdef double* front
        cdef double* line
        cdef const double* block
        cdef Item item
        with nogil:
            for s in range(begin, end):
                n = self.panels.first[s + 1] - self.panels.first[s]
                front = &out[(self.panels.offset[s] - self.panels.offset[begin]) * k]
                memset(front, 0, (self.panels.offset[s + 1] - self.panels.offset[s]) * k * sizeof(double))
                for i in range(self.start[s], self.start[s + 1]):
                    item = self.items[i]
                    t, flipped = item.table >> 1, item.table & 1
                    down, across = 1 if flipped else order, order if flipped else 1
                    for r in range(self.shapes[t, flipped]):
                        for d in range(k):
                            line = front + ((item.row + r) * k + d) * n + item.column
                            block = &tables[t, d, 0, 0]
                            for c in range(self.shapes[t, 1 - flipped]):
                                line[c] += item.coefficient * block[r * down + c * across]
                            if item.row == item.column:
                                for c in range(self.shapes[t, 0]):
                                    line[c] += item.coefficient * block[c * order + r]

    def collect(self, const double[::1] values, double[:, :, ::1] out, Py_ssize_t begin, Py_ssize_t end):
        """Add coefficient * Z[a, b] to each item's table in `out`, over panels `begin` to `end` of Z."""
        cdef Py_ssize_t order = out.shape[1], s, i, r, c, n, t, down, across
        cdef bint flipped
        cdef const double* line
        cdef double* block
        cdef Item item
        with nogil:
            for s in range(begin, end):
                n = self.panels.first[s + 1] - self.panels.first[s]
                for i in range(self.start[s], self.start[s + 1]):
                    item = self.items[i]
                    t, flipped = item.table >> 1, item.table & 1
                    down, across = 1 if flipped else order, order if flipped else 1
                    block = &out[t, 0, 0]
                    for r in range(self.shapes[t, flipped]):
                        line = &values[self.panels.offset[s] + (item.row + r) * n + item.column]
                        for c in range(self.shapes[t, 1 - flipped]):
                            block[r * down + c * across] += item.coefficient * line[c]
