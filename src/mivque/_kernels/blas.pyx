"""Row-major wrappers of SciPy's BLAS and LAPACK, with plain loops for tiny operands.

SciPy's integers are 32 or 64 bits wide, by version and build. On a little-endian processor a pointer
to a small 64-bit integer is valid for both, so the routines are looked up at import, untyped, and one
wheel serves every SciPy.
"""

from cpython.pycapsule cimport PyCapsule_GetName, PyCapsule_GetPointer
from libc.math cimport sqrt
from libc.stdint cimport int64_t

from mivque._kernels.loops cimport TILE_COLUMNS, Operand, has_tiles, tiled_product

from scipy.linalg import cython_blas, cython_lapack

ctypedef const char* flag
ctypedef int64_t* size
ctypedef void (*gemm_t)(flag, flag, size, size, size, double*, const double*, size, const double*, size,
                        double*, double*, size) noexcept nogil
ctypedef void (*trmm_t)(flag, flag, flag, flag, size, size, double*, const double*, size, double*,
                        size) noexcept nogil
ctypedef void (*potrf_t)(flag, size, double*, size, size) noexcept nogil
ctypedef void (*trtri_t)(flag, flag, size, double*, size, size) noexcept nogil

cdef enum:
    TINY_PRODUCT = 100  # multiplications below which a call costs more than it saves
    TINY_TRIANGLE = 16
    SKINNY = 64  # a dimension below which tiles beat BLAS
    IN_CACHE = 65536  # numbers in B, which tiles read again for every few rows of A
    SMALL_TRANSPOSE = 4096


cdef void* routine(module, name) except NULL:
    capsule = module.__pyx_capi__[name]
    return PyCapsule_GetPointer(capsule, PyCapsule_GetName(capsule))


cdef gemm_t dgemm = <gemm_t>routine(cython_blas, "dgemm")
cdef trmm_t dtrmm = <trmm_t>routine(cython_blas, "dtrmm")
cdef potrf_t dpotrf = <potrf_t>routine(cython_lapack, "dpotrf")
cdef trtri_t dtrtri = <trtri_t>routine(cython_lapack, "dtrtri")


cdef bint tiled = has_tiles()


def use_tiles(bint wanted):
    """Switch the tiles of tiles.h, so that tests can run the portable path on any processor."""
    global tiled
    tiled = wanted and has_tiles()


cdef bint tiles_in_use() noexcept nogil:
    return tiled


cdef void tiled_with_transpose(int64_t m, int64_t n, int64_t k, double alpha, Operand a, const double* b,
                               int64_t ldb, double beta, double* c, int64_t ldc) noexcept nogil:
    cdef double flipped[SMALL_TRANSPOSE]
    cdef int64_t j, p
    for j in range(n):
        for p in range(k):
            flipped[p * n + j] = b[j * ldb + p]
    tiled_product(m, n, k, alpha, a, flipped, n, beta, c, ldc)


cdef void gemm(bint transpose_a, bint transpose_b, int64_t m, int64_t n, int64_t k, double alpha,
               const double* a, int64_t lda, const double* b, int64_t ldb, double beta,
               double* c, int64_t ldc) noexcept nogil:
    """C (m x n) = alpha op(A) op(B) + beta C. With beta 0, C is never read."""
    cdef int64_t i, j, p
    cdef int64_t a_row = 1 if transpose_a else lda, a_inner = lda if transpose_a else 1
    cdef int64_t b_inner = 1 if transpose_b else ldb, b_column = ldb if transpose_b else 1
    cdef double total
    cdef Operand left = Operand(a, a_row, a_inner)
    if tiled and n > 1 and not transpose_b and min(m, n, k) < SKINNY and (k * n <= IN_CACHE or m <= 8):
        tiled_product(m, n, k, alpha, left, b, ldb, beta, c, ldc)
        return
    if tiled and transpose_b and k * n <= SMALL_TRANSPOSE and m > 8:
        tiled_with_transpose(m, n, k, alpha, left, b, ldb, beta, c, ldc)
        return
    if m * n * k > TINY_PRODUCT:
        dgemm(<flag>"T" if transpose_b else <flag>"N", <flag>"T" if transpose_a else <flag>"N",
              &n, &m, &k, &alpha, b, &ldb, a, &lda, &beta, c, &ldc)
        return
    for i in range(m):
        for j in range(n):
            total = 0
            for p in range(k):
                total += a[i * a_row + p * a_inner] * b[p * b_inner + j * b_column]
            c[i * ldc + j] = alpha * total + (beta * c[i * ldc + j] if beta != 0 else 0)


cdef void times_lower_transposed(int64_t m, int64_t n, const double* lower, double* b) noexcept nogil:
    """B (m x n) = B L', in place."""
    cdef int64_t _row, j, p
    cdef double total, one = 1
    if tiled and n <= TILE_COLUMNS:  # a tile reads its rows whole before it writes them
        tiled_with_transpose(m, n, n, 1, Operand(b, n, 1), lower, n, 0, b, n)
        return
    if n > 3 and m * n * n > 20 * TINY_PRODUCT:
        dtrmm("L", "U", "T", "N", &n, &m, &one, lower, &n, b, &n)
        return
    for _row in range(m):
        for j in range(n - 1, -1, -1):
            total = 0
            for p in range(j + 1):
                total += b[p] * lower[j * n + p]
            b[j] = total
        b += n


cdef bint cholesky_lower(int64_t n, double* a) noexcept nogil:
    """Overwrite the lower triangle of A with L, where L L' = A. False if A is not positive definite."""
    cdef int64_t i, j, p, info = 0
    cdef double total
    if n > TINY_TRIANGLE:
        dpotrf("U", &n, a, &n, &info)
        return info == 0
    for i in range(n):
        for j in range(i + 1):
            total = a[i * n + j]
            for p in range(j):
                total -= a[i * n + p] * a[j * n + p]
            if j < i:
                a[i * n + j] = total / a[j * n + j]
            elif total > 0:
                a[i * n + i] = sqrt(total)
            else:
                return False
    return True


cdef void invert_lower(int64_t n, double* a) noexcept nogil:
    """Overwrite a lower triangle with its inverse, and clear what lies above it."""
    cdef int64_t i, j, p, info = 0
    cdef double total
    if n > TINY_TRIANGLE:
        dtrtri("U", "N", &n, a, &n, &info)
    else:
        for i in range(n):
            a[i * n + i] = 1 / a[i * n + i]
            for j in range(i):
                total = 0
                for p in range(j, i):
                    total += a[i * n + p] * a[p * n + j]
                a[i * n + j] = -total * a[i * n + i]
    for i in range(n):
        for j in range(i + 1, n):
            a[i * n + j] = 0
