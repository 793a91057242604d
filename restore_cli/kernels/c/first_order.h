/* The three updates of the relaxed primal-dual iteration that warm-starts the Newton methods. */

KERNEL(primal_step) {
    const real tau = NUMBER(0), shrink = NUMBER(1), floor = NUMBER(2), relax = NUMBER(3);
    const Index order = (Index)NUMBER(4), cols = call->grid->cols;
    TYPED(Fluxes) flux;
    if (!TYPED(open_fluxes)(&flux, cols)) return -1;
    for (Index i = MAX(first - order, 0); i < last; i++) {
        TYPED(push_fluxes)(&flux, call->grid + 3, i, order);
        if (i < first) continue;
        real *x = ROW(0, i), *ahead = ROW(1, i), *slope = flux.spare[0];
        TYPED(add_flux_row)(slope, ROW(2, i), &flux, cols, order);
        SIMD for (Index j = 0; j < cols; j++) {
            real moved = shrink * (x[j] - tau * slope[j]), change = MAX(moved, floor) - x[j];
            ahead[j] = x[j] + 2 * change;
            x[j] += relax * change;
        }
    }
    free(flux.memory);
    return 0;
}

KERNEL(fit_dual_step) {
    const real sigma = NUMBER(0), shrink = NUMBER(1), bound = NUMBER(2), relax = NUMBER(3);
    const Index cols = call->grid->cols;
    for (Index i = first; i < last; i++) {
        real *dual = ROW(0, i);
        const real *blurred = ROW(1, i), *data = ROW(2, i), *fitted = ROW(3, i);
        SIMD for (Index j = 0; j < cols; j++) {
            real moved = shrink * (dual[j] + sigma * (blurred[j] - data[j])), capped = MIN(moved, bound);
            dual[j] += relax * (MAX(capped, -bound) - dual[j]);
        }
        if (fitted) SIMD for (Index j = 0; j < cols; j++) dual[j] *= fitted[j];
    }
    return 0;
}

KERNEL(penalty_dual_step) {
    const real sigma = NUMBER(0), shrink = NUMBER(1), bound = NUMBER(2), relax = NUMBER(3), isotropic = NUMBER(4);
    const Index order = (Index)NUMBER(5), cols = call->grid->cols;
    real *down = TYPED(scratch)(2 * PADDED(cols));
    if (!down) return -1;
    real *across = down + PADDED(cols);
    for (Index i = first; i < last; i++) {
        real *dual_down = PLANE_ROW(0, 0, i), *dual_across = PLANE_ROW(0, 1, i);
        TYPED(difference_row)(call->grid + 1, i, order, down, across);
        if (isotropic) SIMD for (Index j = 0; j < cols; j++) {
            real v = dual_down[j] + sigma * down[j], h = dual_across[j] + sigma * across[j];
            real room = bound / SQRT(v * v + h * h), scale = MIN(room, shrink);
            dual_down[j] += relax * (scale * v - dual_down[j]);
            dual_across[j] += relax * (scale * h - dual_across[j]);
        }
        else SIMD for (Index j = 0; j < cols; j++) {
            real v = shrink * (dual_down[j] + sigma * down[j]), h = shrink * (dual_across[j] + sigma * across[j]);
            v = MIN(v, bound), h = MIN(h, bound);
            dual_down[j] += relax * (MAX(v, -bound) - dual_down[j]);
            dual_across[j] += relax * (MAX(h, -bound) - dual_across[j]);
        }
    }
    free(down);
    return 0;
}
