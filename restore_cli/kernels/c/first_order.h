/* The updates of the relaxed primal-dual (Chambolle-Pock) iterations. The NumPy versions and the reference are in
 * ../first_order.py.
 *
 * The iterations minimise fit(Kx) + penalty(Gx) over x >= floor, where K is the blur and G the finite differences. They
 * keep a dual variable for each term. Each update takes a gradient step of length tau (for x) or sigma (for a dual),
 * which gives `moved`, and then applies a proximal map with over-relaxation:
 *
 *     variable += relax * (prox(moved) - variable)
 *
 *     ahead     x extrapolated, at which the duals are updated
 *     blurred   K ahead
 *     pull      K' (the fit's dual) + G' (the penalty's dual), where a prime marks a transpose
 *     weights   each pixel's weight in the fit, or None for ones
 *     barrier   0 for a hard bound, or the step length times the coefficient of a logarithmic barrier
 *     group     the differences at one pixel that share a norm in the penalty, or their number
 *
 * The fit's dual has the shape of the data, and the dual of x >= 0 has the shape of x. The penalty's dual has the shape
 * of Gx, which is called a "field" (see stencil.h). A unit of work is a line. In `primal_step` and `penalty_dual_step`,
 * a unit is that line in every plane.
 *
 * A KERNEL is a function that Python calls. Each thread runs it on the units of work first <= unit < end. A "line" is
 * one row of pixels, and ROW(NAME, i) is line i of the argument NAME, or NULL if that argument was None. A macro named
 * *_ARGUMENTS declares the argument names that are listed above its kernel. `real` is float or double, and TYPED(name)
 * appends that type to a name. typed.h includes this file, and explains the other macros.
 */

/* Return the s > 0 for which s - barrier / s = room. This is the proximal map of -barrier log s, a smooth form of
 * max(room, 0), where `room` is a signed distance from a bound. Of the quadratic's two roots, the smaller in magnitude
 * is found from the larger, to avoid cancellation.
 */
INLINE real TYPED(soften)(real room, real barrier) {
    real larger = (MAX(room, -room) + SQRT(room * room + 4 * barrier)) / 2;
    real smaller = barrier / larger;
    return room > 0 ? larger : smaller;
}

/* Return `moved`, kept inside (-bound, bound) by a barrier. The barrier at the end nearer to `moved` is treated
 * exactly. The barrier at the other end is linearised: it adds the force barrier / distance, where the distance is that
 * of the old `dual` from that end, and at least `bound`.
 */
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

/* Load line i of the penalty's dual into the stencil's scratch rows, so that G' can be applied. There is no total, so
 * return 0.
 */
static double TYPED(load_dual)(const Call *call, const Stencil *stencil, Index i) {
    PRIMAL_STEP_ARGUMENTS;
    TYPED(load_field)(stencil, ARRAY(DUAL), i, /* factor */ 1);
    return 0;
}

/* Update line i of x and of `ahead`, once the pull is complete there. There is no total, so return 0. */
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
        /* Until the last loop, `ahead` holds `moved`. */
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
    return TYPED(add_field_adjoint)(call, ARRAY(PULL), first, end, TYPED(load_dual), TYPED(move_primal));
}

