/* The innermost loops. Where the toolchain can, each is compiled for several
   instruction sets and the loader picks one for the processor at hand. */
#ifndef MIVQUE_LOOPS_H
#define MIVQUE_LOOPS_H

#include <stddef.h>
#include <stdint.h>

#if defined(__x86_64__) && defined(__GLIBC__) && defined(__GNUC__) && !defined(__clang__) && \
    __GNUC__ >= 12 && !defined(__SANITIZE_ADDRESS__)
#define VECTORISED __attribute__((target_clones("arch=x86-64-v3", "default"), unused)) static
#define WIDELY_VECTORISED __attribute__((target_clones("arch=x86-64-v4", "arch=x86-64-v3", "default"), unused)) static
#define INLINED __attribute__((always_inline)) static inline
#else
#define VECTORISED static inline
#define WIDELY_VECTORISED static inline
#define INLINED static inline
#endif

/* out[row_to[row], matrix, column_to[column]] -= update[row, matrix, column], for matrices side by side. */
VECTORISED void scatter_subtract(double *__restrict out, ptrdiff_t width, const int32_t *row_to,
                                 const int32_t *column_to, const double *__restrict update,
                                 ptrdiff_t rows, ptrdiff_t matrices, ptrdiff_t columns) {
    const int adjacent = column_to[columns - 1] - column_to[0] == columns - 1;
    for (ptrdiff_t row = 0; row < rows; row++) {
        double *line = out + row_to[row] * matrices * width;
        for (ptrdiff_t matrix = 0; matrix < matrices; matrix++) {
            if (adjacent) {
                double *run = line + column_to[0];
                for (ptrdiff_t column = 0; column < columns; column++) run[column] -= update[column];
            } else {
                for (ptrdiff_t column = 0; column < columns; column++) line[column_to[column]] -= update[column];
            }
            line += width;
            update += columns;
        }
    }
}

/* out += M x, for M in compressed rows: out[row, :] += data[entry] x[index[entry], :]. */
VECTORISED void sparse_gather(const int32_t *start, const int32_t *index, const double *data,
                              ptrdiff_t rows, const double *__restrict x, ptrdiff_t x_step,
                              double *__restrict out, ptrdiff_t out_step, ptrdiff_t columns) {
    for (ptrdiff_t row = 0; row < rows; row++) {
        for (ptrdiff_t entry = start[row]; entry < start[row + 1]; entry++) {
            const double *line = x + index[entry] * x_step;
            const double factor = data[entry];
            for (ptrdiff_t column = 0; column < columns; column++) out[column] += factor * line[column];
        }
        out += out_step;
    }
}

/* out += M' x on the rows of out from `low` up to `high`: out[index[entry], :] += data[entry] x[row, :]. */
VECTORISED void sparse_spread(const int32_t *start, const int32_t *index, const double *data,
                              ptrdiff_t rows, const double *__restrict x, ptrdiff_t x_step,
                              double *__restrict out, ptrdiff_t out_step, ptrdiff_t columns, ptrdiff_t low,
                              ptrdiff_t high) {
    for (ptrdiff_t row = 0; row < rows; row++) {
        for (ptrdiff_t entry = start[row]; entry < start[row + 1]; entry++) {
            if (index[entry] < low || index[entry] >= high) continue;
            double *line = out + index[entry] * out_step;
            const double factor = data[entry];
            for (ptrdiff_t column = 0; column < columns; column++) line[column] += factor * x[column];
        }
        x += x_step;
    }
}

/* x[index[row] - origin, :] -= update[row, :]. */
VECTORISED void subtract_rows(double *__restrict x, const int32_t *index, ptrdiff_t origin,
                              const double *__restrict update, ptrdiff_t rows, ptrdiff_t columns) {
    for (ptrdiff_t row = 0; row < rows; row++) {
        double *line = x + (index[row] - origin) * columns;
        for (ptrdiff_t column = 0; column < columns; column++) line[column] -= update[column];
        update += columns;
    }
}

#endif
