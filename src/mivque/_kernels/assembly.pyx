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
    int32_t table_code  # twice the table's number, plus one if it lies transposed

ITEM = np.dtype([("coefficient", "f8"), ("row", "i4"), ("column", "i4"), ("table_code", "i4")])

ctypedef struct Layout:  # how an item's table lies in the lower triangle
    Py_ssize_t table
    Py_ssize_t rows, columns  # in the panel
    Py_ssize_t row_step, column_step  # through the table, for a step in the panel


@cython.final
cdef class Items:
    """The items sorted by panel, each at its place in the lower triangle."""

    cdef Panels panels
    cdef Item[::1] items
    cdef int64_t[::1] start  # of each panel's items
    cdef const int32_t[:, ::1] shapes

    def __init__(self, Panels panels, const int32_t[::1] equation_of, const int32_t[::1] a,
                 const int32_t[::1] b, const int32_t[::1] table, const double[::1] coefficient,
                 const int32_t[:, ::1] shapes):
        self.panels = panels
        self.shapes = shapes
        self.items = np.empty(a.shape[0], ITEM)
        self.start = np.zeros(panels.first.shape[0] + 1, np.int64)
        self.sort_by_panel(equation_of, a, b, table, coefficient)
        self.number_rows_within_panels()

    cdef sort_by_panel(self, const int32_t[::1] equation_of, const int32_t[::1] a, const int32_t[::1] b,
                       const int32_t[::1] table, const double[::1] coefficient):
        """A counting sort. start[number + 1] is a panel's cursor, and so ends as the start of the next."""
        cdef Panels panels = self.panels
        cdef int64_t[::1] start = self.start
        cdef Item[::1] items = self.items
        cdef Py_ssize_t i, number, equation_a, equation_b
        cdef bint is_transposed
        cdef Item* item
        with nogil:
            for i in range(a.shape[0]):
                number = panels.owner[min(equation_of[a[i]], equation_of[b[i]])]
                start[number + 2] += 1
            for number in range(2, start.shape[0]):
                start[number] += start[number - 1]
            for i in range(a.shape[0]):
                equation_a = equation_of[a[i]]
                equation_b = equation_of[b[i]]
                is_transposed = equation_a < equation_b
                number = panels.owner[min(equation_a, equation_b)]
                item = &items[start[number + 1]]
                start[number + 1] += 1
                item.row = max(equation_a, equation_b)
                item.column = min(equation_a, equation_b) - panels.first[number]
                item.table_code = 2 * table[i] + (1 if is_transposed else 0)
                item.coefficient = coefficient[i]

    cdef number_rows_within_panels(self):
        """Turn each item's row from an equation into a row of its panel."""
        cdef int32_t[::1] panel_row = np.empty(self.panels.owner.shape[0], np.int32)
        cdef Py_ssize_t i, number, row
        cdef Panel panel
        with nogil:
            for number in range(self.panels.first.shape[0] - 1):
                panel = panel_at(self.panels, number)
                for row in range(panel.width):
                    panel_row[panel.first + row] = row
                for row in range(panel.below):
                    panel_row[panel.rows[row]] = panel.width + row
                for i in range(self.start[number], self.start[number + 1]):
                    self.items[i].row = panel_row[self.items[i].row]

    cdef inline Layout layout_of(self, Item item, Py_ssize_t order) noexcept nogil:
        """For tables that are stored as order x order."""
        cdef bint is_transposed = item.table_code & 1
        cdef Layout layout
        layout.table = item.table_code >> 1
        layout.rows = self.shapes[layout.table, 1 if is_transposed else 0]
        layout.columns = self.shapes[layout.table, 0 if is_transposed else 1]
        layout.row_step = 1 if is_transposed else order
        layout.column_step = order if is_transposed else 1
        return layout

    def assemble(self, const double[:, :, :, ::1] tables, double[::1] out, Py_ssize_t begin, Py_ssize_t end):
        """Write panels `begin` to `end` of k matrices, from tables x k x order x order, to `out`."""
        cdef Py_ssize_t k = tables.shape[1]
        cdef Py_ssize_t order = tables.shape[2]
        cdef Py_ssize_t number, i, matrix, row, column
        cdef double* front
        cdef double* line
        cdef const double* block
        cdef Panel panel
        cdef Item item
        cdef Layout layout
        with nogil:
            for number in range(begin, end):
                panel = panel_at(self.panels, number)
                front = &out[(panel.offset - self.panels.offset[begin]) * k]
                memset(front, 0, (panel.width + panel.below) * k * panel.width * sizeof(double))
                for i in range(self.start[number], self.start[number + 1]):
                    item = self.items[i]
                    layout = self.layout_of(item, order)
                    for row in range(layout.rows):
                        for matrix in range(k):
                            line = front + ((item.row + row) * k + matrix) * panel.width + item.column
                            block = &tables[layout.table, matrix, 0, 0]
                            for column in range(layout.columns):
                                line[column] += (item.coefficient
                                                 * block[row * layout.row_step + column * layout.column_step])
                            if item.row == item.column:  # on the diagonal, T' falls in the same place
                                for column in range(layout.columns):
                                    line[column] += item.coefficient * block[column * order + row]

    def collect(self, const double[::1] values, double[:, :, ::1] out, Py_ssize_t begin, Py_ssize_t end):
        """Add coefficient * Z[a, b] to each item's table in `out`, over panels `begin` to `end` of Z."""
        cdef Py_ssize_t order = out.shape[1]
        cdef Py_ssize_t number, i, row, column
        cdef const double* line
        cdef double* block
        cdef Panel panel
        cdef Item item
        cdef Layout layout
        with nogil:
            for number in range(begin, end):
                panel = panel_at(self.panels, number)
                for i in range(self.start[number], self.start[number + 1]):
                    item = self.items[i]
                    layout = self.layout_of(item, order)
                    block = &out[layout.table, 0, 0]
                    for row in range(layout.rows):
                        line = &values[panel.offset + (item.row + row) * panel.width + item.column]
                        for column in range(layout.columns):
                            block[row * layout.row_step + column * layout.column_step] += (
                                item.coefficient * line[column])
