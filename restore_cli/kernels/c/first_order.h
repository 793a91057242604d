/* The updates of the relaxed primal-dual iterations. The NumPy twins are in ../first_order.py, which explains the
 * symbols.
 *
 * Each update takes a gradient step of length tau (for x) or sigma (for a dual), which gives `moved`. It applies a
 * proximal map to `moved`, and then moves the variable `relax` times the distance to the result:
 *
 *     variable += relax * (prox(moved) - variable)
 *
 * The iterations minimise fit(Kx) + penalty(Gx) over x >= floor, where K is the blur and G the finite differences.
 * `ahead` is x extrapolated, and the "pull" is K' (the fit's dual) + G' (the penalty's dual). A positive `barrier`
 * replaces a bound by a logarithmic barrier. `blurred` is K times `ahead`, and `weights` are the pixels' weights in the
 * fit. A "group" is the set of differences at one pixel that share a norm in the penalty.
 *
 * The fit's dual has the shape of the data, and the dual of x >= 0 has the shape of x. The penalty's dual is a "field",
 * with the shape of Gx (see stencil.h). A unit of work is a line; in the two kernels that take a stencil, it is a line
 * in all the planes.
 *
 * typed.h includes this file, and explains its macros, such as KERNEL, TYPED, ROW and LANES. Each thread runs a KERNEL
 * on the units of work from `first` up to `last`. A "line" is one row of pixels.
 */

/* Return the s > 0 for which s - barrier / s = room. `room` is a signed distance from a bound, and s is that distance
 * under a logarithmic barrier. The quadratic's two roots are found in a way that avoids cancellation.
 */
INLINE real TYPED(soften)(real room, real barrier) {
    real larger = (MAX(room, -room) + SQRT(room * room + 4 * barrier)) / 2;
    real smaller = barrier / larger;
    return room > 0 ? larger : smaller;
}

/* Return `moved`, kept inside (-bound, bound) by a barrier. The nearer end is solved for exactly. The farther end
 * pushes with the force barrier / distance, where the distance is taken from the old dual. */
INLINE real TYPED(within_barrier)(real moved, real dual, real bound, real barrier) {
    const real sign = moved < 0 ? -1 : 1;
    const real far_push = barrier / (bound + MAX(sign * dual, 0));
    return sign * (bound - TYPED(soften)(bound - sign * moved - far_push, barrier));
}

/* Return `moved`, clipped to [-bound, bound]. */
INLINE real TYPED(clipped)(real moved, real bound) {
    const real capped = MIN(moved, bound);
    return MAX(capped, -bound);
}

/* Make line i of the field for `primal_step`, which is the dual itself. */
static double TYPED(dual_field)(const Call *call, const Stencil *stencil, Index i) {
    PRIMAL_STEP_ARGUMENTS;
    TYPED(load_field)(stencil, ARRAY(DUAL), i, 1);
    return 0;
}

/* Update line i of x and of `ahead`, once the pull is complete there. */
static double TYPED(move_primal)(const Call *call, Index i) {
    PRIMAL_STEP_ARGUMENTS;
    const real tau = NUMBER(TAU);
    const real shrink = NUMBER(SHRINK);
    const real floor = NUMBER(FLOOR);
    const real barrier = NUMBER(BARRIER);
    const real relax = NUMBER(RELAX);
    const Index cols = ARRAY(X)->cols;
    for (Index channel = 0; channel < ARRAY(X)->planes; channel++) {
        real *x = PLANE_ROW(X, channel, i);
        real *ahead = PLANE_ROW(AHEAD, channel, i);
        const real *pull = PLANE_ROW(PULL, channel, i);
        SIMD for (Index j = 0; j < cols; j++) ahead[j] = shrink * (x[j] - tau * pull[j]);
        if (barrier > 0) {
            SIMD for (Index j = 0; j < cols; j++) ahead[j] = TYPED(soften)(ahead[j], barrier);
        }
        SIMD for (Index j = 0; j < cols; j++) {
            real change = MAX(ahead[j], floor) - x[j];
            ahead[j] = x[j] + 2 * change;
            x[j] += relax * change;
        }
    }
    return 0;
}

/* Add G' dual to the pull, and find change = max(shrink * (x - tau * pull), floor) - x. Then update x and `ahead` with
 * that change, as `extrapolate` does. `shrink` is 1 / (1 + tau * ridge), for a term ridge |x|^2 / 2 in the objective.
 *
 * Arrays: X, AHEAD, PULL, DUAL. Numbers: TAU, SHRINK, FLOOR, BARRIER, RELAX.
 */
KERNEL(primal_step) {
    PRIMAL_STEP_ARGUMENTS;
    return TYPED(add_field_adjoint)(call, ARRAY(PULL), first, last, TYPED(dual_field), TYPED(move_primal));
}

