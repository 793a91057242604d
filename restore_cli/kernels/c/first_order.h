/* The updates of the relaxed primal-dual iteration that warm-starts the Newton methods. */

/* The s > 0 with s - barrier / s = room: a distance from a bound, softened by a logarithmic barrier. */
INLINE real TYPED(soften)(real room, real barrier) {
    real larger = (MAX(room, -room) + SQRT(room * room + 4 * barrier)) / 2, smaller = barrier / larger;
    return room > 0 ? larger : smaller;
}

/* `moved`, kept within the bound by a barrier. The farther bound's push is taken at the old dual. */
INLINE real TYPED(barred)(real moved, real dual, real bound, real barrier) {
    const real sign = moved < 0 ? -1 : 1, far = barrier / (bound + MAX(sign * dual, 0));
    return sign * (bound - TYPED(soften)(bound - sign * moved - far, barrier));
}

INLINE real TYPED(clipped)(real moved, real bound) {
    const real capped = MIN(moved, bound);
    return MAX(capped, -bound);
}

static double TYPED(dual_field)(const Call *call, const Stencil *s, Index i) {
    TYPED(load_fluxes)(s, call->grid + 3, i, 1);
    return 0;
}

static double TYPED(move_primal)(const Call *call, Index i) {
    const real tau = NUMBER(0), shrink = NUMBER(1), floor = NUMBER(2), barrier = NUMBER(3), relax = NUMBER(4);
    const Index cols = call->grid->cols;
    for (Index channel = 0; channel < call->grid->planes; channel++) {
        real *x = PLANE_ROW(0, channel, i), *ahead = PLANE_ROW(1, channel, i);
        const real *pull = PLANE_ROW(2, channel, i);
        SIMD for (Index j = 0; j < cols; j++) ahead[j] = shrink * (x[j] - tau * pull[j]);
        if (barrier > 0) SIMD for (Index j = 0; j < cols; j++) ahead[j] = TYPED(soften)(ahead[j], barrier);
        SIMD for (Index j = 0; j < cols; j++) {
            real change = MAX(ahead[j], floor) - x[j];
            ahead[j] = x[j] + 2 * change;
            x[j] += relax * change;
        }
    }
    return 0;
}

KERNEL(primal_step) {
    return TYPED(add_fluxes)(call, call->grid + 2, first, last, TYPED(dual_field), TYPED(move_primal));
}

KERNEL(extrapolate) {
    const real relax = NUMBER(0);
    const Index cols = call->grid->cols;
    for (Index i = first; i < last; i++) {
        real *x = ROW(0, i), *ahead = ROW(1, i);
        SIMD for (Index j = 0; j < cols; j++) {
            real change = ahead[j];
            ahead[j] = x[j] + 2 * change;
            x[j] += relax * change;
        }
    }
    return 0;
}

INLINE void TYPED(fit_dual_row)(const Call *call, Index i, const int weighted) {
    const real absolute = NUMBER(0), sigma = NUMBER(1), barrier = NUMBER(2), relax = NUMBER(3);
    const Index cols = call->grid->cols;
    real *dual = ROW(0, i);
    const real *blurred = ROW(1, i), *data = ROW(2, i), *weights = ROW(3, i);
#define UPDATE(aim)                                                                                    \
    SIMD for (Index j = 0; j < cols; j++) {                                                            \
        const real moved = dual[j] + sigma * (blurred[j] - data[j]), weight = weighted ? weights[j] : 1; \
        const real stepped = dual[j] + relax * ((aim) - dual[j]);                                      \
        dual[j] = weight > 0 ? stepped : 0;                                                            \
    }
    if (!absolute) UPDATE(moved * (weight / (weight + sigma)))
    else if (barrier > 0) UPDATE(TYPED(barred)(moved, dual[j], weight, barrier))
    else UPDATE(TYPED(clipped)(moved, weight))
#undef UPDATE
}

KERNEL(fit_dual_step) {
    for (Index i = first; i < last; i++)
        call->grid[3].data ? TYPED(fit_dual_row)(call, i, 1) : TYPED(fit_dual_row)(call, i, 0);
    return 0;
}

