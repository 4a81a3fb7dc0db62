/* Skinny products on processors with AVX-512, chosen at run time.

   Most of a pedigree's arithmetic is in fronts that are tall but only a few dozen columns wide. There BLAS
   spends as long packing its operands as multiplying them, and its result must then be scattered at the
   speed of memory. These tiles read their operands in place and scatter from registers, while the lines
   that they will change are being fetched. Everywhere else the callers use BLAS. */
#ifndef MIVQUE_TILES_H
#define MIVQUE_TILES_H

#include <stddef.h>
#include <stdint.h>

/* A tile is a block of the result that stays in registers: up to 8 rows of 3 vectors of 8 lanes. */
enum { LANES = 8, TILE_VECTORS = 3, TILE_ROWS = 8, TILE_COLUMNS = TILE_VECTORS * LANES };

/* Element (row, column) is values[row * row_step + column * column_step]. */
typedef struct {
    const double *values;
    ptrdiff_t row_step, column_step;
} Operand;

#if defined(__x86_64__) && defined(__GNUC__) && !defined(_MSC_VER)
#include <immintrin.h>

#define WIDE __attribute__((target("avx512f,fma"), unused)) static
#define WIDE_INLINE __attribute__((target("avx512f,fma"), always_inline)) static inline
#define UNROLLED _Pragma("GCC unroll 8")
#define PREFETCH(address) __builtin_prefetch(address, 0, 2)
#define EACH(name, count) UNROLLED for (int name = 0; name < (count); name++)

enum {
    ALL_LANES = 0xFF,
    CACHE_LINE = 64,    /* bytes */
    BAND_ROWS = 48,     /* a band of rows and one block of B fit the first-level cache together */
    SHALLOW = 16,       /* a depth below which an update is all waiting on memory */
    SMALL_UPDATE = 2048 /* elements whose lines can be fetched together */
};

static inline int has_tiles(void) { return __builtin_cpu_supports("avx512f") != 0; }

WIDE_INLINE ptrdiff_t least(ptrdiff_t a, ptrdiff_t b) { return a < b ? a : b; }

/* The columns, rounded up to whole vectors. */
WIDE_INLINE ptrdiff_t padded(ptrdiff_t columns) { return (columns + LANES - 1) & ~(LANES - 1); }

/* The lanes that the last vector of these columns fills. */
WIDE_INLINE __mmask8 last_lanes(ptrdiff_t columns) { return (__mmask8)(ALL_LANES >> (-columns & (LANES - 1))); }

/* sum += A B, for up to `height` rows of A and `vectors` vectors of B. Missing rows repeat the last. */
WIDE_INLINE void accumulate(const int height, const int vectors, __m512d sum[TILE_ROWS][TILE_VECTORS], Operand a,
                            ptrdiff_t rows, const double *b, ptrdiff_t ldb, __mmask8 last, ptrdiff_t depth) {
    ptrdiff_t row_offset[TILE_ROWS];
    EACH(row, height) row_offset[row] = (row < rows ? row : rows - 1) * a.row_step;
    for (; depth > 0; depth--) {
        __m512d line[TILE_VECTORS];
        if (vectors > 1) EACH(vector, vectors) __builtin_prefetch(b + 4 * ldb + LANES * vector);
        EACH(vector, vectors) {
            const double *from = b + LANES * vector;
            line[vector] = vector + 1 < vectors ? _mm512_loadu_pd(from) : _mm512_maskz_loadu_pd(last, from);
        }
        EACH(row, height) {
            const __m512d factor = _mm512_set1_pd(a.values[row_offset[row]]);
            EACH(vector, vectors) sum[row][vector] = _mm512_fmadd_pd(factor, line[vector], sum[row][vector]);
        }
        a.values += a.column_step;
        b += ldb;
    }
}

/* One tile of C = alpha A B + beta C. */
WIDE_INLINE void product_tile(const int height, const int vectors, ptrdiff_t rows, ptrdiff_t columns,
                              ptrdiff_t depth, double alpha, Operand a, const double *b, ptrdiff_t ldb,
                              double beta, double *c, ptrdiff_t ldc) {
    __m512d sum[TILE_ROWS][TILE_VECTORS];
    const __mmask8 last = last_lanes(columns);
    EACH(row, height) EACH(vector, vectors) sum[row][vector] = _mm512_setzero_pd();
    accumulate(height, vectors, sum, a, rows, b, ldb, last, depth);
    EACH(row, height) if (row < rows) EACH(vector, vectors) {
        const __mmask8 lanes = vector + 1 < vectors ? ALL_LANES : last;
        double *out = c + row * ldc + LANES * vector;
        __m512d value = _mm512_mul_pd(_mm512_set1_pd(alpha), sum[row][vector]);
        if (beta != 0) value = _mm512_fmadd_pd(_mm512_set1_pd(beta), _mm512_maskz_loadu_pd(lanes, out), value);
        _mm512_mask_storeu_pd(out, lanes, value);
    }
}

