"""Products with batches of vectors, which are laid out as rows x traits x vectors."""

from libc.stdint cimport int32_t

from mivque._kernels.blas cimport AS_IS, gemm, tiles_in_use
from mivque._kernels.loops cimport block_times, sparse_gather, sparse_spread

import numpy as np

cdef enum:
    SMALL_BLOCK = 4  # traits up to which plain loops beat tiles


def add_sparse_product(const int32_t[::1] start, const int32_t[::1] index, const double[::1] data,
                       bint transpose, const double[:, :, ::1] x, Py_ssize_t x_first, double[:, :, ::1] out,
                       Py_ssize_t out_first, Py_ssize_t traits):
    """out += M x, or M' x, for M in compressed rows and a run of `traits` adjacent traits."""
    cdef Py_ssize_t rows = start.shape[0] - 1
    cdef Py_ssize_t vectors = x.shape[2]
    cdef Py_ssize_t x_step = x.shape[1] * vectors
    cdef Py_ssize_t out_step = out.shape[1] * vectors
    if data.shape[0] == 0 or vectors == 0:
        return
    with nogil:
        if transpose:
            sparse_spread(&start[0], &index[0], &data[0], rows, &x[0, x_first, 0], x_step,
                          &out[0, out_first, 0], out_step, traits * vectors)
        else:
            sparse_gather(&start[0], &index[0], &data[0], rows, &x[0, x_first, 0], x_step,
                          &out[0, out_first, 0], out_step, traits * vectors)


def block_product(const double[:, :, ::1] blocks, const int32_t[::1] which, const double[::1] scale,
                  const double[:, :, ::1] x, double[:, :, ::1] out):
    """out[row] = scale[row] blocks[which[row]] x[row]. Without `which` the first block serves all rows."""
    cdef Py_ssize_t traits = x.shape[1]
    cdef Py_ssize_t vectors = x.shape[2]
    cdef bint has_one_block = which is None
    cdef bint is_scaled = scale is not None
    cdef bint by_tiles = tiles_in_use() and vectors > 1 and traits > SMALL_BLOCK
    cdef Py_ssize_t row
    cdef const double* block
    cdef double factor
    if vectors == 0:
        return
    with nogil:
        for row in range(x.shape[0]):
            block = &blocks[0 if has_one_block else which[row], 0, 0]
            factor = scale[row] if is_scaled else 1
            if by_tiles:
                gemm(AS_IS, AS_IS, traits, vectors, traits, factor, block, traits, &x[row, 0, 0], vectors,
                     0, &out[row, 0, 0], vectors)
            else:
                block_times(block, traits, factor, &x[row, 0, 0], &out[row, 0, 0], vectors)


def cross_products(const double[:, :, ::1] x, const double[:, :, ::1] y, const int32_t[::1] which,
                   const double[::1] scale, double[:, :, :, ::1] out):
    """out[which[row], x_trait, y_trait] += scale[row] x[row, x_trait] y[row, y_trait], for each vector."""
    cdef bint has_one_group = which is None
    cdef bint is_scaled = scale is not None
    cdef Py_ssize_t row, group, x_trait, y_trait, vector
    cdef double factor
    with nogil:
        for row in range(x.shape[0]):
            group = 0 if has_one_group else which[row]
            factor = scale[row] if is_scaled else 1
            for x_trait in range(x.shape[1]):
                for y_trait in range(y.shape[1]):
                    for vector in range(x.shape[2]):
                        out[group, x_trait, y_trait, vector] += (
                            factor * x[row, x_trait, vector] * y[row, y_trait, vector])


def column_products(const double[:, ::1] x, const double[:, ::1] y):
    """The inner product of each column of x with that of y."""
    cdef double[::1] out = np.zeros(x.shape[1])
    cdef Py_ssize_t row, column
    with nogil:
        for row in range(x.shape[0]):
            for column in range(x.shape[1]):
                out[column] += x[row, column] * y[row, column]
    return np.asarray(out)


def combine_columns(double[:, ::1] x, const double[::1] a, const double[:, ::1] y, const double[::1] b):
    """x = a x + b y, with a factor for each column."""
    cdef Py_ssize_t row, column
    with nogil:
        for row in range(x.shape[0]):
            for column in range(x.shape[1]):
                x[row, column] = a[column] * x[row, column] + b[column] * y[row, column]
