/* The list of all the kernels, with the types and names of their arguments. call.h includes it. */
#ifndef RESTORE_SIGNATURES_H
#define RESTORE_SIGNATURES_H

/* KERNELS(X) expands the macro X once for each kernel. From this one table come the kernels' indices (call.h), the
 * tables of function pointers (target.h), and the Python functions with their checks (module.c). Its columns are
 *
 *     X(name, arguments, totals, units, check)
 *
 * `arguments` has a code for each argument, with spaces between them. A tuple passed from Python is flattened, and each
 * of its items has a code.
 *
 *     w, r   An array that is written (w) or only read (r), with the depth, rows and columns of the first array.
 *            The next character gives the number of its planes (all the axes before those three, merged):
 *            = for as many as the first array, * for any number, or a digit.
 *     W, R   An array that is written or only read, of any shape.
 *     i      An array of int32.
 *     n      A number. A Python bool arrives as 0 or 1.
 *     ?      After the code of an array, this allows None.
 *
 * `totals` has a letter for each number that the kernel returns: s for a sum over the units, and m for a maximum.
 * `units` is the function in checks.h that counts the units of work, which are shared among the threads.
 * `check` is the function in checks.h that tests whatever the codes cannot express, or NULL.
 *
 * For example, "w* r= n n" with "s" is a kernel that writes one array, reads another of the same shape, takes two
 * numbers and returns one sum. STENCIL stands for the three arrays of a Python `Stencil`: taps, boxes and factors.
 */
#define STENCIL " i i R"
#define KERNELS(X)                                                                                      \
    X(convolve_direct, "w1 R r1? i i i i R", "", all_lines, check_direct)                               \
    X(convolve_separable, "w1 R r1? i i i i R R", "", all_lines, check_separable)                       \
    X(fourier_down, "W R R", "", column_blocks_of_second, check_down)                                   \
    X(fourier_up, "W R r=? R n", "", column_blocks_of_first, check_up)                                  \
    X(fourier_deep, "W R n n n", "", rows_of_first, check_deep)                                         \
    X(fourier_across, "W R R", "", line_blocks_of_second, check_across)                                 \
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
    X(greatest_around, "w* r= n n n", "", all_lines, check_filter_step)                                 \
    X(mean_around, "w* r= n n", "", all_lines, check_filter_step)                                       \
    X(squares, "w* r= r=?", "s", all_lines, NULL)                                                       \
    X(deviance, "w* w=? r= r= r=?", "s", all_lines, NULL)                                               \
    X(intensity_of_root, "w* w= r= n", "", all_lines, NULL)                                             \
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

/* The names of a kernel's arguments, for the kernels that share those names with a check or a helper function. Each
 * function that uses the names begins with one of these macros. The other kernels declare their own names. A stencil's
 * three arrays come after the arrays that are named here, and `open_stencil` in stencil.h finds them.
 * CONVOLVE_ARGUMENTS is the part that DIRECT_ARGUMENTS and SEPARABLE_ARGUMENTS have in common.
 */