/* Calls tile(height, vectors, rows, columns, ...) with the two sizes as constants. */
#define BY_SHAPE(tile, rows, columns, ...)                                                          \
    do {                                                                                            \
        if ((columns) > 16 && (rows) > 4) tile(8, 3, rows, columns, __VA_ARGS__);                   \
        else if ((columns) > 16) tile(4, 3, rows, columns, __VA_ARGS__);                            \
        else if ((columns) > 8 && (rows) > 4) tile(8, 2, rows, columns, __VA_ARGS__);               \
        else if ((columns) > 8) tile(4, 2, rows, columns, __VA_ARGS__);                             \
        else if ((rows) > 4) tile(8, 1, rows, columns, __VA_ARGS__);                                \
        else tile(4, 1, rows, columns, __VA_ARGS__);                                                \
    } while (0)

/* C (m x n) = alpha A B + beta C, with B and C in rows. */
WIDE void tiled_product(ptrdiff_t m, ptrdiff_t n, ptrdiff_t depth, double alpha, Operand a, const double *b,
                        ptrdiff_t ldb, double beta, double *c, ptrdiff_t ldc) {
    for (ptrdiff_t row = 0; row < m; row += TILE_ROWS) {
        const Operand a_rows = {a.values + row * a.row_step, a.row_step, a.column_step};
        for (ptrdiff_t column = 0; column < n; column += TILE_COLUMNS) {
            const ptrdiff_t tile_rows = least(m - row, TILE_ROWS);
            const ptrdiff_t tile_columns = least(n - column, TILE_COLUMNS);
            BY_SHAPE(product_tile, tile_rows, tile_columns, depth, alpha, a_rows, b + column, ldb, beta,
                     c + row * ldc + column, ldc);
        }
    }
}

/* One tile of out[row_to, column_to] -= [first second] packed. `second` may have no values. */
WIDE_INLINE void update_tile(const int height, const int vectors, ptrdiff_t rows, ptrdiff_t columns,
                             ptrdiff_t depth, Operand first, Operand second, const double *packed,
                             double *out, ptrdiff_t out_step, const int32_t *row_to, const int32_t *column_to) {
    __m512d sum[TILE_ROWS][TILE_VECTORS];
    double *line[TILE_ROWS];
    const int adjacent = column_to[columns - 1] - column_to[0] == columns - 1;
    const ptrdiff_t packed_step = LANES * vectors;
    EACH(row, height) {
        line[row] = out + row_to[row < rows ? row : rows - 1] * out_step;
        EACH(vector, vectors) sum[row][vector] = _mm512_setzero_pd();
    }

    /* The lines to be changed arrive while the product is formed. */
    if (depth >= SHALLOW)
        for (ptrdiff_t column = 0; column < columns + 3; column += 4)
            EACH(row, height) PREFETCH(line[row] + column_to[least(column, columns - 1)]);
    accumulate(height, vectors, sum, first, rows, packed, packed_step, ALL_LANES, depth);
    if (second.values)
        accumulate(height, vectors, sum, second, rows, packed + depth * packed_step, packed_step, ALL_LANES, depth);

    if (adjacent) {
        EACH(row, height) if (row < rows) EACH(vector, vectors) {
            const __mmask8 lanes = vector + 1 < vectors ? ALL_LANES : last_lanes(columns);
            double *run = line[row] + column_to[0] + LANES * vector;
            _mm512_mask_storeu_pd(run, lanes, _mm512_sub_pd(_mm512_maskz_loadu_pd(lanes, run), sum[row][vector]));
        }
        return;
    }

    /* Scatter one element at a time. A missing row takes zero off the last. */
    double tile[TILE_ROWS][TILE_COLUMNS];
    EACH(row, height) EACH(vector, vectors)
        _mm512_storeu_pd(tile[row] + LANES * vector, row < rows ? sum[row][vector] : _mm512_setzero_pd());
    for (ptrdiff_t column = 0; column < columns; column++) {
        const ptrdiff_t place = column_to[column];
        EACH(row, height) line[row][place] -= tile[row][column];
    }
}

/* block (depth x padded columns) = the transpose of `columns` rows of a source, padded with zeros. */
WIDE_INLINE void pack_transposed(double *block, const double *source, ptrdiff_t source_step, ptrdiff_t columns,
                                 ptrdiff_t depth) {
    const ptrdiff_t step = padded(columns);
    for (ptrdiff_t inner = 0; inner < depth; inner++)
        _mm512_storeu_pd(block + (inner + 1) * step - LANES, _mm512_setzero_pd());
    for (ptrdiff_t column = 0; column < columns; column++)
        for (ptrdiff_t inner = 0; inner < depth; inner++)
            block[inner * step + column] = source[column * source_step + inner];
}

