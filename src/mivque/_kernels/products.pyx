"""Products with batches of vectors, which are laid out as rows x traits x vectors."""

from libc.stdint cimport int32_t

from mivque._kernels.blas cimport gemm, tiles_in_use
from mivque._kernels.loops cimport block_times, sparse_gather, sparse_spread

import numpy as np


def add_sparse_product(const int32_t[::1] start, const int32_t[::1] index, const double[::1] data,
                       bint transpose, const double[:, :, ::1] x, Py_ssize_t x_first, double[:, :, ::1] out,
                       Py_ssize_t out_first, Py_ssize_t traits):
    """out += M x, or M' x, for M in compressed rows and a run of `traits` adjacent traits."""
    cdef Py_ssize_t m = x.shape[2], rows = start.shape[0] - 1
    if data.shape[0] == 0 or m == 0:
        return
    with nogil:
        if transpose:
            sparse_spread(&start[0], &index[0], &data[0], rows, &x[0, x_first, 0], x.shape[1] * m,
                          &out[0, out_first, 0], out.shape[1] * m, traits * m)
        else:
            sparse_gather(&start[0], &index[0], &data[0], rows, &x[0, x_first, 0], x.shape[1] * m,
                          &out[0, out_first, 0], out.shape[1] * m, traits * m)


def block_product(const double[:, :, ::1] blocks, const int32_t[::1] which, const double[::1] scale,
                  const double[:, :, ::1] x, double[:, :, ::1] out):
    """out[r] = scale[r] blocks[which[r]] x[r]. Without `which` the first block serves all rows."""
    cdef Py_ssize_t r, order = x.shape[1], m = x.shape[2]
    cdef bint shared = which is None, scaled = scale is not None
    cdef const double* block
    cdef double factor
    with nogil:
        for r in range(x.shape[0] if m else 0):
            block, factor = &blocks[0 if shared else which[r], 0, 0], scale[r] if scaled else 1
            if tiles_in_use() and m > 1 and order > 4:
                gemm(False, False, order, m, order, factor, block, order, &x[r, 0, 0], m, 0, &out[r, 0, 0], m)
            else:
                block_times(block, order, factor, &x[r, 0, 0], &out[r, 0, 0], m)


def cross_products(const double[:, :, ::1] x, const double[:, :, ::1] y, const int32_t[::1] which,
                   const double[::1] scale, double[:, :, :, ::1] out):
    """out[which[r], a, b] += scale[r] x[r, a] y[r, b], for each vector of the batch."""
    cdef Py_ssize_t r, a, b, c, group
    cdef bint shared = which is None, scaled = scale is not None
    cdef double factor
    with nogil:
        for r in range(x.shape[0]):
            group, factor = 0 if shared else which[r], scale[r] if scaled else 1
            for a in range(x.shape[1]):
                for b in range(y.shape[1]):
                    for c in range(x.shape[2]):
                        out[group, a, b, c] += factor * x[r, a, c] * y[r, b, c]


def column_products(const double[:, ::1] x, const double[:, ::1] y):
    """The inner product of each column of x with that of y."""
    cdef double[::1] out = np.zeros(x.shape[1])
    cdef Py_ssize_t r, c
    with nogil:
        for r in range(x.shape[0]):
            for c in range(x.shape[1]):
                out[c] += x[r, c] * y[r, c]
    return np.asarray(out)


def combine_columns(double[:, ::1] x, const double[::1] a, const double[:, ::1] y, const double[::1] b):
    """x = a x + b y, with a factor for each column."""
    cdef Py_ssize_t r, c
    with nogil:
        for r in range(x.shape[0]):
            for c in range(x.shape[1]):
                x[r, c] = a[c] * x[r, c] + b[c] * y[r, c]
