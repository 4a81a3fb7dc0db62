"""Traces of products without the products: Henderson's eqs. 27 to 29.

Each takes two lists of block-diagonal matrices, as matrices x blocks x rows x columns, and returns
tr(A_i B_j) for every pair.
"""

import numpy as np


def general(const double[:, :, :, :] a, const double[:, :, :, :] b):
    """Eq. 27: the sum of a_rc b_cr."""
    cdef double[:, ::1] out = np.zeros((a.shape[0], b.shape[0]))
    cdef Py_ssize_t i, j, p, r, c
    cdef double total
    with nogil:
        for p in range(a.shape[1]):
            for i in range(a.shape[0]):
                for j in range(b.shape[0]):
                    total = 0
                    for r in range(a.shape[2]):
                        for c in range(a.shape[3]):
                            total += a[i, p, r, c] * b[j, p, c, r]
                    out[i, j] += total
    return np.asarray(out)


def symmetric(const double[:, :, :, :] a, const double[:, :, :, :] b):
    """Eq. 28, where both are symmetric: the diagonal products, and twice those of one triangle."""
    cdef double[:, ::1] out = diagonal(a, np.diagonal(b, axis1=2, axis2=3))
    cdef Py_ssize_t i, j, p, r, c
    cdef double total
    with nogil:
        for p in range(a.shape[1]):
            for i in range(a.shape[0]):
                for j in range(b.shape[0]):
                    total = 0
                    for r in range(a.shape[2]):
                        for c in range(r):
                            total += a[i, p, r, c] * b[j, p, r, c]
                    out[i, j] += 2 * total
    return np.asarray(out)


def diagonal(const double[:, :, :, :] a, const double[:, :, :] b):
    """Eq. 29, where each B_j is diagonal and is given by its diagonal."""
    cdef double[:, ::1] out = np.zeros((a.shape[0], b.shape[0]))
    cdef Py_ssize_t i, j, p, r
    with nogil:
        for p in range(a.shape[1]):
            for i in range(a.shape[0]):
                for j in range(b.shape[0]):
                    for r in range(a.shape[2]):
                        out[i, j] += a[i, p, r, r] * b[j, p, r]
    return np.asarray(out)
