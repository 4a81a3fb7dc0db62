/* Skinny products on processors with AVX-512, chosen at run time.

   Most of a pedigree's arithmetic is in fronts that are tall but only a few dozen columns wide. There BLAS
   spends as long packing its operands as multiplying them, and its result must then be scattered at the
   speed of memory. These tiles read their operands in place and scatter from registers, while the lines
   that they will change are being fetched. Everywhere else the callers use BLAS. */
#ifndef MIVQUE_TILES_H
#define MIVQUE_TILES_H

#include <stddef.h>
#include <stdint.h>

enum { TILE_ROWS = 8, TILE_COLUMNS = 24, BAND_ROWS = 48 };

/* Element (r, p) of a left operand is at[r * row + p * step]. */
typedef struct {
    const double *at;
    ptrdiff_t row, step;
} Operand;

#if defined(__x86_64__) && defined(__GNUC__) && !defined(_MSC_VER)
#include <immintrin.h>

#define WIDE __attribute__((target("avx512f,fma"), unused)) static
#define WIDE_INLINE __attribute__((target("avx512f,fma"), always_inline)) static inline
#define UNROLLED _Pragma("GCC unroll 8")
#define PREFETCH(address) __builtin_prefetch(address, 0, 2)
#define EACH(name, count) UNROLLED for (int name = 0; name < (count); name++)

static inline int has_tiles(void) { return __builtin_cpu_supports("avx512f") != 0; }

WIDE_INLINE __mmask8 last_lanes(ptrdiff_t columns) { return (__mmask8)(0xFF >> (-columns & 7)); }

/* sum += A B, for up to `height` rows of A and `vectors` vectors of B. Missing rows repeat the last. */
WIDE_INLINE void accumulate(const int height, const int vectors, __m512d sum[TILE_ROWS][3], Operand a,
                            ptrdiff_t rows, const double *b, ptrdiff_t ldb, __mmask8 last, ptrdiff_t depth) {
    ptrdiff_t row[TILE_ROWS];
    EACH(r, height) row[r] = (r < rows ? r : rows - 1) * a.row;
    for (; depth > 0; depth--, a.at += a.step, b += ldb) {
        __m512d line[3];
        if (vectors > 1) EACH(v, vectors) __builtin_prefetch(b + 4 * ldb + 8 * v);
        EACH(v, vectors) line[v] = v + 1 < vectors ? _mm512_loadu_pd(b + 8 * v) : _mm512_maskz_loadu_pd(last, b + 8 * v);
        EACH(r, height) {
            const __m512d factor = _mm512_set1_pd(a.at[row[r]]);
            EACH(v, vectors) sum[r][v] = _mm512_fmadd_pd(factor, line[v], sum[r][v]);
        }
    }
}

