/* The loops of tiles.h, which includes this once for each instruction set. */

#define TILE_ROWS LANES
#define TILE_COLUMNS (TILE_VECTORS * LANES)
#define PADDED(columns) (((columns) + LANES - 1) & ~(LANES - 1))

/* Calls tile(height, vectors, rows, columns, ...) with the two sizes as constants. */
#define BY_HEIGHT(tile, vectors, rows, ...) \
    ((rows) > 4 ? tile(TILE_ROWS, vectors, rows, __VA_ARGS__) : tile(4, vectors, rows, __VA_ARGS__))
#define BY_SHAPE(tile, rows, columns, ...)                                            \
    do {                                                                              \
        if ((columns) > 2 * LANES) BY_HEIGHT(tile, 3, rows, columns, __VA_ARGS__);    \
        else if ((columns) > LANES) BY_HEIGHT(tile, 2, rows, columns, __VA_ARGS__);   \
        else BY_HEIGHT(tile, 1, rows, columns, __VA_ARGS__);                          \
    } while (0)

/* Where one of the vectors that cover some columns begins. The last overlaps its neighbour, so none needs a mask. */
#define START(vector, columns) ((vector) + 1 < vectors || vectors == 1 ? LANES * (vector) : (columns) - LANES)
#define LOAD(line, vector, columns) \
    (vectors == 1 ? NAMED(load_first)(line, columns) : SIMD(loadu)((line) + START(vector, columns)))
#define STORE(line, vector, columns, value) \
    (vectors == 1 ? NAMED(store_first)(line, columns, value) : SIMD(storeu)((line) + START(vector, columns), value))

/* sum += A B, for up to `height` rows of A and `vectors` vectors of B. Missing rows repeat the last. */
WIDE_INLINE void NAMED(accumulate)(const int height, const int vectors, Vector sum[TILE_ROWS][TILE_VECTORS], Operand a,
                                   ptrdiff_t rows, const double *b, ptrdiff_t ldb, ptrdiff_t columns, ptrdiff_t depth) {
    ptrdiff_t row_offset[TILE_ROWS];
    EACH(row, height) row_offset[row] = (row < rows ? row : rows - 1) * a.row_step;
    for (; depth > 0; depth--) {
        Vector line[TILE_VECTORS];
        if (LANES == 8 && vectors > 1) EACH(vector, vectors) __builtin_prefetch(b + 4 * ldb + LANES * vector);
        EACH(vector, vectors) line[vector] = LOAD(b, vector, columns);
        EACH(row, height) {
            const Vector factor = SIMD(set1)(a.values[row_offset[row]]);
            EACH(vector, vectors) sum[row][vector] = SIMD(fmadd)(factor, line[vector], sum[row][vector]);
        }
        a.values += a.column_step;
        b += ldb;
    }
}

/* One tile of C = alpha A B + beta C. */
WIDE_INLINE void NAMED(product_tile)(const int height, const int vectors, ptrdiff_t rows, ptrdiff_t columns,
                                     ptrdiff_t depth, double alpha, Operand a, const double *b, ptrdiff_t ldb,
                                     double beta, double *c, ptrdiff_t ldc) {
    Vector sum[TILE_ROWS][TILE_VECTORS];
    EACH(row, height) EACH(vector, vectors) sum[row][vector] = SIMD(setzero)();
    NAMED(accumulate)(height, vectors, sum, a, rows, b, ldb, columns, depth);
    EACH(row, height) if (row < rows) {
        double *line = c + row * ldc;
        EACH(vector, vectors) sum[row][vector] = SIMD(mul)(SIMD(set1)(alpha), sum[row][vector]);
        if (beta != 0) EACH(vector, vectors)
            sum[row][vector] = SIMD(fmadd)(SIMD(set1)(beta), LOAD(line, vector, columns), sum[row][vector]);
        EACH(vector, vectors) STORE(line, vector, columns, sum[row][vector]);
    }
}

