/* Skinny products on processors with AVX2 or AVX-512, chosen at run time.

   Most of a pedigree's arithmetic is in fronts that are tall but only a few dozen columns wide. There BLAS
   spends as long packing its operands as multiplying them, and its result must then be scattered at the
   speed of memory. These tiles read their operands in place and scatter from registers, while the lines
   that they will change are being fetched. Everywhere else the callers use BLAS.

   This file has what differs between the instruction sets. The loops are in tile_loops.h. */
#ifndef MIVQUE_TILES_H
#define MIVQUE_TILES_H

#include <stddef.h>
#include <stdint.h>

/* A tile is a block of the result that stays in registers: up to `lanes` rows of 3 vectors. */
enum { TILE_VECTORS = 3, MOST_LANES = 8 };

/* Element (row, column) is values[row * row_step + column * column_step]. */
typedef struct {
    const double *values;
    ptrdiff_t row_step, column_step;
} Operand;

#if defined(__x86_64__) && defined(__GNUC__) && !defined(_MSC_VER)
#include <immintrin.h>

#define WIDE __attribute__((target(TARGET), unused)) static
#define WIDE_INLINE __attribute__((target(TARGET), always_inline)) static inline
#define UNROLLED _Pragma("GCC unroll 8")
#define PREFETCH(address) __builtin_prefetch(address, 0, 2)
#define EACH(name, count) UNROLLED for (int name = 0; name < (count); name++)
#define LEAST(a, b) ((a) < (b) ? (a) : (b))

enum {
    CACHE_LINE = 64,    /* bytes */
    BAND_ROWS = 48,     /* a band of rows and one block of B fit the first-level cache together */
    SHALLOW = 16,       /* a depth below which an update is all waiting on memory */
    SMALL_UPDATE = 2048 /* elements whose lines can be fetched together */
};

/* The numbers in a vector of this processor, or 0 if it has no tiles. */
static inline int widest_lanes(void) {
    if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 0;
    return __builtin_cpu_supports("avx512f") ? 8 : 4;
}

#define TARGET "avx2,fma"
#define LANES 4
#define Vector __m256d
#define SIMD(operation) _mm256_##operation##_pd
#define NAMED(name) name##_avx2

WIDE_INLINE Vector load_first_avx2(const double *from, ptrdiff_t count) {
    return _mm256_maskload_pd(from, _mm256_cmpgt_epi64(_mm256_set1_epi64x(count), _mm256_setr_epi64x(0, 1, 2, 3)));
}

/* In halves, because a masked store is very slow on AMD's processors. */
WIDE_INLINE void store_first_avx2(double *to, ptrdiff_t count, Vector value) {
    const __m128d low = _mm256_castpd256_pd128(value), high = _mm256_extractf128_pd(value, 1);
    if (count == 1) _mm_store_sd(to, low);
    else _mm_storeu_pd(to, low);
    if (count == 3) _mm_store_sd(to + 2, high);
    if (count == 4) _mm_storeu_pd(to + 2, high);
}

/* A run is as many of some ascending columns as one vector can fetch: here, adjacent ones. */
typedef __m256i Picks_avx2;

WIDE_INLINE ptrdiff_t pick_run_avx2(const int32_t *column_at, ptrdiff_t columns, Picks_avx2 *picks) {
    ptrdiff_t count = 1;
    while (count < LEAST(columns, LANES) && column_at[count] == column_at[0] + count) count++;
    *picks = _mm256_cmpgt_epi64(_mm256_set1_epi64x(count), _mm256_setr_epi64x(0, 1, 2, 3));
    return count;
}

WIDE_INLINE Vector load_run_avx2(const double *from, Picks_avx2 picks) { return _mm256_maskload_pd(from, picks); }

#include "tile_loops.h"

#define TARGET "avx512f,fma"
#define LANES 8
#define Vector __m512d
#define SIMD(operation) _mm512_##operation##_pd
#define NAMED(name) name##_avx512

WIDE_INLINE Vector load_first_avx512(const double *from, ptrdiff_t count) {
    return _mm512_maskz_loadu_pd((__mmask8)((1 << count) - 1), from);
}

WIDE_INLINE void store_first_avx512(double *to, ptrdiff_t count, Vector value) {
    _mm512_mask_storeu_pd(to, (__mmask8)((1 << count) - 1), value);
}

/* Here a run may have gaps, which are closed up. */
typedef __mmask8 Picks_avx512;

WIDE_INLINE ptrdiff_t pick_run_avx512(const int32_t *column_at, ptrdiff_t columns, Picks_avx512 *picks) {
    ptrdiff_t count = 0;
    for (*picks = 0; count < columns && column_at[count] < column_at[0] + LANES; count++)
        *picks |= 1 << (column_at[count] - column_at[0]);
    return count;
}

WIDE_INLINE Vector load_run_avx512(const double *from, Picks_avx512 picks) {
    return _mm512_maskz_compress_pd(picks, _mm512_maskz_loadu_pd(picks, from));
}

#include "tile_loops.h"

#define WITH_LANES(lanes, name, ...) ((lanes) == 8 ? name##_avx512(__VA_ARGS__) : name##_avx2(__VA_ARGS__))

#else
#define PREFETCH(address) ((void)0)
static inline int widest_lanes(void) { return 0; }
#define WITH_LANES(...) ((void)0)
#endif

#define tiled_product(lanes, ...) WITH_LANES(lanes, product, __VA_ARGS__)
#define tiled_update(lanes, ...) WITH_LANES(lanes, update, __VA_ARGS__)
#define tiled_gather(lanes, ...) WITH_LANES(lanes, gather, __VA_ARGS__)

#endif
