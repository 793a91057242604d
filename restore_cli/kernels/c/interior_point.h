/* The per-pixel algebra of w |t| written as w (u+ + u-), with u+ - u- = t and slacks s+, s- = w -+ y.
 * A state holds the planes u+, u-, s+, s-; a direction holds du+, du-, dy. `delta` regularises the dual step,
 * as interior_point.py describes.
 */

KERNEL(split_linearise) {
    const real target = NUMBER(0), delta = NUMBER(1);
    const Index cols = call->grid->cols;
    for (Index i = first; i < last; i++) {
        real *stiffness = ROW(0, i), *pull = ROW(1, i);
        const real *up = PLANE_ROW(2, 0, i), *un = PLANE_ROW(2, 1, i), *sp = PLANE_ROW(2, 2, i),
                   *sn = PLANE_ROW(2, 3, i), *t = ROW(3, i);
        /* Without a predictor its terms are multiplied away; any finite rows will do. */
        const real corrected = call->grid[4].data != NULL;
        const real *dup = corrected ? PLANE_ROW(4, 0, i) : up, *dun = corrected ? PLANE_ROW(4, 1, i) : up,
                   *dy = corrected ? PLANE_ROW(4, 2, i) : up;
        SIMD for (Index j = 0; j < cols; j++) {
            real inverse = 1 / (up[j] * sn[j] + un[j] * sp[j] + delta * sp[j] * sn[j]);
            real second = corrected * dy[j];
            real aim_p = target + dup[j] * second, aim_n = target - dun[j] * second;
            stiffness[j] = sp[j] * sn[j] * inverse;
            pull[j] = (t[j] * sp[j] * sn[j] - aim_p * sn[j] + aim_n * sp[j]) * inverse;
        }
    }
    return 0;
}

KERNEL(split_direction) {
    const real target = NUMBER(0), delta = NUMBER(1), corrected = NUMBER(2);
    const Index cols = call->grid->cols;
    for (Index i = first; i < last; i++) {
        real *dup = PLANE_ROW(0, 0, i), *dun = PLANE_ROW(0, 1, i), *dy = PLANE_ROW(0, 2, i);
        const real *up = PLANE_ROW(1, 0, i), *un = PLANE_ROW(1, 1, i), *sp = PLANE_ROW(1, 2, i),
                   *sn = PLANE_ROW(1, 3, i), *stiffness = ROW(2, i), *pull = ROW(3, i), *t = ROW(4, i), *dt = ROW(5, i);
        real primal = 0, dual = 0, by_primal = 0, by_dual = 0, by_both = 0;
#pragma omp simd reduction(max : primal, dual) reduction(+ : by_primal, by_dual, by_both)
        for (Index j = 0; j < cols; j++) {
            real second = corrected * dy[j], y = stiffness[j] * dt[j] + pull[j];
            /* The part with the larger slack follows from complementarity, the other from u+ - u- = t. */
            real closing = t[j] + dt[j] - delta * y - (up[j] - un[j]), by_sp = 1 / sp[j], by_sn = 1 / sn[j];
            real p = (target + dup[j] * second + up[j] * y) * by_sp - up[j];
            real n = (target - dun[j] * second - un[j] * y) * by_sn - un[j];
            real step_p = sp[j] > sn[j] ? p : n + closing, step_n = sp[j] > sn[j] ? p - closing : n;
            dup[j] = step_p, dun[j] = step_n, dy[j] = y;
            real fall_p = -step_p / up[j], fall_n = -step_n / un[j], fall = MAX(fall_p, fall_n);
            primal = MAX(primal, fall);
            fall_p = y * by_sp, fall_n = -y * by_sn, fall = MAX(fall_p, fall_n);
            dual = MAX(dual, fall);
            by_primal += step_p * sp[j] + step_n * sn[j];
            by_dual += (un[j] - up[j]) * y;
            by_both += (step_n - step_p) * y;
        }
        double *totals = call->totals[i];
        totals[0] = primal, totals[1] = dual, totals[2] = by_primal, totals[3] = by_dual, totals[4] = by_both;
    }
    return 0;
}

KERNEL(split_advance) {
    const real primal = NUMBER(0), dual = NUMBER(1);
    const Index cols = call->grid->cols;
    for (Index i = first; i < last; i++) {
        real *up = PLANE_ROW(0, 0, i), *un = PLANE_ROW(0, 1, i), *sp = PLANE_ROW(0, 2, i), *sn = PLANE_ROW(0, 3, i);
        const real *dup = PLANE_ROW(1, 0, i), *dun = PLANE_ROW(1, 1, i), *dy = PLANE_ROW(1, 2, i);
        real products = 0;
#pragma omp simd reduction(+ : products)
        for (Index j = 0; j < cols; j++) {
            up[j] += primal * dup[j], un[j] += primal * dun[j];
            sp[j] -= dual * dy[j], sn[j] += dual * dy[j];
            products += up[j] * sp[j] + un[j] * sn[j];
        }
        call->totals[i][0] = products;
    }
    return 0;
}
