/* Products of tiny matrices with a batch of vectors, which are laid out as equations x vectors.

   Most panels of a pedigree's factor hold a few dozen numbers, so a call of BLAS for each would cost more than
   its arithmetic. These loops take the vectors in chunks of a size that is known when they are compiled, and
   keep a chunk's sums in registers. */
#ifndef MIVQUE_NARROW_H
#define MIVQUE_NARROW_H

#include "loops.h"

enum { LARGEST_CHUNK = 24, COLUMNS_TOGETHER = 3, SMALL_ORDER = 4 };

/* Without the pragma, GCC unrolls a loop of up to 16 before it vectorises, and then leaves much of it scalar. */
#if defined(__GNUC__)
#define EACH_VECTOR _Pragma("omp simd") for (int vector = 0; vector < chunk; vector++)
#else
#define EACH_VECTOR for (int vector = 0; vector < chunk; vector++)
#endif

/* Calls step(chunk, first_vector, ...) until all the vectors are done. */
#define TAKE_CHUNKS(size, step, ...) \
    for (; vectors - first >= (size); first += (size)) step(size, first, __VA_ARGS__)
#define IN_CHUNKS(step, ...)                           \
    do {                                               \
        ptrdiff_t first = 0;                           \
        TAKE_CHUNKS(LARGEST_CHUNK, step, __VA_ARGS__); \
        TAKE_CHUNKS(16, step, __VA_ARGS__);            \
        TAKE_CHUNKS(8, step, __VA_ARGS__);             \
        TAKE_CHUNKS(4, step, __VA_ARGS__);             \
        TAKE_CHUNKS(2, step, __VA_ARGS__);             \
        TAKE_CHUNKS(1, step, __VA_ARGS__);             \
    } while (0)

/* A panel's shape and values. Equation e is row e - origin of x. */
typedef struct {
    ptrdiff_t first, width, below, origin;
    const int32_t *rows;
    const double *values;
} NarrowPanel;

/* x_A -= L_AN x_N, for `count` of the panel's columns, whose part of x_N stays in registers. */
INLINED void spread_columns(const int chunk, const int count, NarrowPanel panel, ptrdiff_t column, double *x,
                            const double *x_n, ptrdiff_t vectors) {
    const double *l_an = panel.values + panel.width * panel.width + column;
    double own[COLUMNS_TOGETHER][LARGEST_CHUNK];
    for (int i = 0; i < count; i++) EACH_VECTOR own[i][vector] = x_n[(column + i) * vectors + vector];
    for (ptrdiff_t row = 0; row < panel.below; row++, l_an += panel.width) {
        double *x_a = x + (panel.rows[row] - panel.origin) * vectors;
        const double first = l_an[0], second = count > 1 ? l_an[1] : 0, third = count > 2 ? l_an[2] : 0;
        EACH_VECTOR {
            double sum = x_a[vector] - first * own[0][vector];
            if (count > 1) sum -= second * own[1][vector];
            if (count > 2) sum -= third * own[2][vector];
            x_a[vector] = sum;
        }
    }
}

INLINED void forward_chunk(const int chunk, ptrdiff_t first, NarrowPanel panel, double *x, ptrdiff_t vectors) {
    const ptrdiff_t width = panel.width;
    double *x_n = x + (panel.first - panel.origin) * vectors + first;
    double sum[LARGEST_CHUNK];

    /* x_N = L_NN^-1 x_N, from the last row up, so that it can be done in place */
    for (ptrdiff_t row = width - 1; row >= 0; row--) {
        EACH_VECTOR sum[vector] = 0;
        for (ptrdiff_t column = 0; column <= row; column++) {
            const double factor = panel.values[row * width + column];
            EACH_VECTOR sum[vector] += factor * x_n[column * vectors + vector];
        }
        EACH_VECTOR x_n[row * vectors + vector] = sum[vector];
    }

    ptrdiff_t column = 0;
    for (; column + 3 <= width; column += 3) spread_columns(chunk, 3, panel, column, x + first, x_n, vectors);
    if (width - column == 2) spread_columns(chunk, 2, panel, column, x + first, x_n, vectors);
    if (width - column == 1) spread_columns(chunk, 1, panel, column, x + first, x_n, vectors);
}

