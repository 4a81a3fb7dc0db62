"""The matrices of the quadratics in the residuals, one block per pattern of traits."""

from libc.stdint cimport int64_t

import numpy as np


def quadratic_blocks(const double[:, :, ::1] inverses, const int64_t[::1] pattern_class,
                     const int64_t[::1] parameter_class, const int64_t[::1] rows, const int64_t[::1] columns):
    """Patterns x parameters x traits x traits: Henderson's p_i p_i' (eq. 25) and p_i p_j' + p_j p_i' (26).

    p_i is a column of a pattern's block of R^-1, which is zero for the traits that the pattern lacks.
    """
    cdef Py_ssize_t traits = inverses.shape[1], p, k, a, b, i, j
    cdef double[:, :, :, ::1] out = np.zeros((inverses.shape[0], rows.shape[0], traits, traits))
    with nogil:
        for p in range(inverses.shape[0]):
            for k in range(rows.shape[0]):
                if parameter_class[k] != pattern_class[p]:
                    continue
                i, j = rows[k], columns[k]
                for a in range(traits):
                    for b in range(traits):
                        out[p, k, a, b] = inverses[p, a, i] * inverses[p, b, j]
                        if i != j:
                            out[p, k, a, b] += inverses[p, a, j] * inverses[p, b, i]
    return np.asarray(out)
