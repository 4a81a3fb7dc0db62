"""Triangular solves with a supernodal factor, on many right-hand sides at once and in place."""

from libc.string cimport memcpy

from mivque._kernels.blas cimport gemm
from mivque._kernels.loops cimport subtract_rows
from mivque._kernels.panels cimport Panel, Panels, chunk_rows, chunk_size, panel_at

import numpy as np


def forward(Panels panels, const double[::1] values, double[:, ::1] x, Py_ssize_t begin, Py_ssize_t end):
    """The share of panels `begin` to `end` in x = L^-1 x."""
    cdef Py_ssize_t m = x.shape[1], s, n, done, rows
    cdef double[::1] scratch = np.empty(max(chunk_size(m), panels.widest * m))
    cdef double* work = &scratch[0]
    cdef double* own
    cdef const double* front
    cdef Panel panel
    with nogil:
        for s in range(begin, end):
            panel = panel_at(panels, s)
            n, front, own = panel.width, &values[panel.offset], &x[panel.first, 0]
            memcpy(work, own, n * m * sizeof(double))
            gemm(False, False, n, m, n, 1, front, n, work, m, 0, own, m)
            done = 0
            while done < panel.below:
                rows = min(chunk_rows(m), panel.below - done)
                gemm(False, False, rows, m, n, 1, front + (n + done) * n, n, own, m, 0, work, m)
                subtract_rows(&x[0, 0], panel.rows + done, work, rows, m)
                done += rows


def backward(Panels panels, const double[::1] values, double[:, ::1] x, Py_ssize_t begin, Py_ssize_t end):
    """The share of panels `begin` to `end` in x = L^-T x."""
    cdef Py_ssize_t m = x.shape[1], s, n, done, rows, r
    cdef double[::1] scratch = np.empty(max(chunk_size(m), panels.widest * m))
    cdef double* work = &scratch[0]
    cdef double* own
    cdef const double* front
    cdef Panel panel
    with nogil:
        for s in range(end - 1, begin - 1, -1):
            panel = panel_at(panels, s)
            n, front, own = panel.width, &values[panel.offset], &x[panel.first, 0]
            done = 0
            while done < panel.below:
                rows = min(chunk_rows(m), panel.below - done)
                for r in range(rows):
                    memcpy(work + r * m, &x[panel.rows[done + r], 0], m * sizeof(double))
                gemm(True, False, n, m, rows, -1, front + (n + done) * n, n, work, m, 1, own, m)
                done += rows
            memcpy(work, own, n * m * sizeof(double))
            gemm(True, False, n, m, n, 1, front, n, work, m, 0, own, m)
