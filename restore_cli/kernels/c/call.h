/* What the binding (module.c), the thread pool and the kernels agree on.
 *
 * A kernel works on rows first..last of its first array. It reports sums and maxima per row, and the
 * binding combines them in order, so that no result depends on the number of threads.
 */
#ifndef RESTORE_CALL_H
#define RESTORE_CALL_H

#include <stddef.h>
#include <stdint.h>

typedef ptrdiff_t Index;

enum { MOST_ARGUMENTS = 12, MOST_TOTALS = 8 };

/* A C-contiguous array as planes x rows x cols; data is NULL where None was passed. */
typedef struct {
    void *data;
    Index planes, rows, cols;
} Grid;

typedef struct {
    Grid grid[MOST_ARGUMENTS];
    double number[MOST_ARGUMENTS];
    double (*totals)[MOST_TOTALS];
} Call;

/* Returns 0, or -1 when out of memory. */
typedef int (*Kernel)(const Call *call, Index first, Index last);

/* X(name, arguments, totals, further check). The NumPy twins document what each computes.
 *
 * Arguments, separated by spaces:
 *   wN rN  a written or read array of N planes (* for any number) with the first array's rows and columns
 *   a      a read array of any shape
 *   i      an int32 array
 *   n      a number
 * and a trailing ? allows None. Totals: s for a sum over the rows, m for a maximum.
 */
#define KERNELS(X)                                                                   \
    X(convolve_direct, "w1 a r1? i i i i a", "", check_direct)                       \
    X(convolve_separable, "w1 a r1? i i i i a a", "", check_separable)               \
    X(differences, "w2 r1 n", "", check_order)                                       \
    X(add_differences_adjoint, "w1 r2 n", "", check_order)                           \
    X(add_curvature, "w1 r1 r* r1? n", "s", check_curvature)                         \
    X(dot, "r1 r1", "s", NULL)                                                       \
    X(combine, "w1 r1 n n", "s", NULL)                                               \
    X(advance, "w1 w1 r1 n n", "", NULL)                                             \
    X(misfit, "w1 r1 r1?", "s", NULL)                                                \
    X(freeze, "w1 w1 r1 r1 n n", "s", NULL)                                          \
    X(project_step, "w1 w1 r1 r1? n n", "", NULL)                                    \
    X(fsip_build, "w* r* r* r1? i i n", "s", check_fsip_build)                       \
    X(fsip_apply, "w1 r1 r* i", "s", check_fsip_apply)                               \
    X(primal_step, "w1 w1 r1 r2 n n n n n n", "", check_order)                       \
    X(fit_dual_step, "w1 r1 r1 r1? n n n n n", "", NULL)                             \
    X(penalty_dual_step, "w2 r1 n n n n n n n", "", check_order)                     \
    X(tv_optimality, "w1 r1 r2 n n n n", "sssss", NULL)                              \
    X(tv_curvature, "w3 r1 r2 n n", "", NULL)                                        \
    X(tv_dual_step, "w2 r2 r1 r1 n", "", NULL)                                       \
    X(split_linearise, "w1 w1 r4 r1 r3? n", "", NULL)                                \
    X(split_direction, "w3 r4 r1 r1 r1 r1 n n", "mmsss", NULL)                       \
    X(split_advance, "w4 r3 n n", "s", NULL)

#define KERNEL_INDEX(name, ...) KERNEL_##name,
enum { KERNELS(KERNEL_INDEX) KERNEL_COUNT };

/* Every kernel for float and for double, compiled for one instruction set. */
typedef struct {
    Kernel single[KERNEL_COUNT], twice[KERNEL_COUNT];
} Target;

#if defined(__x86_64__) && defined(__GNUC__) && !defined(BASELINE_ONLY)
#define HAS_WIDE_TARGETS 1
extern const Target target_avx2, target_avx512;
#endif
extern const Target target_baseline;

/* Runs a kernel over `rows` rows on up to `threads` threads, the caller's among them. */
int run_rows(Kernel kernel, const Call *call, Index rows, int threads);

/* Where the indices 0, 1, ... count - 1 stand in a row in a boundary map, or -1. */
static inline Index core_of(const Grid *map, Index count) {
    const int32_t *at = map->data;
    for (Index start = 0; start + count <= map->cols; start++) {
        Index run = 0;
        while (run < count && at[start + run] == run) run++;
        if (run == count) return start;
    }
    return -1;
}

/* The row of a list of (down, across) offsets that holds this one, or -1. */
static inline Index find_offset(const Grid *offsets, Index down, Index across) {
    const int32_t *at = offsets->data;
    for (Index k = 0; k < offsets->rows; k++)
        if (at[2 * k] == down && at[2 * k + 1] == across) return k;
    return -1;
}

#endif
