/* The penalty sum n and its Chan-Golub-Mulet Newton step, with t = Gx and n = sqrt(|t|^2 + smoothing^2) by group. */

INLINE real TYPED(norm_at)(const Index group, const real *t, Index stride, real squared) {
    EACH_OF_GROUP squared += t[k * stride] * t[k * stride];
    return SQRT(squared);
}

INLINE void TYPED(sum_group)(const Index group, double *totals, const real *t, Index stride, const real *dual,
                             Index plane, real squared, Index cols) {
    real sum = 0, mismatch = 0;
#pragma omp simd reduction(+ : sum, mismatch)
    for (Index j = 0; j < cols; j++) {
        const real n = TYPED(norm_at)(group, t + j, stride, squared);
        sum += n;
        EACH_OF_GROUP {
            real off = n * dual[k * plane + j] - t[k * stride + j];
            mismatch += off * off;
        }
    }
    totals[0] += sum, totals[1] += mismatch;
}

KERNEL(norm_sum) {
    const Index group = (Index)call->number[0], cols = call->grid->cols, has_dual = call->grid[1].data != NULL;
    const real squared = NUMBER(1) * NUMBER(1);
    Stencil s;
    if (!TYPED(open_stencil)(&s, call)) return -1;
    const Index plane = has_dual ? lines_of(call->grid) * cols : 0;
    for (Index i = first; i < last; i++) {
        TYPED(difference_line)(&s, call->grid, i, s.flux, s.stride);
        call->totals[i][0] = call->totals[i][1] = 0;
        for (Index k = 0; k < s.components; k += group) {
            const real *dual = has_dual ? PLANE_ROW(1, k, i) : s.spare;
            BY_GROUP(group, sum_group, call->totals[i], s.flux + k * s.stride, s.stride, dual, plane, squared, cols);
        }
    }
    release(s.memory);
    return 0;
}

INLINE real TYPED(normalise_group)(const Index group, real *t, Index stride, real weight, real squared, Index cols) {
    real sum = 0;
#pragma omp simd reduction(+ : sum)
    for (Index j = 0; j < cols; j++) {
        const real n = TYPED(norm_at)(group, t + j, stride, squared), scale = weight / n;
        sum += n;
        EACH_OF_GROUP t[k * stride + j] *= scale;
    }
    return sum;
}

static double TYPED(normalised_differences)(const Call *call, const Stencil *s, Index i) {
    const Index group = (Index)call->number[0], cols = call->grid->cols;
    const real squared = NUMBER(1) * NUMBER(1), weight = NUMBER(2);
    double sum = 0;
    TYPED(difference_line)(s, call->grid + 1, i, s->flux, s->stride);
    for (Index k = 0; k < s->components; k += group)
        sum += BY_GROUP(group, normalise_group, s->flux + k * s->stride, s->stride, weight, squared, cols);
    return sum;
}

KERNEL(add_norm_gradient) {
    return TYPED(add_fluxes)(call, call->grid, first, last, TYPED(normalised_differences), NULL);
}

static double TYPED(faint_differences)(const Call *call, const Stencil *s, Index i) {
    const real limit = NUMBER(0), weight = NUMBER(1);
    const Index cols = call->grid->cols;
    real *squares = memset(s->spare, 0, (size_t)cols * sizeof(real));
    TYPED(difference_line)(s, call->grid + 1, i, s->flux, s->stride);
    for (real *t = s->flux; t < s->spare; t += s->stride) SIMD for (Index j = 0; j < cols; j++) squares[j] += t[j] * t[j];
    for (real *t = s->flux; t < s->spare; t += s->stride)
        SIMD for (Index j = 0; j < cols; j++) t[j] *= squares[j] < limit ? weight : 0;
    return 0;
}

KERNEL(add_faint_edges) {
    return TYPED(add_fluxes)(call, call->grid, first, last, TYPED(faint_differences), NULL);
}

INLINE void TYPED(bend_group)(const Index group, real *stiffness, real *t, Index plane, real weight, real squared,
                              Index cols) {
    SIMD for (Index j = 0; j < cols; j++) {
        const real inverse = 1 / TYPED(norm_at)(group, t + j, plane, squared);
        stiffness[j] = weight * inverse;
        EACH_OF_GROUP t[k * plane + j] *= inverse / 2;
    }
}

KERNEL(norm_curvature) {
    const real squared = NUMBER(0) * NUMBER(0), weight = NUMBER(1);
    Stencil s;
    if (!TYPED(open_stencil)(&s, call)) return -1;
    const Index group = s.components / call->grid->planes, cols = call->grid->cols, plane = lines_of(call->grid) * cols;
    for (Index i = first; i < last; i++) {
        TYPED(difference_line)(&s, call->grid + 2, i, ROW(1, i), plane);
        for (Index k = 0; k < s.components; k += group)
            BY_GROUP(group, bend_group, PLANE_ROW(0, k / group, i), PLANE_ROW(1, k, i), plane, weight, squared, cols);
    }
    release(s.memory);
    return 0;
}

INLINE void TYPED(follow_group)(const Index group, real *dual, Index plane, const real *t, real *dt, Index stride,
                                real squared, real length, Index cols) {
    const real inside = sizeof(real) == 4 ? (real)0.99999 : (real)0.9999999999;
    SIMD for (Index j = 0; j < cols; j++) {
        const real inverse = 1 / TYPED(norm_at)(group, t + j, stride, squared);
        real along = 0;
        EACH_OF_GROUP along += t[k * stride + j] * dt[k * stride + j] * inverse;
        EACH_OF_GROUP dt[k * stride + j] = (t[k * stride + j] + dt[k * stride + j] - dual[k * plane + j] * along) * inverse;
        const real room = inside / TYPED(norm_at)(group, dt + j, stride, 0), scale = MIN(room, 1);
        EACH_OF_GROUP dual[k * plane + j] += length * (scale * dt[k * stride + j] - dual[k * plane + j]);
    }
}

KERNEL(norm_dual_step) {
    const Index group = (Index)call->number[0], cols = call->grid->cols, plane = lines_of(call->grid) * cols;
    const real squared = NUMBER(1) * NUMBER(1), length = NUMBER(2);
    Stencil s;
    if (!TYPED(open_stencil)(&s, call)) return -1;
    for (Index i = first; i < last; i++) {
        TYPED(difference_line)(&s, call->grid + 1, i, s.flux, s.stride);
        TYPED(difference_line)(&s, call->grid + 2, i, s.spare, s.stride);
        for (Index k = 0; k < s.components; k += group) {
            real *t = s.flux + k * s.stride, *dt = s.spare + k * s.stride;
            BY_GROUP(group, follow_group, PLANE_ROW(0, k, i), plane, t, dt, s.stride, squared, length, cols);
        }
    }
    release(s.memory);
    return 0;
}
