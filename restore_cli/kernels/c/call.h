/* What the binding (module.c), the thread pool and the kernels agree on.
 *
 * A kernel works on units first..last, which are mostly lines of pixels. It reports sums and maxima per unit, and
 * the binding combines them in order, so that no result depends on the number of threads.
 */
#ifndef RESTORE_CALL_H
#define RESTORE_CALL_H

#include <stddef.h>
#include <stdint.h>

typedef ptrdiff_t Index;

enum { MOST_ARGUMENTS = 12, MOST_TOTALS = 8, MOST_TAPS = 256 };

/* The denoiser's patches and groups have one size, so that its loops unroll. */
enum { PATCH_SIDE = 6, GROUP_SIZE = 16 };

/* The Fourier kernels take this many columns or lines as a unit, whatever the width of the vectors. */
enum { COLUMN_BLOCK = 32, LINE_BLOCK = 16 };

/* A C-contiguous array: its last three axes, and all the others as planes. data is NULL where None was passed. */
typedef struct {
    void *data;
    Index planes, depth, rows, cols;
} Grid;

typedef struct {
    Grid grid[MOST_ARGUMENTS];
    double number[MOST_ARGUMENTS];
    int grids;
    double (*totals)[MOST_TOTALS];
} Call;

/* The rows of a stencil's two tables. They and its factors are the last three arrays of a call. */
typedef struct {
    int32_t component, channel, dz, dy, dx;
} Tap;

typedef struct {
    int32_t z0, z1, y0, y1, x0, x1;
} Box;

typedef struct {
    Index side, stride, reach;
} Patches;

/* Returns 0, or -1 when out of memory. */
typedef int (*Kernel)(const Call *call, Index first, Index last);

/* X(name, arguments, totals, units, further check). The NumPy twins document what each computes.
 *
 * Arguments, separated by spaces; a tuple stands for its items:
 *   w r    a written or read array with the first one's depth, rows and columns, and then its planes:
 *          = as many as the first, * any number, or a digit
 *   W R    the same, of any shape
 *   i      an int32 array
 *   n      a number
 * and a trailing ? allows None. Totals: s for a sum over the units, m for a maximum.
 */
