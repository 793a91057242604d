/* The three updates of the relaxed primal-dual iteration that warm-starts the Newton methods. */

/* The s > 0 with s - barrier / s = room: a distance from a bound, softened by a logarithmic barrier. */
INLINE real TYPED(soften)(real room, real barrier) {
    real larger = (MAX(room, -room) + SQRT(room * room + 4 * barrier)) / 2, smaller = barrier / larger;
    return room > 0 ? larger : smaller;
}

/* dual moves towards dual + sigma (slope - offset), shrunk and kept within the bound. */
INLINE void TYPED(bounded_dual_row)(const Call *call, real *dual, const real *slope, const real *offset) {
    const real sigma = NUMBER(0), shrink = NUMBER(1), bound = NUMBER(2), barrier = NUMBER(3), relax = NUMBER(4);
    const Index cols = call->grid->cols;
    if (barrier > 0) SIMD for (Index j = 0; j < cols; j++) {
        real moved = dual[j] + sigma * (slope[j] - (offset ? offset[j] : 0)), sign = moved < 0 ? -1 : 1;
        real far = barrier / (bound + MAX(sign * dual[j], 0));
        dual[j] += relax * (sign * (bound - TYPED(soften)(bound - sign * moved - far, barrier)) - dual[j]);
    }
    else SIMD for (Index j = 0; j < cols; j++) {
        real moved = shrink * (dual[j] + sigma * (slope[j] - (offset ? offset[j] : 0))), capped = MIN(moved, bound);
        dual[j] += relax * (MAX(capped, -bound) - dual[j]);
    }
}

KERNEL(primal_step) {
    const real tau = NUMBER(0), shrink = NUMBER(1), floor = NUMBER(2), barrier = NUMBER(3), relax = NUMBER(4);
    const Index order = (Index)NUMBER(5), cols = call->grid->cols;
    TYPED(Fluxes) flux;
    if (!TYPED(open_fluxes)(&flux, cols)) return -1;
    for (Index i = MAX(first - order, 0); i < last; i++) {
        TYPED(push_fluxes)(&flux, call->grid + 3, i, order);
        if (i < first) continue;
        real *x = ROW(0, i), *ahead = ROW(1, i), *moved = flux.spare[0];
        TYPED(add_flux_row)(moved, ROW(2, i), &flux, cols, order);
        SIMD for (Index j = 0; j < cols; j++) moved[j] = shrink * (x[j] - tau * moved[j]);
        if (barrier > 0) SIMD for (Index j = 0; j < cols; j++) moved[j] = TYPED(soften)(moved[j], barrier);
        SIMD for (Index j = 0; j < cols; j++) {
            real change = MAX(moved[j], floor) - x[j];
            ahead[j] = x[j] + 2 * change;
            x[j] += relax * change;
        }
    }
    free(flux.memory);
    return 0;
}

KERNEL(fit_dual_step) {
    const Index cols = call->grid->cols;
    for (Index i = first; i < last; i++) {
        real *dual = ROW(0, i);
        const real *data = ROW(2, i), *fitted = ROW(3, i);
        if (data) TYPED(bounded_dual_row)(call, dual, ROW(1, i), data); /* always; the test spares one in the loop */
        if (fitted) SIMD for (Index j = 0; j < cols; j++) dual[j] *= fitted[j];
    }
    return 0;
}

KERNEL(penalty_dual_step) {
    const real sigma = NUMBER(0), shrink = NUMBER(1), bound = NUMBER(2), relax = NUMBER(4), isotropic = NUMBER(5);
    const Index order = (Index)NUMBER(6), cols = call->grid->cols;
    real *down = TYPED(scratch)(2 * PADDED(cols));
    if (!down) return -1;
    real *across = down + PADDED(cols);
    for (Index i = first; i < last; i++) {
        real *dual_down = PLANE_ROW(0, 0, i), *dual_across = PLANE_ROW(0, 1, i);
        TYPED(difference_row)(call->grid + 1, i, order, down, across);
        if (!isotropic) {
            TYPED(bounded_dual_row)(call, dual_down, down, NULL);
            TYPED(bounded_dual_row)(call, dual_across, across, NULL);
            continue;
        }
        SIMD for (Index j = 0; j < cols; j++) {
            real v = dual_down[j] + sigma * down[j], h = dual_across[j] + sigma * across[j];
            real room = bound / SQRT(v * v + h * h), scale = MIN(room, shrink);
            dual_down[j] += relax * (scale * v - dual_down[j]);
            dual_across[j] += relax * (scale * h - dual_across[j]);
        }
    }
    free(down);
    return 0;
}