/* Set ahead = x + 2 * change, and then x += relax * change. On entry, `ahead` holds the change. */
KERNEL(extrapolate) {
    ARRAYS(X, AHEAD);
    NUMBERS(RELAX);
    const real relax = NUMBER(RELAX);
    const Index cols = ARRAY(X)->cols;
    for (Index i = first; i < end; i++) {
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
/* The loop over the line, where `prox` is the proximal map as an expression in `moved` and `weight`. */
#define UPDATE(prox)                                                 \
    SIMD for (Index j = 0; j < cols; j++) {                          \
        const real moved = dual[j] + sigma * (blurred[j] - data[j]); \
        const real weight = weighted ? weights[j] : 1;               \
        const real stepped = dual[j] + relax * ((prox) - dual[j]);   \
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

/* Update the fit's dual, for an L2 fit or (if IS_ABSOLUTE) an L1 fit. The dual is zero where the weight is zero.
 *
 * Arrays: DUAL, BLURRED, DATA, WEIGHTS. Numbers: IS_ABSOLUTE, SIGMA, BARRIER, RELAX.
 */
KERNEL(fit_dual_step) {
    FIT_DUAL_ARGUMENTS;
    for (Index i = first; i < end; i++) {
        if (IS_GIVEN(WEIGHTS)) {
            TYPED(fit_dual_row)(call, i, /* weighted */ 1);
        } else {
            TYPED(fit_dual_row)(call, i, /* weighted */ 0);
        }
    }
    return 0;
}

/* Update the fit's dual, for the Poisson likelihood. `counts` are the observed photons, and blurred - data + counts are
 * the expected photons. The dual is zero where the weight is zero.
 */
KERNEL(poisson_dual_step) {
    ARRAYS(DUAL, BLURRED, DATA, COUNTS, WEIGHTS);
    NUMBERS(SIGMA, UNUSED_BARRIER, RELAX);
    const real sigma = NUMBER(SIGMA);
    const real relax = NUMBER(RELAX);
    const real tiny = (real)1e-30; /* prevents 0 / 0 where there are no counts; equals _TINY in ../first_order.py */
    const Index cols = ARRAY(DUAL)->cols;
    for (Index i = first; i < end; i++) {
        real *dual = ROW(DUAL, i);
        const real *blurred = ROW(BLURRED, i);
        const real *data = ROW(DATA, i);
        const real *counts = ROW(COUNTS, i);
        const real *weights = ROW(WEIGHTS, i);
        if (weights) {
            SIMD for (Index j = 0; j < cols; j++) {
                const real moved = dual[j] + sigma * (blurred[j] - data[j] + counts[j]);
                const real weight = weights[j];
                const real prox = weight - TYPED(soften)(weight - moved, sigma * weight * counts[j] + tiny);
                dual[j] = weight > 0 ? dual[j] + relax * (prox - dual[j]) : 0;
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

/* Update the dual of the constraint x >= 0, which is at most zero. Then copy the dual into the array X. */
KERNEL(floor_dual_step) {
    ARRAYS(DUAL, X);
    NUMBERS(SIGMA, BARRIER, RELAX);
    const real sigma = NUMBER(SIGMA);
    const real barrier = NUMBER(BARRIER);
    const real relax = NUMBER(RELAX);
    const Index cols = ARRAY(DUAL)->cols;
    for (Index i = first; i < end; i++) {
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
 * overwritten. The group is projected onto the ball of radius RADIUS. `height` selects between two cases:
 *
 * The smoothed norm sqrt(|t|^2 + smoothing^2) is the plain norm of the longer vector (t, smoothing). Under that penalty
 * the dual has an extra component, `height`, to which each step adds lift = sigma * smoothing.
 *
 * Under other penalties `height` is NULL, and the group is multiplied by `shrink` before the projection (for a Huber or
 * quadratic penalty). A barrier applies only to groups of one component, which are then not shrunk.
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

/* Move the penalty's dual along Gx, and project each group onto a ball, as `project_group` describes.
 *
 * Arrays: DUAL, X, HEIGHT. Numbers: GROUP, SHRINK, LIFT, RADIUS, SIGMA, BARRIER, RELAX.
 */
KERNEL(penalty_dual_step) {
    PENALTY_DUAL_ARGUMENTS;
    const Index group = WHOLE_NUMBER(GROUP);
    Stencil stencil;
    if (!TYPED(open_stencil)(&stencil, call)) return -1;
    for (Index i = first; i < end; i++) {
        TYPED(difference_line)(&stencil, ARRAY(X), i, stencil.field, stencil.stride);
        for (Index k = 0; k < stencil.components; k += group) {
            BY_GROUP(group, project_group, call, PLANE_ROW(DUAL, k, i), PLANE_ROW(HEIGHT, k / group, i),
                     stencil.field + k * stencil.stride, stencil.stride);
        }
    }
    release(stencil.memory);
    return 0;
}