WIDE_INLINE void product_tile(const int height, const int vectors, ptrdiff_t rows, ptrdiff_t columns,
                              ptrdiff_t depth, double alpha, Operand a, const double *b, ptrdiff_t ldb,
                              double beta, double *c, ptrdiff_t ldc) {
    __m512d sum[TILE_ROWS][3];
    const __mmask8 last = last_lanes(columns);
    EACH(r, height) EACH(v, vectors) sum[r][v] = _mm512_setzero_pd();
    accumulate(height, vectors, sum, a, rows, b, ldb, last, depth);
    EACH(r, height) if (r < rows) EACH(v, vectors) {
        const __mmask8 lanes = v + 1 < vectors ? 0xFF : last;
        double *out = c + r * ldc + 8 * v;
        __m512d value = _mm512_mul_pd(_mm512_set1_pd(alpha), sum[r][v]);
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
    for (ptrdiff_t r = 0; r < m; r += TILE_ROWS, a.at += (r < m) * TILE_ROWS * a.row)
        for (ptrdiff_t j = 0; j < n; j += TILE_COLUMNS) {
            const ptrdiff_t rows = m - r < TILE_ROWS ? m - r : TILE_ROWS;
            const ptrdiff_t columns = n - j < TILE_COLUMNS ? n - j : TILE_COLUMNS;
            BY_SHAPE(product_tile, rows, columns, depth, alpha, a, b + j, ldb, beta, c + r * ldc + j, ldc);
        }
}

WIDE_INLINE void update_tile(const int height, const int vectors, ptrdiff_t rows, ptrdiff_t columns,
                             ptrdiff_t depth, Operand first, Operand second, const double *packed,
                             double *out, ptrdiff_t ldo, const int32_t *row_to, const int32_t *column_to) {
    __m512d sum[TILE_ROWS][3];
    double *line[TILE_ROWS];
    const ptrdiff_t span = column_to[columns - 1] - column_to[0], ldb = 8 * vectors;
    EACH(r, height) {
        line[r] = out + row_to[r < rows ? r : rows - 1] * ldo;
        EACH(v, vectors) sum[r][v] = _mm512_setzero_pd();
    }
    for (ptrdiff_t c = 0; depth >= 16 && c < columns + 3; c += 4)
        EACH(r, height) PREFETCH(line[r] + column_to[c < columns ? c : columns - 1]);
    accumulate(height, vectors, sum, first, rows, packed, ldb, 0xFF, depth);
    if (second.at) accumulate(height, vectors, sum, second, rows, packed + depth * ldb, ldb, 0xFF, depth);

    if (span == columns - 1) {
        EACH(r, height) if (r < rows) EACH(v, vectors) {
            const __mmask8 lanes = v + 1 < vectors ? 0xFF : last_lanes(columns);
            double *run = line[r] + column_to[0] + 8 * v;
            _mm512_mask_storeu_pd(run, lanes, _mm512_sub_pd(_mm512_maskz_loadu_pd(lanes, run), sum[r][v]));
        }
        return;
    }
    double tile[TILE_ROWS][TILE_COLUMNS];
    EACH(r, height) EACH(v, vectors) _mm512_storeu_pd(tile[r] + 8 * v, r < rows ? sum[r][v] : _mm512_setzero_pd());
    for (ptrdiff_t c = 0; c < columns; c++) {
        const ptrdiff_t to = column_to[c];
        EACH(r, height) line[r][to] -= tile[r][c];
    }
}

/* out[to[r], i, to[c]] -= A_ri . B_c, for c < columns, about c <= r < count, and i < stack. With `both`,
   B_r . A_ci is taken off too. `packed` has room for 2 stack depth (columns + 16) numbers. */
WIDE void tiled_update(double *out, ptrdiff_t width, const int32_t *to, ptrdiff_t count, ptrdiff_t columns,
                       ptrdiff_t stack, ptrdiff_t depth, const double *a, const double *b, int both,
                       double *packed) {
    const ptrdiff_t lines = both ? 2 * depth : depth, lda = stack * depth, each = lines * ((columns + 7) & ~7);
    packed += (-(uintptr_t)packed & 63) / sizeof(double);
    /* A shallow update is all waiting on memory, so its lines are asked for together. */
    if (depth < 16 && count * stack * columns <= 2048)
        for (ptrdiff_t r = 0; r < count; r++)
            for (ptrdiff_t i = 0; i < stack; i++)
                for (ptrdiff_t c = 0; c < columns; c += 3) PREFETCH(out + (to[r] * stack + i) * width + to[c]);
    for (ptrdiff_t i = 0; i < stack; i++)
        for (ptrdiff_t j = 0; j < columns; j += TILE_COLUMNS) {
            const ptrdiff_t own = columns - j < TILE_COLUMNS ? columns - j : TILE_COLUMNS, ldb = (own + 7) & ~7;
            double *block = packed + i * each + j * lines;
            for (ptrdiff_t p = 0; p < lines; p++) _mm512_storeu_pd(block + (p + 1) * ldb - 8, _mm512_setzero_pd());
            for (ptrdiff_t c = 0; c < own; c++) {
                for (ptrdiff_t p = 0; p < depth; p++) block[p * ldb + c] = b[(j + c) * depth + p];
                for (ptrdiff_t p = depth; p < lines; p++) block[p * ldb + c] = a[(j + c) * lda + (i - 1) * depth + p];
            }
        }
    /* A band of rows and one block of B fit the first-level cache together. */
    for (ptrdiff_t band = 0; band < count; band += BAND_ROWS)
        for (ptrdiff_t i = 0; i < stack; i++)
            for (ptrdiff_t j = 0; j < columns; j += TILE_COLUMNS)
                for (ptrdiff_t r = band > j ? band : j; r < count && r < band + BAND_ROWS; r += TILE_ROWS) {
                    const ptrdiff_t rows = count - r < TILE_ROWS ? count - r : TILE_ROWS;
                    const ptrdiff_t own = columns - j < TILE_COLUMNS ? columns - j : TILE_COLUMNS;
                    const Operand first = {a + r * lda + i * depth, lda, 1};
                    const Operand second = {both ? b + r * depth : NULL, depth, 1};
                    BY_SHAPE(update_tile, rows, own, depth, first, second, packed + i * each + j * lines,
                             out + i * width, stack * width, to + r, to + j);
                }
}

/* out[r, c] = values[row_at[r], column_at[c]], eight source columns at a time. */
WIDE void tiled_gather(const double *values, ptrdiff_t width, const int32_t *row_at, ptrdiff_t rows,
                       ptrdiff_t rows_known, const int32_t *column_at, ptrdiff_t columns, double *out) {
    enum { RUNS = 32, AHEAD = 8 };
    for (ptrdiff_t c = 0; c < columns;) {
        int32_t from[RUNS], to[RUNS], count = 0;
        __mmask8 lanes[RUNS], filled[RUNS];
        for (; c < columns && count < RUNS; count++) {
            from[count] = column_at[c], to[count] = (int32_t)c, lanes[count] = 0;
            for (; c < columns && column_at[c] < from[count] + 8; c++) lanes[count] |= 1 << (column_at[c] - from[count]);
            filled[count] = last_lanes(c - to[count]);
        }
        for (ptrdiff_t r = 0; r < rows; r++) {
            const double *line = values + row_at[r] * width;
            const double *later = values + row_at[r + AHEAD < rows_known ? r + AHEAD : r] * width;
            for (int j = 0; j < count; j++) {
                PREFETCH(later + from[j]);
                const __m512d run = _mm512_maskz_loadu_pd(lanes[j], line + from[j]);
                _mm512_mask_storeu_pd(out + r * columns + to[j], filled[j], _mm512_maskz_compress_pd(lanes[j], run));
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
