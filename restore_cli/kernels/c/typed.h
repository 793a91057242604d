/* The kernels for one type `real`, and the vocabulary that they share. Included once per type. */

/* Explicit vectors, where the auto-vectoriser would not keep sums in registers. They may be unaligned. */
typedef real TYPED(Vector) __attribute__((vector_size(VECTOR_BYTES), aligned(sizeof(real)), may_alias));
#define Vector TYPED(Vector)
#define LANES ((Index)(VECTOR_BYTES / sizeof(real)))

#define KERNEL(name) static int TYPED(name)(const Call *call, Index first, Index last)
#define INLINE static inline __attribute__((always_inline))
#define SIMD _Pragma("omp simd")
#define UNROLLED _Pragma("GCC unroll 16")
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))
#define INFINITE ((real)__builtin_inf())
#define NUMBER(k) ((real)call->number[k])

/* Line i of a plane of the k-th array argument, or NULL where None was passed. Lines run on from plane to plane. */
#define PLANE_ROW(k, plane, i) TYPED(row_of)(call->grid + (k), plane, i)
#define ROW(k, i) PLANE_ROW(k, 0, i)

INLINE real *TYPED(row_of)(const Grid *grid, Index plane, Index i) {
    return grid->data ? (real *)grid->data + (plane * lines_of(grid) + i) * grid->cols : NULL;
}

/* Zeroed scratch memory on a cache line; release it with `release`. */
static real *TYPED(scratch)(Index count) {
    size_t bytes = ((size_t)count * sizeof(real) + 64) / 64 * 64;
    real *memory = allocate(bytes);
    return memory ? memset(memory, 0, bytes) : NULL;
}

/* The length of a scratch row that keeps the next one on a cache line. */
#define PADDED(cols) (((cols) + 31) / 16 * 16)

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
