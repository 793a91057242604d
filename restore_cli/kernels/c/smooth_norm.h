/* The smoothed total variation, and its primal-dual Newton step. The NumPy versions and the formulas
 * are in ../smooth_norm.py.
 *
 * G takes finite differences of the image x. The "field" t = Gx has a plane for each "component", or kind of
 * difference. At each pixel, each "group" of consecutive components has the norm n = sqrt(|t|^2 + smoothing^2). The
 * penalty is weight times the sum of n. The dual is a field like t, and equals t / n at the solution.
 *
 * A unit of work is always a line, in all the planes. The functions named *_group handle one group on one line. Its
 * components lie `stride` apart in scratch rows, and `plane` apart in a stored field. BY_GROUP(group, function, ...),
 * from stencil.h, calls function(group, ...) with the group's size as a constant.
 *
 * Source: Chan, Golub and Mulet (1999), "A nonlinear primal-dual method for total variation-based image restoration".
 *
 * A KERNEL is a function that Python calls. Each thread runs it on the units of work first <= unit < end. A "line" is
 * one row of pixels, and ROW(NAME, i) is line i of the argument NAME, or NULL if that argument was None. A macro named
 * *_ARGUMENTS declares the argument names that are listed above its kernel. `real` is float or double, and TYPED(name)
 * appends that type to a name. typed.h includes this file, and explains the other macros.
 *
 * In C, a KERNEL returns 0, or -1 if memory ran out. Where its comment says "return", the kernel stores each unit's
 * part of the result in call->totals, and module.c combines the parts for Python.
 */

/* Return the norm n at one pixel, where `t` points to the group's first component. */
INLINE real TYPED(norm_at)(const Index group, const real *t, Index stride, real smoothing_squared) {
    real sum = smoothing_squared;
    FOR_EACH_COMPONENT (k, group) sum += t[k * stride] * t[k * stride];
    return SQRT(sum);
}

/* Add the sum of n to totals[0], and the sum of squares of (n * dual - t) to totals[1]. */
INLINE void TYPED(sum_group)(const Index group, double *totals, const real *t, Index stride, const real *dual,
                             Index plane, real smoothing_squared, Index cols) {
    real sum = 0, mismatch = 0;
#pragma omp simd reduction(+ : sum, mismatch)
    for (Index j = 0; j < cols; j++) {
        const real n = TYPED(norm_at)(group, t + j, stride, smoothing_squared);
        sum += n;
        FOR_EACH_COMPONENT (k, group) {
            real residual = n * dual[k * plane + j] - t[k * stride + j];
            mismatch += residual * residual;
        }
    }
    totals[0] += sum;
    totals[1] += mismatch;
}

/* Return the sum of n, and the sum of squares of (n * dual - t). A missing dual counts as zero.
 *
 * Arrays: X, DUAL. Numbers: GROUP, SMOOTHING.
 */
KERNEL(norm_sum) {
    NORM_SUM_ARGUMENTS;
    const Index group = WHOLE_NUMBER(GROUP);
    const Index cols = ARRAY(X)->cols;
    const Index has_dual = IS_GIVEN(DUAL);
    const real smoothing_squared = NUMBER(SMOOTHING) * NUMBER(SMOOTHING);
    Stencil stencil;
    if (!TYPED(open_stencil)(&stencil, call)) return -1;
    /* Without a dual, one spare row of zeros stands in for every component. */
    const Index plane = has_dual ? lines_of(ARRAY(X)) * cols : 0;
    for (Index i = first; i < end; i++) {
        TYPED(difference_line)(&stencil, ARRAY(X), i, stencil.field, stencil.stride);
        call->totals[i][0] = call->totals[i][1] = 0;
        for (Index k = 0; k < stencil.components; k += group) {
            const real *dual = has_dual ? PLANE_ROW(DUAL, k, i) : stencil.spare;
            BY_GROUP(group, sum_group, call->totals[i], stencil.field + k * stencil.stride, stencil.stride, dual, plane,
                     smoothing_squared, cols);
        }
    }
    release(stencil.memory);
    return 0;
}