/* C (m x n) = alpha A B + beta C, with B and C in rows. */
WIDE void NAMED(product)(ptrdiff_t m, ptrdiff_t n, ptrdiff_t depth, double alpha, Operand a, const double *b,
                         ptrdiff_t ldb, double beta, double *c, ptrdiff_t ldc) {
    for (ptrdiff_t row = 0; row < m; row += TILE_ROWS) {
        const Operand a_rows = {a.values + row * a.row_step, a.row_step, a.column_step};
        for (ptrdiff_t column = 0; column < n; column += TILE_COLUMNS) {
            const ptrdiff_t tile_rows = LEAST(m - row, TILE_ROWS);
            const ptrdiff_t tile_columns = LEAST(n - column, TILE_COLUMNS);
            BY_SHAPE(NAMED(product_tile), tile_rows, tile_columns, depth, alpha, a_rows, b + column, ldb, beta,
                     c + row * ldc + column, ldc);
        }
    }
}

/* One tile of out[row_to, column_to] -= [first second] packed. `second` may have no values. */
WIDE_INLINE void NAMED(update_tile)(const int height, const int vectors, ptrdiff_t rows, ptrdiff_t columns,
                                    ptrdiff_t depth, Operand first, Operand second, const double *packed, double *out,
                                    ptrdiff_t out_step, const int32_t *row_to, const int32_t *column_to) {
    Vector sum[TILE_ROWS][TILE_VECTORS];
    double *line[TILE_ROWS];
    const int adjacent = column_to[columns - 1] - column_to[0] == columns - 1;
    const ptrdiff_t packed_step = LANES * vectors;
    EACH(row, height) {
        line[row] = out + row_to[row < rows ? row : rows - 1] * out_step;
        EACH(vector, vectors) sum[row][vector] = SIMD(setzero)();
    }

    /* The lines to be changed arrive while the product is formed. */
    if (depth >= SHALLOW)
        for (ptrdiff_t column = 0; column < columns + 3; column += 4)
            EACH(row, height) PREFETCH(line[row] + column_to[LEAST(column, columns - 1)]);
    NAMED(accumulate)(height, vectors, sum, first, rows, packed, packed_step, packed_step, depth);
    if (second.values)
        NAMED(accumulate)(height, vectors, sum, second, rows, packed + depth * packed_step, packed_step, packed_step, depth);

    if (adjacent) {
        const ptrdiff_t last_count = columns - LANES * (vectors - 1);
        EACH(row, height) if (row < rows) EACH(vector, vectors) {
            double *run = line[row] + column_to[0] + LANES * vector;
            if (vector + 1 < vectors || last_count == LANES)
                SIMD(storeu)(run, SIMD(sub)(SIMD(loadu)(run), sum[row][vector]));
            else
                NAMED(store_first)(run, last_count, SIMD(sub)(NAMED(load_first)(run, last_count), sum[row][vector]));
        }
        return;
    }

    /* Scatter one element at a time. A missing row takes zero off the last. */
    double tile[TILE_ROWS][TILE_COLUMNS];
    EACH(row, height) EACH(vector, vectors)
        SIMD(storeu)(tile[row] + LANES * vector, row < rows ? sum[row][vector] : SIMD(setzero)());
    for (ptrdiff_t column = 0; column < columns; column++) {
        const ptrdiff_t place = column_to[column];
        EACH(row, height) line[row][place] -= tile[row][column];
    }
}

/* block (depth x padded columns) = the transpose of `columns` rows of a source, padded with zeros. */
WIDE_INLINE void NAMED(pack_transposed)(double *block, const double *source, ptrdiff_t source_step, ptrdiff_t columns,
                                        ptrdiff_t depth) {
    const ptrdiff_t step = PADDED(columns);
    for (ptrdiff_t inner = 0; inner < depth; inner++) SIMD(storeu)(block + (inner + 1) * step - LANES, SIMD(setzero)());
    for (ptrdiff_t column = 0; column < columns; column++)
        for (ptrdiff_t inner = 0; inner < depth; inner++)
            block[inner * step + column] = source[column * source_step + inner];
}

