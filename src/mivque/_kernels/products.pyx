"""Products with batches of vectors, which are laid out as rows x traits x vectors."""

from libc.stdint cimport int32_t
from libc.string cimport memcpy

from mivque._kernels.blas cimport AS_IS, gemm
from mivque._kernels.loops cimport SMALL_ORDER, small_block_products, sparse_gather, sparse_spread

import numpy as np


def add_sparse_product(const int32_t[::1] start, const int32_t[::1] index, const double[::1] data,
                       bint transpose, const double[:, :, ::1] x, Py_ssize_t x_first, double[:, :, ::1] out,
                       Py_ssize_t out_first, Py_ssize_t traits, Py_ssize_t low, Py_ssize_t high):
    """out += M x, or M' x, for M in compressed rows, a run of adjacent traits and the rows `low` to `high` of out."""
    cdef Py_ssize_t vectors = x.shape[2]
    cdef Py_ssize_t x_step = x.shape[1] * vectors
    cdef Py_ssize_t out_step = out.shape[1] * vectors
    if data.shape[0] == 0 or vectors == 0 or low == high:
        return
    with nogil:
        if transpose:
            sparse_spread(&start[0], &index[0], &data[0], start.shape[0] - 1, &x[0, x_first, 0], x_step,
                          &out[0, out_first, 0], out_step, traits * vectors, low, high)
        else:
            sparse_gather(&start[low], &index[0], &data[0], high - low, &x[0, x_first, 0], x_step,
                          &out[low, out_first, 0], out_step, traits * vectors)


def block_product(const double[:, :, ::1] blocks, const int32_t[::1] which, const double[::1] scale,
                  const double[:, :, ::1] x, double[:, :, ::1] out, Py_ssize_t low, Py_ssize_t high):
    """out[row] = scale[row] blocks[which[row]] x[row], for the rows `low` to `high`. out may be x."""
    cdef Py_ssize_t traits = x.shape[1]
    cdef Py_ssize_t vectors = x.shape[2]
    if vectors == 0 or low == high:
        return
    cdef const int32_t* chosen = NULL
    cdef const double* factors = NULL
    if which is not None:
        chosen = &which[low]
    if scale is not None:
        factors = &scale[low]
    cdef double[:, ::1] copy = np.empty((traits, vectors))
    cdef Py_ssize_t row
    with nogil:
        if traits <= SMALL_ORDER:
            small_block_products(&blocks[0, 0, 0], chosen, factors, high - low, traits, &x[low, 0, 0],
                                 &out[low, 0, 0], vectors)
        else:
            for row in range(high - low):
                memcpy(&copy[0, 0], &x[low + row, 0, 0], traits * vectors * sizeof(double))
                gemm(AS_IS, AS_IS, traits, vectors, traits, factors[row] if factors else 1,
                     &blocks[chosen[row] if chosen else 0, 0, 0], traits, &copy[0, 0], vectors,
                     0, &out[low + row, 0, 0], vectors)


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
