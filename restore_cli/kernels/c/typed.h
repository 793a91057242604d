/* The macros with which the kernels are written, followed by all the kernels, for one floating-point type.
 *
 * C has no templates, so target.h includes this file twice, for float and for double. Before each inclusion, target.h
 * defines:
 *
 *     real          the floating-point type
 *     Bits          the signed integer of the same width
 *     TYPED(name)   the name with the suffix _float32 or _float64, which keeps the two copies apart
 *     SQRT          the square root of a `real`
 *
 * VECTOR_BYTES, the width of the processor's vectors, comes from target_*.c. A whole kernel looks like this:
 *
 *     KERNEL(scale) {
 *         ARRAYS(OUT, SOURCE);
 *         NUMBERS(FACTOR);
 *         const real factor = NUMBER(FACTOR);
 *         const Index cols = ARRAY(OUT)->cols;
 *         for (Index i = first; i < end; i++) {
 *             real *out = ROW(OUT, i);
 *             const real *source = ROW(SOURCE, i);
 *             SIMD for (Index j = 0; j < cols; j++) out[j] = factor * source[j];
 *         }
 *         return 0;
 *     }
 *
 * call.h defines ARRAYS, NUMBERS and ARRAY. A macro named *_ARGUMENTS, from signatures.h, stands for the ARRAYS and
 * NUMBERS of one kernel.
 *
 * A "line" is one row of pixels, unless it is called a cache line. As a rule, i counts lines and j counts columns. A
 * loop often computes both alternatives and then selects one with `?:`, because the compiler cannot vectorise a branch.
 */

/* A vector of LANES reals, on which +, - and * work lane by lane. It is used where the auto-vectoriser would not keep
 * sums in registers. Any pointer to reals may be read as a Vector, whatever its alignment. */
typedef real TYPED(Vector) __attribute__((vector_size(VECTOR_BYTES), aligned(sizeof(real)), may_alias));
#define Vector TYPED(Vector)
#define LANES ((Index)(VECTOR_BYTES / sizeof(real)))

/* The vector that starts at a pointer to reals. It can be read or assigned. */
#define VECTOR_AT(pointer) (*(Vector *)(pointer))

/* Begin the definition of a kernel. Its body sees `call`, and its range of units as `first` and `end`. */
#define KERNEL(name) static int TYPED(name)(const Call *call, Index first, Index end)

/* Always inline a function, so that constant arguments remove its branches and fix the lengths of its loops. */
#define INLINE static inline __attribute__((always_inline))

/* Vectorise the next loop, whose iterations must be independent. A loop that accumulates a sum writes
 * `#pragma omp simd reduction(...)` instead. Neither form starts threads or needs an OpenMP library.
 */
#define SIMD _Pragma("omp simd")

/* Unroll the next loop, whose length must be a constant of at most 16. */
#define UNROLLED _Pragma("GCC unroll 16")

/* These evaluate an argument twice. If either argument is NaN, they give the second. */
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))

#define INFINITE ((real)__builtin_inf())
#define IS_FLOAT32 (sizeof(real) == sizeof(float))

/* A number argument, as a `real`. */
#define NUMBER(name) ((real)call->number[name])

/* A pointer to line i of one plane of an array argument, or NULL if the argument was None. Line i is row i % rows of
 * slice i / rows. The lines run on from plane to plane, so ROW reaches every line of the array. */
#define PLANE_ROW(name, plane, i) TYPED(row_of)(ARRAY(name), plane, i)
#define ROW(name, i) PLANE_ROW(name, 0, i)

/* Return line i of one plane of an array, or NULL if the array was None. */
INLINE real *TYPED(row_of)(const Grid *grid, Index plane, Index i) {
    return grid->data ? (real *)grid->data + (plane * lines_of(grid) + i) * grid->cols : NULL;
}

/* Allocate `count` zeros that start on a cache line, or return NULL. The caller frees them with `release`. */
static real *TYPED(scratch)(Index count) {
    size_t bytes = ((size_t)count * sizeof(real) + CACHE_LINE) / CACHE_LINE * CACHE_LINE;
    real *memory = allocate(bytes);
    return memory ? memset(memory, 0, bytes) : NULL;
}

/* The floats in a cache line. The same number of doubles fills two cache lines. */
#define CACHE_LINE_FLOATS 16

/* The length to allocate for a scratch row: `cols` rounded up to a multiple of 16, plus 16 spare values. The next row
 * then starts on a cache line, and the zeros between the rows allow a read just beyond a row's end.
 */
#define PADDED(cols) (((cols) + (2 * CACHE_LINE_FLOATS - 1)) / CACHE_LINE_FLOATS * CACHE_LINE_FLOATS)

/* Round a number of reals up to a multiple of 16, with none to spare. */
#define WHOLE_CACHE_LINES(count) (PADDED(count) - CACHE_LINE_FLOATS)

/* The order matters: a header may use the functions of those before it. */
#include "vectors.h"
#include "active_set.h"
#include "quasi_newton.h"
#include "convolve.h"
#include "fourier.h"
#include "fit.h"
#include "stencil.h"
#include "fsip.h"
#include "first_order.h"
#include "smooth_norm.h"
#include "interior_point.h"
#include "patches.h"
#include "ranks.h"
#include "stamps.h"
#include "overlap.h"

#undef real
#undef Bits
#undef TYPED
#undef SQRT