/* out[places[row], matrix, places[column]] -= A[row, matrix] . B[column], on and below the diagonal, and
   a little above it. If `two_sided`, B[row] . A[column, matrix] is taken off too.
   `packed` has room for 2 matrices depth (columns + 16) numbers. */
WIDE void NAMED(update)(double *out, ptrdiff_t width, const int32_t *places, ptrdiff_t rows, ptrdiff_t columns,
                        ptrdiff_t matrices, ptrdiff_t depth, const double *a, const double *b, int two_sided,
                        double *packed) {
    const ptrdiff_t lda = matrices * depth;
    const ptrdiff_t packed_depth = two_sided ? 2 * depth : depth;
    const ptrdiff_t packed_size = packed_depth * PADDED(columns); /* for one matrix */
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
            const ptrdiff_t tile_columns = LEAST(columns - column, TILE_COLUMNS);
            double *block = packed + matrix * packed_size + column * packed_depth;
            NAMED(pack_transposed)(block, b + column * depth, depth, tile_columns, depth);
            if (two_sided)
                NAMED(pack_transposed)(block + depth * PADDED(tile_columns), a + column * lda + matrix * depth, lda,
                                       tile_columns, depth);
        }

    for (ptrdiff_t band = 0; band < rows; band += BAND_ROWS) {
        const ptrdiff_t band_end = LEAST(band + BAND_ROWS, rows);
        for (ptrdiff_t matrix = 0; matrix < matrices; matrix++)
            for (ptrdiff_t column = 0; column < columns; column += TILE_COLUMNS)
                for (ptrdiff_t row = band > column ? band : column; row < band_end; row += TILE_ROWS) {
                    const ptrdiff_t tile_rows = LEAST(rows - row, TILE_ROWS);
                    const ptrdiff_t tile_columns = LEAST(columns - column, TILE_COLUMNS);
                    const Operand first = {a + row * lda + matrix * depth, lda, 1};
                    const Operand second = {two_sided ? b + row * depth : NULL, depth, 1};
                    const double *block = packed + matrix * packed_size + column * packed_depth;
                    BY_SHAPE(NAMED(update_tile), tile_rows, tile_columns, depth, first, second, block,
                             out + matrix * width, matrices * width, places + row, places + column);
                }
    }
}

/* out[row, column] = values[row_at[row], column_at[column]], a run of columns at a time. A row of `out` has
   `out_step` numbers, with a vector to spare. `row_at` may be read up to `rows_known`, to fetch rows early. */
WIDE void NAMED(gather)(const double *values, ptrdiff_t width, const int32_t *row_at, ptrdiff_t rows,
                        ptrdiff_t rows_known, const int32_t *column_at, ptrdiff_t columns, double *out,
                        ptrdiff_t out_step) {
    enum { MOST_RUNS = 256 / LANES, ROWS_AHEAD = 8 };
    for (ptrdiff_t column = 0; column < columns;) {
        int32_t from[MOST_RUNS], to[MOST_RUNS];
        NAMED(Picks) picks[MOST_RUNS];
        int runs = 0;
        for (; column < columns && runs < MOST_RUNS; runs++) {
            from[runs] = column_at[column];
            to[runs] = (int32_t)column;
            column += NAMED(pick_run)(column_at + column, columns - column, picks + runs);
        }
        for (ptrdiff_t row = 0; row < rows; row++) {
            const double *line = values + row_at[row] * width;
            const double *later = values + row_at[row + ROWS_AHEAD < rows_known ? row + ROWS_AHEAD : row] * width;
            for (int run = 0; run < runs; run++) {
                PREFETCH(later + from[run]);
                SIMD(storeu)(out + row * out_step + to[run], NAMED(load_run)(line + from[run], picks[run]));
            }
        }
    }
}

#undef TARGET
#undef LANES
#undef Vector
#undef SIMD
#undef NAMED
