"""Triangular solves with a supernodal factor, on many right-hand sides at once and in place."""

from libc.string cimport memcpy

from mivque._kernels.blas cimport AS_IS, TRANSPOSED, gemm
from mivque._kernels.loops cimport NarrowPanel, backward_narrow, forward_narrow, subtract_rows
from mivque._kernels.panels cimport Panel, Panels, chunk_rows, panel_at

import numpy as np

cdef enum:
    NARROW = 12  # equations of a panel, up to which plain loops beat a product of matrices


cdef void forward_panel(const Panel* panel, const double* values, double* x, Py_ssize_t origin, Py_ssize_t vectors,
                        double* scratch) noexcept nogil:
    cdef const double* root_inverse = values + panel.offset
    if panel.width <= NARROW:
        forward_narrow(NarrowPanel(panel.first, panel.width, panel.below, origin, panel.rows, root_inverse), x, vectors)
        return

    cdef Py_ssize_t width = panel.width
    cdef const double* l_an = root_inverse + width * width
    cdef double* x_n = x + (panel.first - origin) * vectors
    cdef Py_ssize_t done = 0
    cdef Py_ssize_t rows

    # x_N = L_NN^-1 x_N
    memcpy(scratch, x_n, width * vectors * sizeof(double))
    gemm(AS_IS, AS_IS, width, vectors, width, 1, root_inverse, width, scratch, vectors, 0, x_n, vectors)

    # x_A -= L_AN x_N
    while done < panel.below:
        rows = min(chunk_rows(vectors), panel.below - done)
        gemm(AS_IS, AS_IS, rows, vectors, width, 1, l_an + done * width, width, x_n, vectors, 0, scratch, vectors)
        subtract_rows(x, panel.rows + done, origin, scratch, rows, vectors)
        done += rows


cdef void backward_panel(const Panel* panel, const double* values, double* x, Py_ssize_t origin, Py_ssize_t vectors,
                         double* scratch) noexcept nogil:
    cdef const double* root_inverse = values + panel.offset
    if panel.width <= NARROW:
        backward_narrow(
            NarrowPanel(panel.first, panel.width, panel.below, origin, panel.rows, root_inverse), x, vectors)
        return

    cdef Py_ssize_t width = panel.width
    cdef const double* l_an = root_inverse + width * width
    cdef double* x_n = x + (panel.first - origin) * vectors
    cdef Py_ssize_t done = 0
    cdef Py_ssize_t rows, row

    # x_N -= L_AN' x_A
    while done < panel.below:
        rows = min(chunk_rows(vectors), panel.below - done)
        for row in range(rows):
            memcpy(scratch + row * vectors, x + (panel.rows[done + row] - origin) * vectors, vectors * sizeof(double))
        gemm(TRANSPOSED, AS_IS, width, vectors, rows, -1, l_an + done * width, width, scratch, vectors, 1, x_n, vectors)
        done += rows

    # x_N = L_NN^-T x_N
    memcpy(scratch, x_n, width * vectors * sizeof(double))
    gemm(TRANSPOSED, AS_IS, width, vectors, width, 1, root_inverse, width, scratch, vectors, 0, x_n, vectors)


def forward(Panels panels, const double[::1] values, double[:, ::1] x, Py_ssize_t begin, Py_ssize_t end):
    """The share of panels `begin` to `end` in x = L^-1 x."""
    cdef Py_ssize_t vectors = x.shape[1]
    cdef double[::1] scratch = np.empty(scratch_size(panels, vectors))
    cdef Py_ssize_t number
    cdef Panel panel
    with nogil:
        for number in range(begin, end):
            panel = panel_at(panels, number)
            forward_panel(&panel, &values[0], &x[0, 0], 0, vectors, &scratch[0])


def backward(Panels panels, const double[::1] values, double[:, ::1] x, Py_ssize_t begin, Py_ssize_t end):
    """The share of panels `begin` to `end` in x = L^-T x."""
    cdef Py_ssize_t vectors = x.shape[1]
    cdef double[::1] scratch = np.empty(scratch_size(panels, vectors))
    cdef Py_ssize_t number
    cdef Panel panel
    with nogil:
        for number in range(end - 1, begin - 1, -1):
            panel = panel_at(panels, number)
            backward_panel(&panel, &values[0], &x[0, 0], 0, vectors, &scratch[0])