#define STENCIL " i i R"
#define KERNELS(X)                                                                                      \
    X(convolve_direct, "w1 R r1? i i i i R", "", all_lines, check_direct)                               \
    X(convolve_separable, "w1 R r1? i i i i R R", "", all_lines, check_separable)                       \
    X(fourier_down, "W R R", "", column_blocks_of_second, check_down)                                   \
    X(fourier_up, "W R r=? R n", "", column_blocks_of_first, check_up)                                  \
    X(fourier_deep, "W R n n n", "", rows_of_first, check_deep)                                         \
    X(fourier_across, "W R R", "", line_blocks_of_second, check_table)                                  \
    X(fourier_filter, "W R R n n n", "", line_blocks, check_filter)                                     \
    X(fourier_solve, "W w= R R R n", "", line_blocks, check_solve)                                      \
    X(cut_windows, "W R i i i R R R", "", all_lines, check_cut)                                         \
    X(join_windows, "W R i i i R R R", "", all_lines, check_join)                                       \
    X(differences, "w* r*" STENCIL, "", lines, check_differences)                                       \
    X(add_differences_adjoint, "w* r*" STENCIL " n", "", lines, check_adjoint)                          \
    X(add_curvature, "w* r= r* r*? r*? r=?" STENCIL, "s", lines, check_add_curvature)                   \
    X(dot, "r* r=", "s", all_lines, NULL)                                                               \
    X(combine, "w* r= n n", "s", all_lines, NULL)                                                       \
    X(multiply, "w* r= r=", "s", all_lines, NULL)                                                       \
    X(advance, "w* w= r= n n", "", all_lines, NULL)                                                     \
    X(mix_channels, "w* R", "", lines, check_mixing)                                                    \
    X(median_of_nine, "w* r=", "", all_lines, NULL)                                                     \
    X(greatest_around, "w* r= n n n", "", all_lines, check_around)                                      \
    X(mean_around, "w* r= n n", "", all_lines, check_around)                                            \
    X(squares, "w* r= r=?", "s", all_lines, NULL)                                                       \
    X(deviance, "w* w=? r= r= r=?", "s", all_lines, NULL)                                               \
    X(intensity_of_root, "w* w= r= n", "", all_lines, NULL)                                                 \
    X(close_pair, "w* w= r= r= r=? r=? n", "ssssss", all_lines, NULL)                                   \
    X(mix_gradient, "w* r= r= r=? r=? r=? n n n n n", "", all_lines, NULL)                              \
    X(free_products, "r* r= r= r=? r=? r=? n", "sss", all_lines, NULL)                                  \
    X(mix_direction, "w* w= r= r= r=? r=? n n n n n", "", all_lines, NULL)                              \
    X(freeze, "w* w= r= r= n", "s", all_lines, NULL)                                                    \
    X(project_step, "w* w= r= r=? n n", "", all_lines, NULL)                                            \
    X(projected_squares, "r* r= n n", "s", all_lines, NULL)                                             \
    X(fsip_build, "w* r* r* r*? r*? r*? i i" STENCIL, "s", lines_of_factor, check_fsip_build)           \
    X(fsip_apply, "w* r= r* i", "s", all_lines, check_fsip_apply)                                       \
    X(primal_step, "w* w= w= r*" STENCIL " n n n n n", "", lines, check_primal_step)                    \
    X(extrapolate, "w* w= n", "", all_lines, NULL)                                                      \
    X(fit_dual_step, "w* r= r= r=? n n n n", "", all_lines, NULL)                                       \
    X(poisson_dual_step, "w* r= r= r= r=? n n n", "", all_lines, NULL)                                  \
    X(floor_dual_step, "w* w= n n n", "", all_lines, NULL)                                              \
    X(penalty_dual_step, "w* r* w*? n n n n" STENCIL " n n n", "", lines, check_penalty_dual_step)      \
    X(norm_sum, "r* r*?" STENCIL " n n", "ss", lines, check_norm_sum)                                   \
    X(add_norm_gradient, "w* r=" STENCIL " n n n", "s", lines, check_norm_gradient)                     \
    X(add_faint_edges, "w* r=" STENCIL " n n", "", lines, check_faint_edges)                            \
    X(norm_curvature, "w* w* r*" STENCIL " n n", "", lines, check_norm_curvature)                       \
    X(norm_dual_step, "w* r* r*" STENCIL " n n n", "", lines, check_norm_dual_step)                     \
    X(match_patches, "W R n n n", "", slices_of_first, check_matches)                                   \
    X(shrink_groups, "W R R n n n n", "", slices_of_first, check_groups)                                \
    X(gather_strips, "W R n n n", "", all_lines, check_gather)                                          \
    X(add_stamps, "W R i", "", lines, check_add_stamps)                                                 \
    X(stamp_products, "W R R i", "", slices_of_first, check_stamp_products)                             \
    X(split_linearise, "w1 w1 r4 r1 r3? n n", "", lines, NULL)                                          \
    X(split_direction, "w3 r4 r1 r1 r1 r1 n n n", "mmsss", lines, NULL)                                 \
    X(split_advance, "w4 r3 n n", "s", lines, NULL)

#define KERNEL_INDEX(name, ...) KERNEL_##name,
enum { KERNELS(KERNEL_INDEX) KERNEL_COUNT };

/* Every kernel for float and for double, compiled for one instruction set. */
typedef struct {
    Kernel float32[KERNEL_COUNT], float64[KERNEL_COUNT];
} Target;

/* On Windows, GCC does not align its stack for wide vectors. */
#if defined(__x86_64__) && (defined(__clang__) || !defined(_WIN32)) && !defined(BASELINE_ONLY)
#define HAS_WIDE_TARGETS 1
extern const Target target_avx2, target_avx512;
#endif
extern const Target target_baseline;

/* Runs a kernel over `units` units on up to `threads` threads, the caller's among them. */
int run_units(Kernel kernel, const Call *call, Index units, int threads);

static inline Index lines_of(const Grid *grid) { return grid->depth * grid->rows; }

static inline Index blocks_of(Index count, Index block) { return (count + block - 1) / block; }

static inline Patches patches_of(const Call *call) {
    return (Patches){(Index)call->number[0], (Index)call->number[1], (Index)call->number[2]};
}

/* Where reference k starts along an axis of this length. The last one is flush with the edge. */
static inline Index patch_start(Patches patches, Index k, Index length) {
    return k * patches.stride < length - patches.side ? k * patches.stride : length - patches.side;
}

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