/* Given a change in `ahead`, set ahead = x + 2 change, and then x += relax change. */
KERNEL(extrapolate) {
    ARRAYS(X, AHEAD);
    NUMBERS(RELAX);
    const real relax = NUMBER(RELAX);
    const Index cols = ARRAY(X)->cols;
    for (Index i = first; i < last; i++) {
        real *x = ROW(X, i);
        real *ahead = ROW(AHEAD, i);
        SIMD for (Index j = 0; j < cols; j++) {
            real change = ahead[j];
            ahead[j] = x[j] + 2 * change;
            x[j] += relax * change;
        }
    }
    return 0;
}

/* Do line i of `fit_dual_step`. `weighted` must be a constant, so that no loop has a branch. */
INLINE void TYPED(fit_dual_row)(const Call *call, Index i, const int weighted) {
    FIT_DUAL_ARGUMENTS;
    const real is_absolute = NUMBER(IS_ABSOLUTE);
    const real sigma = NUMBER(SIGMA);
    const real barrier = NUMBER(BARRIER);
    const real relax = NUMBER(RELAX);
    const Index cols = ARRAY(DUAL)->cols;
    real *dual = ROW(DUAL, i);
    const real *blurred = ROW(BLURRED, i);
    const real *data = ROW(DATA, i);
    const real *weights = ROW(WEIGHTS, i);
/* The loop over the line, where `aim` is the proximal map as an expression in `moved` and `weight`. */
#define UPDATE(aim)                                                  \
    SIMD for (Index j = 0; j < cols; j++) {                          \
        const real moved = dual[j] + sigma * (blurred[j] - data[j]); \
        const real weight = weighted ? weights[j] : 1;               \
        const real stepped = dual[j] + relax * ((aim) - dual[j]);    \
        dual[j] = weight > 0 ? stepped : 0;                          \
    }
    if (!is_absolute) {
        UPDATE(moved * (weight / (weight + sigma)));
    } else if (barrier > 0) {
        UPDATE(TYPED(within_barrier)(moved, dual[j], weight, barrier));
    } else {
        UPDATE(TYPED(clipped)(moved, weight));
    }
#undef UPDATE
}

/* Update the dual of weighted squares, or of weighted absolute values. It is zero where the weight is zero.
 *
 * Arrays: DUAL, BLURRED, DATA, WEIGHTS. Numbers: IS_ABSOLUTE, SIGMA, BARRIER, RELAX.
 */
KERNEL(fit_dual_step) {
    FIT_DUAL_ARGUMENTS;
    for (Index i = first; i < last; i++) {
        if (IS_GIVEN(WEIGHTS)) {
            TYPED(fit_dual_row)(call, i, 1);
        } else {
            TYPED(fit_dual_row)(call, i, 0);
        }
    }
    return 0;
}

/* Update the dual of the Poisson likelihood. It is zero where the weight is zero. */
KERNEL(poisson_dual_step) {
    ARRAYS(DUAL, BLURRED, DATA, COUNTS, WEIGHTS);
    NUMBERS(SIGMA, UNUSED_BARRIER, RELAX);
    const real sigma = NUMBER(SIGMA);
    const real relax = NUMBER(RELAX);
    const real tiny = (real)1e-30; /* as _TINY in ../first_order.py */
    const Index cols = ARRAY(DUAL)->cols;
    for (Index i = first; i < last; i++) {
        real *dual = ROW(DUAL, i);
        const real *blurred = ROW(BLURRED, i);
        const real *data = ROW(DATA, i);
        const real *counts = ROW(COUNTS, i);
        const real *weights = ROW(WEIGHTS, i);
        if (weights) {
            SIMD for (Index j = 0; j < cols; j++) {
                const real moved = dual[j] + sigma * (blurred[j] - data[j] + counts[j]);
                const real weight = weights[j];
                const real aim = weight - TYPED(soften)(weight - moved, sigma * weight * counts[j] + tiny);
                dual[j] = weight > 0 ? dual[j] + relax * (aim - dual[j]) : 0;
            }
        } else {
            SIMD for (Index j = 0; j < cols; j++) {
                const real moved = dual[j] + sigma * (blurred[j] - data[j] + counts[j]);
                dual[j] += relax * (1 - TYPED(soften)(1 - moved, sigma * counts[j] + tiny) - dual[j]);
            }
        }
    }
    return 0;
}