/* Replace t by weight * t / n, and return the sum of n. */
INLINE real TYPED(normalise_group)(const Index group, real *t, Index stride, real weight, real smoothing_squared,
                                   Index cols) {
    real sum = 0;
#pragma omp simd reduction(+ : sum)
    for (Index j = 0; j < cols; j++) {
        const real n = TYPED(norm_at)(group, t + j, stride, smoothing_squared);
        const real scale = weight / n;
        sum += n;
        FOR_EACH_COMPONENT (k, group) t[k * stride + j] *= scale;
    }
    return sum;
}

/* Put line i of weight * t / n in stencil->field, and return the line's sum of n. */
static double TYPED(normalised_differences)(const Call *call, const Stencil *stencil, Index i) {
    NORM_GRADIENT_ARGUMENTS;
    const Index group = WHOLE_NUMBER(GROUP);
    const Index cols = ARRAY(OUT)->cols;
    const real smoothing_squared = NUMBER(SMOOTHING) * NUMBER(SMOOTHING);
    const real weight = NUMBER(WEIGHT);
    double sum = 0;
    TYPED(difference_line)(stencil, ARRAY(X), i, stencil->field, stencil->stride);
    for (Index k = 0; k < stencil->components; k += group) {
        sum += BY_GROUP(group, normalise_group, stencil->field + k * stencil->stride, stencil->stride, weight,
                        smoothing_squared, cols);
    }
    return sum;
}

/* Add the penalty's gradient, weight G' (t / n), to `out`. Return the sum of n.
 *
 * Arrays: OUT, X. Numbers: GROUP, SMOOTHING, WEIGHT.
 */
KERNEL(add_norm_gradient) {
    NORM_GRADIENT_ARGUMENTS;
    return TYPED(add_field_adjoint)(call, ARRAY(OUT), first, end, TYPED(normalised_differences), NULL);
}

/* Put line i of a field in stencil->field: weight * t where |t|^2 < limit, and zero elsewhere. There is no total, so
 * return 0.
 */
static double TYPED(faint_differences)(const Call *call, const Stencil *stencil, Index i) {
    FAINT_EDGES_ARGUMENTS;
    const real limit = NUMBER(LIMIT);
    const real weight = NUMBER(WEIGHT);
    const Index cols = ARRAY(OUT)->cols;
    real *squares = memset(stencil->spare, 0, (size_t)cols * sizeof(real));
    TYPED(difference_line)(stencil, ARRAY(X), i, stencil->field, stencil->stride);
    /* Both loops visit each component's row. Those rows end where the spare rows begin. */
    for (real *t = stencil->field; t < stencil->spare; t += stencil->stride) {
        SIMD for (Index j = 0; j < cols; j++) squares[j] += t[j] * t[j];
    }
    for (real *t = stencil->field; t < stencil->spare; t += stencil->stride) {
        SIMD for (Index j = 0; j < cols; j++) t[j] *= squares[j] < limit ? weight : 0;
    }
    return 0;
}

/* Add weight G' t to `out`, using only the pixels at which |t|^2, over all the components, is below the limit.
 *
 * Arrays: OUT, X. Numbers: LIMIT, WEIGHT.
 */
KERNEL(add_faint_edges) {
    FAINT_EDGES_ARGUMENTS;
    return TYPED(add_field_adjoint)(call, ARRAY(OUT), first, end, TYPED(faint_differences), NULL);
}

/* Set stiffness = weight / n, and replace t by t / (2 n). */
INLINE void TYPED(curvature_group)(const Index group, real *stiffness, real *t, Index plane, real weight,
                                   real smoothing_squared, Index cols) {
    SIMD for (Index j = 0; j < cols; j++) {
        const real inverse = 1 / TYPED(norm_at)(group, t + j, plane, smoothing_squared);
        stiffness[j] = weight * inverse;
        FOR_EACH_COMPONENT (k, group) t[k * plane + j] *= inverse / 2;
    }
}

/* Compute stiffness = weight / n and half_normal = t / (2 n). Together with the dual, they make up the penalty's
 * curvature with respect to t, which stencil.h applies: D = stiffness (I - dual half_normal' - half_normal dual').
 *
 * Arrays: STIFFNESS, HALF_NORMAL, X. Numbers: SMOOTHING, WEIGHT.
 */
