from libc.stdint cimport int64_t


cdef enum:  # how gemm takes an operand
    AS_IS = 0
    TRANSPOSED = 1


cdef int tile_lanes() noexcept nogil
cdef void gemm(bint transpose_a, bint transpose_b, int64_t m, int64_t n, int64_t k, double alpha,
               const double* a, int64_t lda, const double* b, int64_t ldb, double beta,
               double* c, int64_t ldc) noexcept nogil
cdef void times_lower_transposed(int64_t rows, int64_t order, const double* lower, double* b) noexcept nogil
cdef bint cholesky_lower(int64_t order, double* a) noexcept nogil
cdef void invert_lower(int64_t order, double* a) noexcept nogil
