"""The selected inverse (Takahashi): Z = C^-1 on the pattern of the factor, and look-ups in it.

Each panel in turn from the root down, once Z_AA is known from its ancestors:

    M = L_AN L_NN^-1          Z_AN = -Z_AA M          Z_NN = L_NN^-T (L_NN^-1 + L_AN' Z_AA M)
"""

from libc.math cimport NAN, isnan
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memcpy

from mivque._kernels.blas cimport AS_IS, TRANSPOSED, gemm
from mivque._kernels.panels cimport Panel, Panels, ancestor_product, bisect, chunk_size, largest_panel, panel_at

import numpy as np


cdef inline void invert_columns(Panels panels, const Panel* panel, const double* values, double* inverse,
                                Py_ssize_t first_column, Py_ssize_t columns, double* multiplier, double* product,
                                double* block, int32_t* places) noexcept nogil:
    """Some columns of one panel of Z. The last four arguments are scratch."""
    cdef Py_ssize_t width = panel.width
    cdef Py_ssize_t below = panel.below
    cdef const double* root_inverse = values + panel.offset
    cdef const double* l_an = root_inverse + width * width
    cdef double* z_nn = inverse + panel.offset + first_column
    cdef double* z_an = z_nn + width * width
    cdef double* bracket = multiplier  # which is spent by then
    cdef Py_ssize_t row, column

    # M = L_AN L_NN^-1, leaving out the rows of L_NN^-1 that are zero in these columns
    gemm(AS_IS, AS_IS, below, columns, width - first_column, 1, l_an + first_column, width,
         root_inverse + first_column * width + first_column, width, 0, multiplier, columns)

    # Z_AN = -Z_AA M
    ancestor_product(panels, panel, inverse, multiplier, columns, False, product, block, places)
    for row in range(below):
        for column in range(columns):
            z_an[row * width + column] = -product[row * columns + column]

    # bracket = L_NN^-1 + L_AN' Z_AA M
    for row in range(width):
        memcpy(bracket + row * columns, root_inverse + row * width + first_column, columns * sizeof(double))
    gemm(TRANSPOSED, AS_IS, width, columns, below, 1, l_an, width, product, columns, 1, bracket, columns)

    # Z_NN = L_NN^-T bracket
    gemm(TRANSPOSED, AS_IS, width, columns, width, 1, root_inverse, width, bracket, columns, 0, z_nn, width)


def invert(Panels panels, const double[::1] values, double[::1] inverse, Py_ssize_t begin, Py_ssize_t end,
           Py_ssize_t part, Py_ssize_t parts):
    """Fill panels `end` - 1 down to `begin`, whose ancestors are done; of each, one part of the columns."""
    cdef double[:, ::1] scratch = np.empty((2, largest_panel(panels, begin, end)))
    cdef double[::1] block = np.empty(chunk_size(panels.widest))
    cdef int32_t[::1] places = np.empty(panels.tallest, np.int32)
    cdef Py_ssize_t number, first_column, end_column
    cdef Panel panel
    with nogil:
        for number in range(end - 1, begin - 1, -1):
            panel = panel_at(panels, number)
            first_column = panel.width * part // parts
            end_column = panel.width * (part + 1) // parts
            if end_column > first_column:
                invert_columns(panels, &panel, &values[0], &inverse[0], first_column, end_column - first_column,
                               &scratch[0, 0], &scratch[1, 0], &block[0], &places[0])


cdef inline double element(Panels panels, const double* inverse, Py_ssize_t i, Py_ssize_t j) noexcept nogil:
    """Z[i, j], or NaN if it lies outside the pattern."""
    cdef Py_ssize_t row = max(i, j)
    cdef Py_ssize_t column = min(i, j)
    cdef Panel panel = panel_at(panels, panels.owner[column])
    cdef Py_ssize_t panel_row = row - panel.first
    cdef Py_ssize_t ancestor_row
    if panel_row >= panel.width:
        ancestor_row = bisect(panel.rows, 0, panel.below, row)
        if ancestor_row == panel.below or panel.rows[ancestor_row] != row:
            return NAN
        panel_row = panel.width + ancestor_row
    return inverse[panel.offset + panel_row * panel.width + column - panel.first]


def bilinear_forms(Panels panels, const double[::1] inverse, const int64_t[::1] start,
                   const int32_t[::1] equation, const double[::1] data, const int64_t[::1] left,
                   const int64_t[::1] right, double[::1] out):
    """out[form] = a' Z b, for rows left[form] and right[form] of a sparse matrix. NaN if Z lacks an element."""
    cdef Py_ssize_t form, i, j
    cdef double total
    with nogil:
        for form in range(out.shape[0]):
            total = 0
            for i in range(start[left[form]], start[left[form] + 1]):
                for j in range(start[right[form]], start[right[form] + 1]):
                    total += data[i] * data[j] * element(panels, &inverse[0], equation[i], equation[j])
                if isnan(total):
                    break
            out[form] = total
