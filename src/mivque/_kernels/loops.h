/* The innermost loops. Where the toolchain can, each is compiled for several
   instruction sets and the loader picks one for the processor at hand. */
#ifndef MIVQUE_LOOPS_H
#define MIVQUE_LOOPS_H

#include <stddef.h>
#include <stdint.h>

#if defined(__x86_64__) && defined(__GLIBC__) && defined(__GNUC__) && !defined(__clang__) && \
    __GNUC__ >= 12 && !defined(__SANITIZE_ADDRESS__)
#define VECTORISED __attribute__((target_clones("arch=x86-64-v3", "default"), unused)) static
#else
#define VECTORISED static inline
#endif

/* out[to[r], i, to[c]] -= update[r, i, c], for `stack` matrices side by side. */
VECTORISED void scatter_subtract(double *__restrict out, ptrdiff_t width, const int32_t *row_to,
                                 const int32_t *column_to, const double *__restrict update,
                                 ptrdiff_t rows, ptrdiff_t stack, ptrdiff_t columns) {
    const int adjacent = column_to[columns - 1] - column_to[0] == columns - 1;
    for (ptrdiff_t r = 0; r < rows; r++) {
        double *line = out + row_to[r] * stack * width;
        for (ptrdiff_t i = 0; i < stack; i++, line += width, update += columns) {
            if (adjacent) {
                double *run = line + column_to[0];
                for (ptrdiff_t c = 0; c < columns; c++) run[c] -= update[c];
            } else {
                for (ptrdiff_t c = 0; c < columns; c++) line[column_to[c]] -= update[c];
            }
        }
    }
}

/* out[i, :] += sum of data[j] x[index[j], :] over row i of a sparse matrix. */
VECTORISED void sparse_gather(const int32_t *start, const int32_t *index, const double *data,
                              ptrdiff_t rows, const double *__restrict x, ptrdiff_t x_step,
                              double *__restrict out, ptrdiff_t out_step, ptrdiff_t run) {
    for (ptrdiff_t i = 0; i < rows; i++, out += out_step)
        for (ptrdiff_t j = start[i]; j < start[i + 1]; j++) {
            const double *line = x + index[j] * x_step, factor = data[j];
            for (ptrdiff_t c = 0; c < run; c++) out[c] += factor * line[c];
        }
}

/* The transposed product: out[index[j], :] += data[j] x[i, :]. */
VECTORISED void sparse_spread(const int32_t *start, const int32_t *index, const double *data,
                              ptrdiff_t rows, const double *__restrict x, ptrdiff_t x_step,
                              double *__restrict out, ptrdiff_t out_step, ptrdiff_t run) {
    for (ptrdiff_t i = 0; i < rows; i++, x += x_step)
        for (ptrdiff_t j = start[i]; j < start[i + 1]; j++) {
            double *line = out + index[j] * out_step;
            const double factor = data[j];
            for (ptrdiff_t c = 0; c < run; c++) line[c] += factor * x[c];
        }
}

/* x[index[r], :] -= update[r, :]. */
VECTORISED void subtract_rows(double *__restrict x, const int32_t *index, const double *__restrict update,
                              ptrdiff_t rows, ptrdiff_t run) {
    for (ptrdiff_t r = 0; r < rows; r++, update += run) {
        double *line = x + index[r] * run;
        for (ptrdiff_t c = 0; c < run; c++) line[c] -= update[c];
    }
}

/* out = scale * block x, for a square block and x of order x run. */
VECTORISED void block_times(const double *block, ptrdiff_t order, double scale,
                            const double *__restrict x, double *__restrict out, ptrdiff_t run) {
    for (ptrdiff_t a = 0; a < order; a++, out += run) {
        for (ptrdiff_t c = 0; c < run; c++) out[c] = 0.0;
        for (ptrdiff_t b = 0; b < order; b++) {
            const double factor = scale * block[a * order + b], *line = x + b * run;
            if (factor != 0.0)
                for (ptrdiff_t c = 0; c < run; c++) out[c] += factor * line[c];
        }
    }
}

#endif