/* x_N -= L_AN' x_A, for `count` of the panel's columns. Their sums do not wait for each other. */
INLINED void gather_columns(const int chunk, const int count, NarrowPanel panel, ptrdiff_t column, const double *x,
                            double *x_n, ptrdiff_t vectors) {
    const double *l_an = panel.values + panel.width * panel.width + column;
    double sum[COLUMNS_TOGETHER][LARGEST_CHUNK];
    for (int i = 0; i < count; i++) EACH_VECTOR sum[i][vector] = x_n[(column + i) * vectors + vector];
    for (ptrdiff_t row = 0; row < panel.below; row++) {
        const double *x_a = x + (panel.rows[row] - panel.origin) * vectors;
        for (int i = 0; i < count; i++) {
            const double factor = l_an[row * panel.width + i];
            EACH_VECTOR sum[i][vector] -= factor * x_a[vector];
        }
    }
    for (int i = 0; i < count; i++) EACH_VECTOR x_n[(column + i) * vectors + vector] = sum[i][vector];
}

INLINED void backward_chunk(const int chunk, ptrdiff_t first, NarrowPanel panel, double *x, ptrdiff_t vectors) {
    const ptrdiff_t width = panel.width;
    double *x_n = x + (panel.first - panel.origin) * vectors + first;
    double sum[LARGEST_CHUNK];
    ptrdiff_t column = 0;
    for (; column + COLUMNS_TOGETHER <= width; column += COLUMNS_TOGETHER)
        gather_columns(chunk, COLUMNS_TOGETHER, panel, column, x + first, x_n, vectors);
    for (; column < width; column++) gather_columns(chunk, 1, panel, column, x + first, x_n, vectors);

    /* x_N = L_NN^-T x_N, from the first row down */
    for (column = 0; column < width; column++) {
        EACH_VECTOR sum[vector] = 0;
        for (ptrdiff_t row = column; row < width; row++) {
            const double factor = panel.values[row * width + column];
            EACH_VECTOR sum[vector] += factor * x_n[row * vectors + vector];
        }
        EACH_VECTOR x_n[column * vectors + vector] = sum[vector];
    }
}

WIDELY_VECTORISED void forward_narrow(NarrowPanel panel, double *x, ptrdiff_t vectors) {
    IN_CHUNKS(forward_chunk, panel, x, vectors);
}

WIDELY_VECTORISED void backward_narrow(NarrowPanel panel, double *x, ptrdiff_t vectors) {
    IN_CHUNKS(backward_chunk, panel, x, vectors);
}

/* out = scale * block x, where out may be x, for a square block of at most SMALL_ORDER rows. */
INLINED void block_chunk(const int chunk, ptrdiff_t first, const ptrdiff_t order, double scale, const double *block,
                         const double *x, double *out, ptrdiff_t vectors) {
    double sum[SMALL_ORDER][LARGEST_CHUNK];
    for (ptrdiff_t row = 0; row < order; row++) {
        EACH_VECTOR sum[row][vector] = 0;
        for (ptrdiff_t column = 0; column < order; column++) {
            const double factor = block[row * order + column];
            EACH_VECTOR sum[row][vector] += factor * x[column * vectors + first + vector];
        }
    }
    for (ptrdiff_t row = 0; row < order; row++) EACH_VECTOR out[row * vectors + first + vector] = scale * sum[row][vector];
}

/* out[row] = scale[row] blocks[which[row]] x[row]. `which` and `scale` may be null, and out may be x. */
WIDELY_VECTORISED void small_block_products(const double *blocks, const int32_t *which, const double *scale,
                                            ptrdiff_t rows, ptrdiff_t order, const double *x, double *out,
                                            ptrdiff_t vectors) {
    for (ptrdiff_t row = 0; row < rows; row++) {
        const double *block = blocks + (which ? which[row] : 0) * order * order;
        const double factor = scale ? scale[row] : 1;
        if (order == 3) IN_CHUNKS(block_chunk, 3, factor, block, x, out, vectors);
        else IN_CHUNKS(block_chunk, order, factor, block, x, out, vectors);
        x += order * vectors;
        out += order * vectors;
    }
}

#endif
