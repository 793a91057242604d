/* The outer passes of the Chan-Golub-Mulet Newton step, with t = grad x and n = sqrt(|t|^2 + smoothing^2). */

KERNEL(tv_optimality) {
    const real weight = NUMBER(0), squared = NUMBER(1) * NUMBER(1), ridge = NUMBER(2), floor = NUMBER(3);
    const Index cols = call->grid->cols;
    TYPED(Fluxes) exact, dual;
    if (!TYPED(open_fluxes)(&exact, cols)) return -1;
    if (!TYPED(open_fluxes)(&dual, cols)) return free(exact.memory), -1;
    for (Index i = MAX(first - 1, 0); i < last; i++) {
        TYPED(shift_fluxes)(&exact), TYPED(shift_fluxes)(&dual);
        real *down = exact.down[0], *across = exact.across, *held_down = dual.down[0], *held_across = dual.across;
        const real *p_down = PLANE_ROW(2, 0, i), *p_across = PLANE_ROW(2, 1, i);
        TYPED(difference_row)(call->grid + 1, i, 1, down, across);
        real variation = 0, mismatch = 0;
#pragma omp simd reduction(+ : variation, mismatch)
        for (Index j = 0; j < cols; j++) {
            real v = down[j], h = across[j], n = SQRT(v * v + h * h + squared), scale = weight / n;
            real off_down = n * p_down[j] - v, off_across = n * p_across[j] - h;
            variation += n;
            mismatch += off_down * off_down + off_across * off_across;
            down[j] = scale * v, across[j] = scale * h;
            held_down[j] = weight * p_down[j], held_across[j] = weight * p_across[j];
        }
        TYPED(zero_outward_fluxes)(&dual, call->grid, i, 1);
        if (i < first) continue;
        real *gradient = ROW(0, i), *balance = dual.spare[0], energy = 0, imbalance = 0, slope = 0;
        const real *x = ROW(1, i);
        TYPED(add_flux_row)(balance, gradient, &dual, cols, 1);
        TYPED(add_flux_row)(gradient, gradient, &exact, cols, 1);
#pragma omp simd reduction(+ : energy, imbalance, slope)
        for (Index j = 0; j < cols; j++) {
            real g = gradient[j] + ridge * x[j], f = balance[j] + ridge * x[j], room = x[j] - floor;
            gradient[j] = g;
            g = MIN(g, room), f = MIN(f, room);
            energy += x[j] * x[j], imbalance += f * f, slope += g * g;
        }
        double *totals = call->totals[i];
        totals[0] = variation, totals[1] = energy, totals[2] = mismatch, totals[3] = imbalance, totals[4] = slope;
    }
    free(exact.memory), free(dual.memory);
    return 0;
}

KERNEL(tv_curvature) {
    const real weight = NUMBER(0), squared = NUMBER(1) * NUMBER(1);
    const Index cols = call->grid->cols;
    for (Index i = first; i < last; i++) {
        real *down = PLANE_ROW(0, 0, i), *across = PLANE_ROW(0, 1, i), *mixed = PLANE_ROW(0, 2, i);
        const real *p_down = PLANE_ROW(2, 0, i), *p_across = PLANE_ROW(2, 1, i);
        TYPED(difference_row)(call->grid + 1, i, 1, down, across);
        SIMD for (Index j = 0; j < cols; j++) {
            real inverse = 1 / SQRT(down[j] * down[j] + across[j] * across[j] + squared), scale = weight * inverse;
            real v = down[j] * inverse, h = across[j] * inverse;
            down[j] = scale * (1 - p_down[j] * v);
            across[j] = scale * (1 - p_across[j] * h);
            mixed[j] = scale * (p_down[j] * h + p_across[j] * v) / -2;
        }
    }
    return 0;
}

KERNEL(tv_dual_step) {
    const real squared = NUMBER(0) * NUMBER(0), inside = sizeof(real) == 4 ? (real)0.99999 : (real)0.9999999999;
    const Index cols = call->grid->cols, stride = PADDED(cols);
    real *down = TYPED(scratch)(4 * stride);
    if (!down) return -1;
    real *across = down + stride, *step_down = across + stride, *step_across = step_down + stride;
    for (Index i = first; i < last; i++) {
        real *new_down = PLANE_ROW(0, 0, i), *new_across = PLANE_ROW(0, 1, i);
        const real *p_down = PLANE_ROW(1, 0, i), *p_across = PLANE_ROW(1, 1, i);
        TYPED(difference_row)(call->grid + 2, i, 1, down, across);
        TYPED(difference_row)(call->grid + 3, i, 1, step_down, step_across);
        SIMD for (Index j = 0; j < cols; j++) {
            real v = down[j], h = across[j], inverse = 1 / SQRT(v * v + h * h + squared);
            real along = (v * step_down[j] + h * step_across[j]) * inverse;
            v = (v + step_down[j] - p_down[j] * along) * inverse;
            h = (h + step_across[j] - p_across[j] * along) * inverse;
            real room = inside / SQRT(v * v + h * h), scale = MIN(room, 1);
            new_down[j] = scale * v, new_across[j] = scale * h;
        }
    }
    free(down);
    return 0;
}
