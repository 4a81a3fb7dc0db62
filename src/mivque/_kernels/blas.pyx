"""Row-major wrappers of SciPy's BLAS and LAPACK, with plain loops for tiny operands.

Fortran sees a row-major matrix as its transpose, so operands change places and a lower triangle is passed
as an upper one. The arguments of gemm have BLAS's names: `lda` is the step between the rows of A.

SciPy's integers are 32 or 64 bits wide, by version and build. On a little-endian processor a pointer
to a small 64-bit integer is valid for both, so the routines are looked up at import, untyped, and one
wheel serves every SciPy.
"""

from cpython.pycapsule cimport PyCapsule_GetName, PyCapsule_GetPointer
from libc.math cimport sqrt
from libc.stdint cimport int64_t

from mivque._kernels.loops cimport TILE_VECTORS, Operand, tiled_product, widest_lanes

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
    TINY_TRIANGULAR_PRODUCT = 2000  # the same for trmm, which is slower to start
    TINY_TRIANGLE = 16  # the order up to which loops beat LAPACK
    SKINNY = 64  # a dimension below which tiles beat BLAS
    IN_CACHE = 65536  # numbers in B, which tiles read again for every few rows of A
    SMALL_TRANSPOSE = 4096  # numbers in a B that is transposed on the stack


cdef void* routine(module, name) except NULL:
    capsule = module.__pyx_capi__[name]
    return PyCapsule_GetPointer(capsule, PyCapsule_GetName(capsule))


cdef gemm_t dgemm = <gemm_t>routine(cython_blas, "dgemm")
cdef trmm_t dtrmm = <trmm_t>routine(cython_blas, "dtrmm")
cdef potrf_t dpotrf = <potrf_t>routine(cython_lapack, "dpotrf")
cdef trtri_t dtrtri = <trtri_t>routine(cython_lapack, "dtrtri")


cdef int lanes = widest_lanes()  # 0 if there are no tiles


def use_tiles(int most_lanes):
    """Limit the tiles of tiles.h, so that tests can run each path that the processor has."""
    global lanes
    lanes = min(most_lanes, widest_lanes())


cdef int tile_lanes() noexcept nogil:
    return lanes


cdef void tiled_with_transpose(int64_t m, int64_t n, int64_t k, double alpha, Operand a, const double* b,
                               int64_t ldb, double beta, double* c, int64_t ldc) noexcept nogil:
    """C = alpha A B' + beta C, for a small B."""
    cdef double b_transposed[SMALL_TRANSPOSE]
    cdef int64_t column, inner
    for column in range(n):
        for inner in range(k):
            b_transposed[inner * n + column] = b[column * ldb + inner]
    tiled_product(lanes, m, n, k, alpha, a, b_transposed, n, beta, c, ldc)


cdef inline void looped_product(int64_t m, int64_t n, int64_t k, double alpha, Operand a, Operand b, double beta,
                                double* c, int64_t ldc) noexcept nogil:
    """C = alpha A B + beta C, by plain loops."""
    cdef int64_t row, column, inner
    cdef double total
    cdef double* element
    for row in range(m):
        for column in range(n):
            total = 0
            for inner in range(k):
                total += (a.values[row * a.row_step + inner * a.column_step]
                          * b.values[inner * b.row_step + column * b.column_step])
            element = c + row * ldc + column
            element[0] = alpha * total + (beta * element[0] if beta != 0 else 0)


cdef inline Operand operand(const double* values, int64_t step, bint transpose) noexcept nogil:
    cdef Operand matrix
    matrix.values = values
    matrix.row_step = 1 if transpose else step
    matrix.column_step = step if transpose else 1
    return matrix


cdef void gemm(bint transpose_a, bint transpose_b, int64_t m, int64_t n, int64_t k, double alpha,
               const double* a, int64_t lda, const double* b, int64_t ldb, double beta,
               double* c, int64_t ldc) noexcept nogil:
    """C (m x n) = alpha op(A) op(B) + beta C, with k terms in each sum. With beta 0, C is never read."""
    cdef Operand left = operand(a, lda, transpose_a)
    cdef bint reads_b_once = m <= lanes
    if lanes and not transpose_b and n > 1 and min(m, n, k) < SKINNY and (k * n <= IN_CACHE or reads_b_once):
        tiled_product(lanes, m, n, k, alpha, left, b, ldb, beta, c, ldc)
    elif lanes and transpose_b and k * n <= SMALL_TRANSPOSE and not reads_b_once:
        tiled_with_transpose(m, n, k, alpha, left, b, ldb, beta, c, ldc)
    elif m * n * k > TINY_PRODUCT:
        dgemm(<flag>"T" if transpose_b else <flag>"N", <flag>"T" if transpose_a else <flag>"N",
              &n, &m, &k, &alpha, b, &ldb, a, &lda, &beta, c, &ldc)
    else:
        looped_product(m, n, k, alpha, left, operand(b, ldb, transpose_b), beta, c, ldc)


cdef void times_lower_transposed(int64_t rows, int64_t order, const double* lower, double* b) noexcept nogil:
    """B (rows x order) = B L', in place."""
    cdef int64_t row, column, inner
    cdef double one = 1
    cdef double total
    cdef double* line
    if order <= TILE_VECTORS * lanes:  # a tile reads its rows whole before it writes them
        tiled_with_transpose(rows, order, order, 1, operand(b, order, AS_IS), lower, order, 0, b, order)
        return
    if order > 3 and rows * order * order > TINY_TRIANGULAR_PRODUCT:
        dtrmm("L", "U", "T", "N", &order, &rows, &one, lower, &order, b, &order)
        return
    for row in range(rows):
        line = b + row * order
        for column in range(order - 1, -1, -1):  # from the right, as each needs those to its left
            total = 0
            for inner in range(column + 1):
                total += line[inner] * lower[column * order + inner]
            line[column] = total


cdef bint cholesky_lower(int64_t order, double* a) noexcept nogil:
    """Overwrite the lower triangle of A with L, where L L' = A. False if A is not positive definite."""
    cdef int64_t row, column, inner
    cdef int64_t failed_pivot = 0
    cdef double remainder
    if order > TINY_TRIANGLE:
        dpotrf("U", &order, a, &order, &failed_pivot)
        return failed_pivot == 0
    for row in range(order):
        for column in range(row + 1):
            remainder = a[row * order + column]
            for inner in range(column):
                remainder -= a[row * order + inner] * a[column * order + inner]
            if column < row:
                a[row * order + column] = remainder / a[column * order + column]
            elif remainder > 0:
                a[row * order + row] = sqrt(remainder)
            else:
                return False
    return True


cdef void invert_lower(int64_t order, double* a) noexcept nogil:
    """Overwrite a lower triangle with its inverse, and clear what lies above it."""
    cdef int64_t row, column, inner
    cdef int64_t status = 0
    cdef double total
    if order > TINY_TRIANGLE:
        dtrtri("U", "N", &order, a, &order, &status)
    else:
        for row in range(order):
            a[row * order + row] = 1 / a[row * order + row]
            for column in range(row):
                total = 0
                for inner in range(column, row):
                    total += a[row * order + inner] * a[inner * order + column]
                a[row * order + column] = -total * a[row * order + row]
    for row in range(order):
        for column in range(row + 1, order):
            a[row * order + column] = 0
