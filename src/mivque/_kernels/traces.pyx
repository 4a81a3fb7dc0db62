"""Traces of products without the products: Henderson's eqs. 27 to 29.

Each takes two lists of block-diagonal matrices, as matrices x blocks x rows x columns, and returns
tr(A_i B_j) for every pair.
"""

import numpy as np


def general(const double[:, :, :, :] a, const double[:, :, :, :] b):
    """Eq. 27: the sum of a_rc b_cr."""
    cdef double[:, ::1] traces = np.zeros((a.shape[0], b.shape[0]))
    cdef Py_ssize_t i, j, block, row, column
    cdef double total
    with nogil:
        for block in range(a.shape[1]):
            for i in range(a.shape[0]):
                for j in range(b.shape[0]):
                    total = 0
                    for row in range(a.shape[2]):
                        for column in range(a.shape[3]):
                            total += a[i, block, row, column] * b[j, block, column, row]
                    traces[i, j] += total
    return np.asarray(traces)


def symmetric(const double[:, :, :, :] a, const double[:, :, :, :] b):
    """Eq. 28, where both are symmetric: the diagonal products, and twice those of one triangle."""
    cdef double[:, ::1] traces = diagonal(a, np.diagonal(b, axis1=2, axis2=3))
    cdef Py_ssize_t i, j, block, row, column
    cdef double triangle
    with nogil:
        for block in range(a.shape[1]):
            for i in range(a.shape[0]):
                for j in range(b.shape[0]):
                    triangle = 0
                    for row in range(a.shape[2]):
                        for column in range(row):
                            triangle += a[i, block, row, column] * b[j, block, row, column]
                    traces[i, j] += 2 * triangle
    return np.asarray(traces)


def diagonal(const double[:, :, :, :] a, const double[:, :, :] b):
    """Eq. 29, where each B_j is diagonal and is given by its diagonal."""
    cdef double[:, ::1] traces = np.zeros((a.shape[0], b.shape[0]))
    cdef Py_ssize_t i, j, block, row
    with nogil:
        for block in range(a.shape[1]):
            for i in range(a.shape[0]):
                for j in range(b.shape[0]):
                    for row in range(a.shape[2]):
                        traces[i, j] += a[i, block, row, row] * b[j, block, row]
    return np.asarray(traces)