#define CONVOLVE_ARGUMENTS ARRAYS(OUT, SOURCE, WEIGHTS, SOURCE_ROWS, SOURCE_COLS, OUT_ROWS, OUT_COLS)
#define DIRECT_ARGUMENTS ARRAYS(OUT, SOURCE, WEIGHTS, SOURCE_ROWS, SOURCE_COLS, OUT_ROWS, OUT_COLS, TAPS)
#define SEPARABLE_ARGUMENTS ARRAYS(OUT, SOURCE, WEIGHTS, SOURCE_ROWS, SOURCE_COLS, OUT_ROWS, OUT_COLS, DOWN, ACROSS)
#define FOURIER_DOWN_ARGUMENTS ARRAYS(SPECTRUM, IMAGE, ROOTS)
#define FOURIER_UP_ARGUMENTS ARRAYS(IMAGE, SPECTRUM, WEIGHTS, ROOTS); NUMBERS(SCALE)
#define FOURIER_DEEP_ARGUMENTS ARRAYS(SPECTRUM, ROOTS); NUMBERS(DEPTH, WIDTH, IS_INVERSE)
#define FOURIER_ACROSS_ARGUMENTS ARRAYS(TRANSFER, SPECTRUM, ROOTS)
#define FOURIER_FILTER_ARGUMENTS ARRAYS(SPECTRUM, TRANSFER, ROOTS); NUMBERS(WIDTH_IN, WIDTH_OUT, CONJUGATE)
#define FOURIER_SOLVE_ARGUMENTS ARRAYS(ON_DATA, ON_X, TRANSFER, GAINS, ROOTS); NUMBERS(WIDTH)
#define CUT_ARGUMENTS ARRAYS(PIECES, VOLUME, Z_STARTS, Y_STARTS, X_STARTS, Z_SHARES, Y_SHARES, X_SHARES)
#define JOIN_ARGUMENTS ARRAYS(VOLUME, PIECES, Z_STARTS, Y_STARTS, X_STARTS, Z_SHARES, Y_SHARES, X_SHARES)
#define DIFFERENCES_ARGUMENTS ARRAYS(OUT, X)
#define ADJOINT_ARGUMENTS ARRAYS(OUT, FIELD); NUMBERS(SCALE)
#define ADD_CURVATURE_ARGUMENTS ARRAYS(OUT, X, STIFFNESS, DUAL, HALF_NORMAL, DIAGONAL)
#define MIX_CHANNELS_ARGUMENTS ARRAYS(IMAGE, MATRIX)
#define FSIP_BUILD_ARGUMENTS ARRAYS(FACTOR, BANDS, STIFFNESS, DUAL, HALF_NORMAL, DIAGONAL, PATTERN, OFFSETS)
#define FSIP_APPLY_ARGUMENTS ARRAYS(OUT, RESIDUAL, FACTOR, PATTERN)
#define PRIMAL_STEP_ARGUMENTS ARRAYS(X, AHEAD, PULL, DUAL); NUMBERS(TAU, SHRINK, FLOOR, BARRIER, RELAX)
#define FIT_DUAL_ARGUMENTS ARRAYS(DUAL, BLURRED, DATA, WEIGHTS); NUMBERS(IS_ABSOLUTE, SIGMA, BARRIER, RELAX)
#define PENALTY_DUAL_ARGUMENTS ARRAYS(DUAL, X, HEIGHT); NUMBERS(GROUP, SHRINK, LIFT, RADIUS, SIGMA, BARRIER, RELAX)
#define NORM_SUM_ARGUMENTS ARRAYS(X, DUAL); NUMBERS(GROUP, SMOOTHING)
#define NORM_GRADIENT_ARGUMENTS ARRAYS(OUT, X); NUMBERS(GROUP, SMOOTHING, WEIGHT)
#define FAINT_EDGES_ARGUMENTS ARRAYS(OUT, X); NUMBERS(LIMIT, WEIGHT)
#define NORM_CURVATURE_ARGUMENTS ARRAYS(STIFFNESS, HALF_NORMAL, X); NUMBERS(SMOOTHING, WEIGHT)
#define NORM_DUAL_ARGUMENTS ARRAYS(DUAL, X, STEP); NUMBERS(GROUP, SMOOTHING, LENGTH)
#define MATCH_ARGUMENTS ARRAYS(MATCHES, IMAGE); NUMBERS(SIDE, STRIDE, REACH)
#define SHRINK_ARGUMENTS ARRAYS(STRIPS, IMAGE, MATCHES); NUMBERS(SIDE, STRIDE, REACH, THRESHOLD)
#define GATHER_ARGUMENTS ARRAYS(IMAGE, STRIPS); NUMBERS(SIDE, STRIDE, REACH)
#define ADD_STAMPS_ARGUMENTS ARRAYS(PLANE, STAMPS, CORNERS)
#define STAMP_PRODUCTS_ARGUMENTS ARRAYS(BLOCKS, LEFT, RIGHT, PAIRS)

#endif