/* Update the dual of the constraint x >= 0, which is at most zero. Then overwrite x with a copy of the dual. */
KERNEL(floor_dual_step) {
    ARRAYS(DUAL, X);
    NUMBERS(SIGMA, BARRIER, RELAX);
    const real sigma = NUMBER(SIGMA);
    const real barrier = NUMBER(BARRIER);
    const real relax = NUMBER(RELAX);
    const Index cols = ARRAY(DUAL)->cols;
    for (Index i = first; i < last; i++) {
        real *dual = ROW(DUAL, i);
        real *x = ROW(X, i);
        if (barrier > 0) {
            SIMD for (Index j = 0; j < cols; j++) {
                dual[j] -= relax * (TYPED(soften)(-dual[j] - sigma * x[j], barrier) + dual[j]);
                x[j] = dual[j];
            }
        } else {
            SIMD for (Index j = 0; j < cols; j++) {
                real moved = dual[j] + sigma * x[j];
                dual[j] += relax * (MIN(moved, 0) - dual[j]);
                x[j] = dual[j];
            }
        }
    }
    return 0;
}

/* Update one group of the penalty's dual on one line. `t` holds the group's rows of Gx, `stride` apart, and may be
 * overwritten. The group is projected into a ball of this `radius`. Under the smoothed norm sqrt(|t|^2 + smoothing^2),
 * the group has one more component, its `height`, to which each step adds lift = sigma * smoothing. Otherwise `height`
 * is NULL, and the group is multiplied by `shrink` before the projection, unless a barrier bounds it.
 */
INLINE void TYPED(project_group)(const Index group, const Call *call, real *dual, real *height, real *t, Index stride) {
    PENALTY_DUAL_ARGUMENTS;
    const real shrink = NUMBER(SHRINK);
    const real lift = NUMBER(LIFT);
    const real radius = NUMBER(RADIUS);
    const real sigma = NUMBER(SIGMA);
    const real barrier = NUMBER(BARRIER);
    const real relax = NUMBER(RELAX);
    const Index cols = ARRAY(DUAL)->cols;
    const Index plane = lines_of(ARRAY(DUAL)) * cols;
    if (height) {
        SIMD for (Index j = 0; j < cols; j++) {
            real lifted = height[j] + lift;
            real squared = lifted * lifted;
            FOR_EACH_COMPONENT (k, group) {
                real moved = dual[k * plane + j] + sigma * t[k * stride + j];
                t[k * stride + j] = moved;
                squared += moved * moved;
            }
            const real to_radius = radius / SQRT(squared);
            const real scale = MIN(to_radius, 1);
            height[j] += relax * (scale * lifted - height[j]);
            FOR_EACH_COMPONENT (k, group) {
                dual[k * plane + j] += relax * (scale * t[k * stride + j] - dual[k * plane + j]);
            }
        }
    } else if (group == 1 && barrier > 0) {
        SIMD for (Index j = 0; j < cols; j++) {
            dual[j] += relax * (TYPED(within_barrier)(dual[j] + sigma * t[j], dual[j], radius, barrier) - dual[j]);
        }
    } else if (group == 1) {
        SIMD for (Index j = 0; j < cols; j++) {
            dual[j] += relax * (TYPED(clipped)(shrink * (dual[j] + sigma * t[j]), radius) - dual[j]);
        }
    } else {
        SIMD for (Index j = 0; j < cols; j++) {
            real squared = 0;
            FOR_EACH_COMPONENT (k, group) {
                real moved = dual[k * plane + j] + sigma * t[k * stride + j];
                squared += moved * moved;
            }
            const real to_radius = radius / SQRT(squared);
            const real scale = MIN(to_radius, shrink);
            FOR_EACH_COMPONENT (k, group) {
                real before = dual[k * plane + j];
                dual[k * plane + j] = before + relax * (scale * (before + sigma * t[k * stride + j]) - before);
            }
        }
    }
}

/* Move the penalty's dual along Gx, and project each group into the ball that `Ball` in ../first_order.py describes.
 *
 * Arrays: DUAL, X, HEIGHT. Numbers: GROUP, SHRINK, LIFT, RADIUS, SIGMA, BARRIER, RELAX.
 */
KERNEL(penalty_dual_step) {
    PENALTY_DUAL_ARGUMENTS;
    const Index group = WHOLE_NUMBER(GROUP);
    Stencil stencil;
    if (!TYPED(open_stencil)(&stencil, call)) return -1;
    for (Index i = first; i < last; i++) {
        TYPED(difference_line)(&stencil, ARRAY(X), i, stencil.field, stencil.stride);
        for (Index k = 0; k < stencil.components; k += group) {
            BY_GROUP(group, project_group, call, PLANE_ROW(DUAL, k, i), PLANE_ROW(HEIGHT, k / group, i),
                     stencil.field + k * stencil.stride, stencil.stride);
        }
    }
    release(stencil.memory);
    return 0;
}
