/* Products of a sum of small blocks, the links, with a batch of vectors that is laid out as equations x vectors.

   Links that follow one another with the same column and table are a bundle, and share one product with the table.
   Each link then costs only a multiple of a node's numbers, which lie in one piece. */
#ifndef MIVQUE_LINKS_H
#define MIVQUE_LINKS_H

#include <string.h>

#include "narrow.h"

enum { LINKS_AHEAD = 8, LINE_NUMBERS = 8 };

/* coefficient * table, between the equations of two nodes. Table 2t + 1 is the transpose of table 2t. */
typedef struct {
    double coefficient;
    int32_t row, column, table;
} Link;

#if defined(__GNUC__)
#define FETCH(address) __builtin_prefetch(address)
#else
#define FETCH(address) ((void)(address))
#endif

/* Some links, with their tables as tables x order x order. */
typedef struct {
    const Link *links;
    ptrdiff_t count, order;
    const double *tables;
    const int32_t *shapes;      /* the rows and the columns of each table */
    const uint8_t *is_identity; /* for each table, as those of the relationships are */
    ptrdiff_t row_origin;       /* the first equation of the vectors on the side of the links' rows */
    double *scratch;            /* room for order x vectors */
} LinkRun;

INLINED void multiple_chunk(const int chunk, ptrdiff_t first, double factor, const double *__restrict x,
                            double *__restrict out) {
    EACH_VECTOR out[first + vector] += factor * x[first + vector];
}

/* out += factor * x, for so many numbers. */
INLINED void add_multiple(ptrdiff_t vectors, double factor, const double *x, double *out) {
    ptrdiff_t first = 0;
    TAKE_CHUNKS(8, multiple_chunk, factor, x, out);
    if (vectors & 4) multiple_chunk(4, vectors & ~7, factor, x, out);
    if (vectors & 2) multiple_chunk(2, vectors & ~3, factor, x, out);
    if (vectors & 1) multiple_chunk(1, vectors & ~1, factor, x, out);
}

INLINED void table_chunk(const int chunk, ptrdiff_t first, LinkRun run, ptrdiff_t table, const double *__restrict x,
                         double *__restrict out, ptrdiff_t vectors) {
    const double *block = run.tables + table * run.order * run.order;
    double sum[LARGEST_CHUNK];
    for (ptrdiff_t row = 0; row < run.shapes[2 * table]; row++) {
        EACH_VECTOR sum[vector] = out[row * vectors + first + vector];
        for (ptrdiff_t column = 0; column < run.shapes[2 * table + 1]; column++) {
            const double factor = block[row * run.order + column];
            EACH_VECTOR sum[vector] += factor * x[column * vectors + first + vector];
        }
        EACH_VECTOR out[row * vectors + first + vector] = sum[vector];
    }
}

/* The hubs lie all over memory, so each one's numbers are fetched some links ahead. */
INLINED void fetch_ahead(LinkRun run, ptrdiff_t number, const double *of_hubs, ptrdiff_t vectors) {
    if (number + LINKS_AHEAD >= run.count) return;
    const Link *later = run.links + number + LINKS_AHEAD;
    if (later->column == later[-1].column) return;
    for (ptrdiff_t place = 0; place < run.order * vectors; place += LINE_NUMBERS)
        FETCH(of_hubs + later->column * vectors + place);
}

INLINED int is_in_bundle(LinkRun run, ptrdiff_t number, Link first) {
    return number < run.count && run.links[number].column == first.column && run.links[number].table == first.table;
}

/* out += scale * M x, where M is the sum of the links. */
WIDELY_VECTORISED void add_links(LinkRun run, double scale, const double *x, double *out, ptrdiff_t vectors) {
    for (ptrdiff_t number = 0; number < run.count;) {
        const Link bundle = run.links[number];
        const ptrdiff_t length = run.shapes[2 * bundle.table] * vectors;
        const double *source = x + bundle.column * vectors;
        const int has_table = !run.is_identity[bundle.table];
        if (has_table) {
            memset(run.scratch, 0, length * sizeof(double));
            IN_CHUNKS(table_chunk, run, bundle.table, source, run.scratch, vectors);
            source = run.scratch;
        }
        do {
            const Link link = run.links[number];
            fetch_ahead(run, number++, x, vectors);
            add_multiple(length, scale * link.coefficient, source, out + (link.row - run.row_origin) * vectors);
        } while (has_table && is_in_bundle(run, number, bundle));
    }
}

/* out += M' x. */
WIDELY_VECTORISED void add_transposed_links(LinkRun run, const double *x, double *out, ptrdiff_t vectors) {
    for (ptrdiff_t number = 0; number < run.count;) {
        const Link bundle = run.links[number];
        const ptrdiff_t length = run.shapes[2 * bundle.table] * vectors;
        double *target = out + bundle.column * vectors;
        const int has_table = !run.is_identity[bundle.table];
        double *total = has_table ? memset(run.scratch, 0, length * sizeof(double)) : target;
        do {
            const Link link = run.links[number];
            fetch_ahead(run, number++, out, vectors);
            add_multiple(length, link.coefficient, x + (link.row - run.row_origin) * vectors, total);
        } while (has_table && is_in_bundle(run, number, bundle));
        if (has_table) IN_CHUNKS(table_chunk, run, bundle.table ^ 1, total, target, vectors);
    }
}

#endif