KERNEL(norm_curvature) {
    NORM_CURVATURE_ARGUMENTS;
    const real smoothing_squared = NUMBER(SMOOTHING) * NUMBER(SMOOTHING);
    const real weight = NUMBER(WEIGHT);
    Stencil stencil;
    if (!TYPED(open_stencil)(&stencil, call)) return -1;
    const Index group = stencil.components / ARRAY(STIFFNESS)->planes;
    const Index cols = ARRAY(STIFFNESS)->cols;
    const Index plane = lines_of(ARRAY(STIFFNESS)) * cols;
    for (Index i = first; i < end; i++) {
        TYPED(difference_line)(&stencil, ARRAY(X), i, ROW(HALF_NORMAL, i), plane);
        for (Index k = 0; k < stencil.components; k += group) {
            BY_GROUP(group, curvature_group, PLANE_ROW(STIFFNESS, k / group, i), PLANE_ROW(HALF_NORMAL, k, i), plane,
                     weight, smoothing_squared, cols);
        }
    }
    release(stencil.memory);
    return 0;
}

/* Update one group of the dual. `dt` holds G times the step of x, and is overwritten with Newton's estimate of the
 * dual, (t + dt - dual (t . dt) / n) / n.
 */
INLINE void TYPED(dual_step_group)(const Index group, real *dual, Index plane, const real *t, real *dt, Index stride,
                                   real smoothing_squared, real length, Index cols) {
    /* Just below 1, so that the curvature stays positive definite despite rounding. ../smooth_norm.py has the same
     * values. */
    const real radius = IS_FLOAT32 ? (real)0.99999 : (real)0.9999999999;
    SIMD for (Index j = 0; j < cols; j++) {
        const real inverse = 1 / TYPED(norm_at)(group, t + j, stride, smoothing_squared);
        real along = 0; /* (t . dt) / n */
        FOR_EACH_COMPONENT (k, group) along += t[k * stride + j] * dt[k * stride + j] * inverse;
        FOR_EACH_COMPONENT (k, group) {
            dt[k * stride + j] = (t[k * stride + j] + dt[k * stride + j] - dual[k * plane + j] * along) * inverse;
        }
        const real to_radius = radius / TYPED(norm_at)(group, dt + j, stride, /* smoothing_squared */ 0);
        const real scale = MIN(to_radius, 1);
        FOR_EACH_COMPONENT (k, group) {
            dual[k * plane + j] += length * (scale * dt[k * stride + j] - dual[k * plane + j]);
        }
    }
}

/* Set dual += length * (estimate - dual). The estimate is Newton's prediction of the dual after x moves by STEP,
 * projected to just inside the unit ball.
 *
 * Arrays: DUAL, X, STEP. Numbers: GROUP, SMOOTHING, LENGTH.
 */
KERNEL(norm_dual_step) {
    NORM_DUAL_ARGUMENTS;
    const Index group = WHOLE_NUMBER(GROUP);
    const Index cols = ARRAY(DUAL)->cols;
    const Index plane = lines_of(ARRAY(DUAL)) * cols;
    const real smoothing_squared = NUMBER(SMOOTHING) * NUMBER(SMOOTHING);
    const real length = NUMBER(LENGTH);
    Stencil stencil;
    if (!TYPED(open_stencil)(&stencil, call)) return -1;
    for (Index i = first; i < end; i++) {
        TYPED(difference_line)(&stencil, ARRAY(X), i, stencil.field, stencil.stride);
        TYPED(difference_line)(&stencil, ARRAY(STEP), i, stencil.spare, stencil.stride);
        for (Index k = 0; k < stencil.components; k += group) {
            real *t = stencil.field + k * stencil.stride;
            real *dt = stencil.spare + k * stencil.stride;
            BY_GROUP(group, dual_step_group, PLANE_ROW(DUAL, k, i), plane, t, dt, stencil.stride, smoothing_squared,
                     length, cols);
        }
    }
    release(stencil.memory);
    return 0;
}