KERNEL(poisson_dual_step) {
    const real sigma = NUMBER(0), relax = NUMBER(2), tiny = (real)1e-30;
    const Index cols = call->grid->cols;
    for (Index i = first; i < last; i++) {
        real *dual = ROW(0, i);
        const real *blurred = ROW(1, i), *data = ROW(2, i), *counts = ROW(3, i), *weights = ROW(4, i);
        if (weights) SIMD for (Index j = 0; j < cols; j++) {
            const real moved = dual[j] + sigma * (blurred[j] - data[j] + counts[j]), share = weights[j];
            const real aim = share - TYPED(soften)(share - moved, sigma * share * counts[j] + tiny);
            dual[j] = share > 0 ? dual[j] + relax * (aim - dual[j]) : 0;
        }
        else SIMD for (Index j = 0; j < cols; j++) {
            const real moved = dual[j] + sigma * (blurred[j] - data[j] + counts[j]);
            dual[j] += relax * (1 - TYPED(soften)(1 - moved, sigma * counts[j] + tiny) - dual[j]);
        }
    }
    return 0;
}

KERNEL(floor_dual_step) {
    const real sigma = NUMBER(0), barrier = NUMBER(1), relax = NUMBER(2);
    const Index cols = call->grid->cols;
    for (Index i = first; i < last; i++) {
        real *dual = ROW(0, i), *x = ROW(1, i);
        if (barrier > 0) SIMD for (Index j = 0; j < cols; j++)
            x[j] = dual[j] -= relax * (TYPED(soften)(-dual[j] - sigma * x[j], barrier) + dual[j]);
        else SIMD for (Index j = 0; j < cols; j++) {
            real moved = dual[j] + sigma * x[j];
            x[j] = dual[j] += relax * (MIN(moved, 0) - dual[j]);
        }
    }
    return 0;
}

INLINE void TYPED(project_group)(const Index group, const Call *call, real *dual, real *height, real *t,
                                 Index stride) {
    const real shrink = NUMBER(1), lift = NUMBER(2), bound = NUMBER(3);
    const real sigma = NUMBER(4), barrier = NUMBER(5), relax = NUMBER(6);
    const Index cols = call->grid->cols, plane = lines_of(call->grid) * cols;
    if (height) SIMD for (Index j = 0; j < cols; j++) {
        real lifted = height[j] + lift, squared = lifted * lifted;
        EACH_OF_GROUP {
            real moved = t[k * stride + j] = dual[k * plane + j] + sigma * t[k * stride + j];
            squared += moved * moved;
        }
        const real room = bound / SQRT(squared), scale = MIN(room, 1);
        height[j] += relax * (scale * lifted - height[j]);
        EACH_OF_GROUP dual[k * plane + j] += relax * (scale * t[k * stride + j] - dual[k * plane + j]);
    }
    else if (group == 1 && barrier > 0) SIMD for (Index j = 0; j < cols; j++)
        dual[j] += relax * (TYPED(barred)(dual[j] + sigma * t[j], dual[j], bound, barrier) - dual[j]);
    else if (group == 1) SIMD for (Index j = 0; j < cols; j++)
        dual[j] += relax * (TYPED(clipped)(shrink * (dual[j] + sigma * t[j]), bound) - dual[j]);
    else SIMD for (Index j = 0; j < cols; j++) {
        real squared = 0;
        EACH_OF_GROUP {
            real moved = dual[k * plane + j] + sigma * t[k * stride + j];
            squared += moved * moved;
        }
        const real room = bound / SQRT(squared), scale = MIN(room, shrink);
        EACH_OF_GROUP {
            real before = dual[k * plane + j];
            dual[k * plane + j] = before + relax * (scale * (before + sigma * t[k * stride + j]) - before);
        }
    }
}

KERNEL(penalty_dual_step) {
    const Index group = (Index)call->number[0];
    Stencil s;
    if (!TYPED(open_stencil)(&s, call)) return -1;
    for (Index i = first; i < last; i++) {
        TYPED(difference_line)(&s, call->grid + 1, i, s.flux, s.stride);
        for (Index k = 0; k < s.components; k += group)
            BY_GROUP(group, project_group, call, PLANE_ROW(0, k, i), PLANE_ROW(2, k / group, i),
                     s.flux + k * s.stride, s.stride);
    }
    release(s.memory);
    return 0;
}
