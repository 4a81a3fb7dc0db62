"""The matrices of the quadratics in the residuals, one block per pattern of traits."""

from libc.stdint cimport int64_t

import numpy as np


def quadratic_blocks(const double[:, :, ::1] inverses, const int64_t[::1] pattern_class,
                     const int64_t[::1] parameter_class, const int64_t[::1] rows, const int64_t[::1] columns):
    """Patterns x parameters x traits x traits: Henderson's p_i p_i' (eq. 25) and p_i p_j' + p_j p_i' (26).

    p_i is a column of a pattern's block of R^-1, which is zero for the traits that the pattern lacks.
    """
    cdef Py_ssize_t patterns = inverses.shape[0]
    cdef Py_ssize_t traits = inverses.shape[1]
    cdef Py_ssize_t parameters = rows.shape[0]
    cdef double[:, :, :, ::1] out = np.zeros((patterns, parameters, traits, traits))
    cdef Py_ssize_t pattern, parameter, i, j, row, column
    cdef double element
    with nogil:
        for pattern in range(patterns):
            for parameter in range(parameters):
                if parameter_class[parameter] != pattern_class[pattern]:
                    continue
                i = rows[parameter]
                j = columns[parameter]
                for row in range(traits):
                    for column in range(traits):
                        element = inverses[pattern, row, i] * inverses[pattern, column, j]
                        if i != j:
                            element += inverses[pattern, row, j] * inverses[pattern, column, i]
                        out[pattern, parameter, row, column] = element
    return np.asarray(out)
