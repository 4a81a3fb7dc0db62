"""The selected inverse (Takahashi): Z = C^-1 on the pattern of the factor, and look-ups in it."""

from libc.math cimport NAN
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memcpy

from mivque._kernels.blas cimport gemm
from mivque._kernels.panels cimport Panel, Panels, ancestor_product, bisect, chunk_size, panel_at

import numpy as np


def invert(Panels panels, const double[::1] values, double[::1] inverse, Py_ssize_t begin, Py_ssize_t end,
           Py_ssize_t part, Py_ssize_t parts):
    """Fill panels `end` - 1 down to `begin`, whose ancestors are done; of each, one part of the columns."""
    cdef Py_ssize_t size = 1, s, n, a, low, m, r, c
    for s in range(begin, end):
        size = max(size, panels.offset[s + 1] - panels.offset[s])
    cdef double[:, ::1] scratch = np.empty((2, size))
    cdef double[::1] block = np.empty(chunk_size(panels.widest))
    cdef int32_t[::1] place = np.empty(panels.tallest, np.int32)
    cdef double* multiplier = &scratch[0, 0]
    cdef double* product = &scratch[1, 0]
    cdef double* out
    cdef const double* root_inverse
    cdef const double* lower
    cdef Panel panel
    with nogil:
        for s in range(end - 1, begin - 1, -1):
            panel = panel_at(panels, s)
            n, a = panel.width, panel.below
            low = n * part // parts
            m = n * (part + 1) // parts - low
            if m == 0:
                continue
            root_inverse = &values[panel.offset]
            lower, out = root_inverse + n * n, &inverse[panel.offset] + low
            # M = L_AN L_NN^-1, and Z_AN = -Z_AA M
            gemm(False, False, a, m, n - low, 1, lower + low, n, root_inverse + low * n + low, n, 0,
                 multiplier, m)
            ancestor_product(panels, &panel, &inverse[0], multiplier, m, False, product, &block[0], &place[0])
            for r in range(a):
                for c in range(m):
                    out[(n + r) * n + c] = -product[r * m + c]
            # Z_NN = L_NN^-T (L_NN^-1 + L_AN' Z_AA M)
            for r in range(n):
                memcpy(multiplier + r * m, root_inverse + r * n + low, m * sizeof(double))
            gemm(True, False, n, m, a, 1, lower, n, product, m, 1, multiplier, m)
            gemm(True, False, n, m, n, 1, root_inverse, n, multiplier, m, 0, out, n)


cdef inline double element(Panels panels, const double* inverse, Py_ssize_t i, Py_ssize_t j) noexcept nogil:
    cdef Py_ssize_t row = max(i, j), column = min(i, j), at
    cdef Panel panel = panel_at(panels, panels.owner[column])
    at = row - panel.first
    if at >= panel.width:
        at = bisect(panel.rows, 0, panel.below, row)
        if at == panel.below or panel.rows[at] != row:
            return NAN
        at += panel.width
    return inverse[panel.offset + at * panel.width + column - panel.first]


def bilinear_forms(Panels panels, const double[::1] inverse, const int64_t[::1] start,
                   const int32_t[::1] equation, const double[::1] data, const int64_t[::1] left,
                   const int64_t[::1] right, double[::1] out):
    """out[f] = a' Z b, for rows left[f] and right[f] of a sparse matrix. NaN if Z lacks an element."""
    cdef Py_ssize_t f, i, j
    cdef double total
    with nogil:
        for f in range(out.shape[0]):
            total = 0
            for i in range(start[left[f]], start[left[f] + 1]):
                for j in range(start[right[f]], start[right[f] + 1]):
                    total += data[i] * data[j] * element(panels, &inverse[0], equation[i], equation[j])
                if total != total:
                    break
            out[f] = total