/* out[places[row], matrix, places[column]] -= A[row, matrix] . B[column], on and below the diagonal, and
   a little above it. If `two_sided`, B[row] . A[column, matrix] is taken off too.
   `packed` has room for 2 matrices depth (columns + 16) numbers. */
WIDE void tiled_update(double *out, ptrdiff_t width, const int32_t *places, ptrdiff_t rows, ptrdiff_t columns,
                       ptrdiff_t matrices, ptrdiff_t depth, const double *a, const double *b, int two_sided,
                       double *packed) {
    const ptrdiff_t lda = matrices * depth;
    const ptrdiff_t packed_depth = two_sided ? 2 * depth : depth;
    const ptrdiff_t packed_size = packed_depth * padded(columns); /* for one matrix */
    packed += (-(uintptr_t)packed & (CACHE_LINE - 1)) / sizeof(double);

    /* A shallow update is all waiting on memory, so its lines are asked for together. */
    if (depth < SHALLOW && rows * matrices * columns <= SMALL_UPDATE)
        for (ptrdiff_t row = 0; row < rows; row++)
            for (ptrdiff_t matrix = 0; matrix < matrices; matrix++)
                for (ptrdiff_t column = 0; column < columns; column += 3)
                    PREFETCH(out + (places[row] * matrices + matrix) * width + places[column]);

    /* The right operand of each column of tiles: B', above A' if two-sided. */
    for (ptrdiff_t matrix = 0; matrix < matrices; matrix++)
        for (ptrdiff_t column = 0; column < columns; column += TILE_COLUMNS) {
            const ptrdiff_t tile_columns = least(columns - column, TILE_COLUMNS);
            double *block = packed + matrix * packed_size + column * packed_depth;
            pack_transposed(block, b + column * depth, depth, tile_columns, depth);
            if (two_sided)
                pack_transposed(block + depth * padded(tile_columns), a + column * lda + matrix * depth, lda,
                                tile_columns, depth);
        }

    for (ptrdiff_t band = 0; band < rows; band += BAND_ROWS) {
        const ptrdiff_t band_end = least(band + BAND_ROWS, rows);
        for (ptrdiff_t matrix = 0; matrix < matrices; matrix++)
            for (ptrdiff_t column = 0; column < columns; column += TILE_COLUMNS)
                for (ptrdiff_t row = band > column ? band : column; row < band_end; row += TILE_ROWS) {
                    const ptrdiff_t tile_rows = least(rows - row, TILE_ROWS);
                    const ptrdiff_t tile_columns = least(columns - column, TILE_COLUMNS);
                    const Operand first = {a + row * lda + matrix * depth, lda, 1};
                    const Operand second = {two_sided ? b + row * depth : NULL, depth, 1};
                    const double *block = packed + matrix * packed_size + column * packed_depth;
                    BY_SHAPE(update_tile, tile_rows, tile_columns, depth, first, second, block,
                             out + matrix * width, matrices * width, places + row, places + column);
                }
    }
}

/* out[row, column] = values[row_at[row], column_at[column]]. The columns are taken in runs that one vector
   of the source covers. `row_at` may be read up to `rows_known`, to fetch rows early. */
WIDE void tiled_gather(const double *values, ptrdiff_t width, const int32_t *row_at, ptrdiff_t rows,
                       ptrdiff_t rows_known, const int32_t *column_at, ptrdiff_t columns, double *out) {
    enum { MOST_RUNS = 32, ROWS_AHEAD = 8 };
    for (ptrdiff_t column = 0; column < columns;) {
        int32_t from[MOST_RUNS], to[MOST_RUNS];
        __mmask8 wanted[MOST_RUNS], filled[MOST_RUNS];
        int runs = 0;
        for (; column < columns && runs < MOST_RUNS; runs++) {
            from[runs] = column_at[column];
            to[runs] = (int32_t)column;
            wanted[runs] = 0;
            for (; column < columns && column_at[column] < from[runs] + LANES; column++)
                wanted[runs] |= 1 << (column_at[column] - from[runs]);
            filled[runs] = last_lanes(column - to[runs]);
        }
        for (ptrdiff_t row = 0; row < rows; row++) {
            const double *line = values + row_at[row] * width;
            const double *later = values + row_at[row + ROWS_AHEAD < rows_known ? row + ROWS_AHEAD : row] * width;
            for (int run = 0; run < runs; run++) {
                PREFETCH(later + from[run]);
                const __m512d spread = _mm512_maskz_loadu_pd(wanted[run], line + from[run]);
                const __m512d closed_up = _mm512_maskz_compress_pd(wanted[run], spread);
                _mm512_mask_storeu_pd(out + row * columns + to[run], filled[run], closed_up);
            }
        }
    }
}

#else
#define PREFETCH(address) ((void)0)
static inline int has_tiles(void) { return 0; }
#define tiled_product(...) ((void)0)
#define tiled_update(...) ((void)0)
#define tiled_gather(...) ((void)0)
#endif

#endif
