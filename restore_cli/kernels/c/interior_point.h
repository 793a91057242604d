/* The per-pixel algebra of the interior-point method. The NumPy versions and the equations are in ../interior_point.py.
 *
 * The objective is a sum of terms w |t|, where t is a residual or a finite difference of the image, and w is a weight.
 * Each term is split as w (u+ + u-), where u+ - u- = t and both parts are positive. With the dual y, the slacks are
 * s+ = w - y and s- = w + y. A leading d marks a variable's step. Newton's step aims each product u s at `target`, and
 * `delta` is a dual regularisation: after a full step, u+ - u- = t + dt - delta * dy.
 *
 *     state        four planes: u+, u-, s+, s-     named up, un, sp, sn below
 *     direction    three planes: du+, du-, dy      named dup, dun, dy below
 *
 * Mehrotra's "predictor" is a trial direction, computed first. The final ("corrected") direction aims at
 * target - du ds, with du and ds from the predictor.
 *
 * The arrays other than the state and the directions have one plane. A unit of work is always a line, in all the
 * planes.
 *
 * A KERNEL is a function that Python calls. Each thread runs it on the units of work first <= unit < end. A "line" is
 * one row of pixels, and ROW(NAME, i) is line i of the argument NAME, or NULL if that argument was None. `real` is
 * float or double, and TYPED(name) appends that type to a name. typed.h includes this file, and explains the other
 * macros.
 *
 * In C, a KERNEL returns 0, or -1 if memory ran out. Where its comment says "return", the kernel stores each unit's
 * part of the result in call->totals, and module.c combines the parts for Python.
 */

/* Eliminate du from Newton's equations, which leaves dy = stiffness * dt + pull, and store those two coefficients. With
 * aim_p and aim_n as the targets for u+ s+ and u- s-,
 *
 *     stiffness = 1 / (u+ / s+ + u- / s- + delta),    pull = stiffness * (t - aim_p / s+ + aim_n / s-)
 *
 * The fractions are brought to a common denominator below, so that a pixel needs only one division.
 */
KERNEL(split_linearise) {
    ARRAYS(STIFFNESS, PULL, STATE, T, PREDICTOR);
    NUMBERS(TARGET_PRODUCT, DELTA);
    const real target = NUMBER(TARGET_PRODUCT);
    const real delta = NUMBER(DELTA);
    const Index cols = ARRAY(STIFFNESS)->cols;
    for (Index i = first; i < end; i++) {
        real *stiffness = ROW(STIFFNESS, i);
        real *pull = ROW(PULL, i);
        const real *up = PLANE_ROW(STATE, 0, i);
        const real *un = PLANE_ROW(STATE, 1, i);
        const real *sp = PLANE_ROW(STATE, 2, i);
        const real *sn = PLANE_ROW(STATE, 3, i);
        const real *t = ROW(T, i);
        /* Without a predictor, `corrected` is 0 and cancels the predictor's terms, so any finite row (here `up`) can
         * stand in. */
        const real corrected = IS_GIVEN(PREDICTOR) ? 1 : 0;
        const real *dup = corrected ? PLANE_ROW(PREDICTOR, 0, i) : up;
        const real *dun = corrected ? PLANE_ROW(PREDICTOR, 1, i) : up;
        const real *dy = corrected ? PLANE_ROW(PREDICTOR, 2, i) : up;
        SIMD for (Index j = 0; j < cols; j++) {
            real inverse = 1 / (up[j] * sn[j] + un[j] * sp[j] + delta * sp[j] * sn[j]);
            real predicted_dy = corrected * dy[j];
            real aim_p = target + dup[j] * predicted_dy;
            real aim_n = target - dun[j] * predicted_dy;
            stiffness[j] = sp[j] * sn[j] * inverse;
            pull[j] = (t[j] * sp[j] * sn[j] - aim_p * sn[j] + aim_n * sp[j]) * inverse;
        }
    }
    return 0;
}

/* Recover the direction from dt. If `corrected` is 1, DIRECTION holds the predictor on entry. If it is 0, there is no
 * predictor. Return the reciprocals of the longest feasible primal and dual steps, and then the sums of du s, u ds and
 * du ds.
 */
KERNEL(split_direction) {
    ARRAYS(DIRECTION, STATE, STIFFNESS, PULL, T, DT);
    NUMBERS(TARGET_PRODUCT, DELTA, CORRECTED);
    const real target = NUMBER(TARGET_PRODUCT);
    const real delta = NUMBER(DELTA);
    const real corrected = NUMBER(CORRECTED);
    const Index cols = ARRAY(DIRECTION)->cols;
    for (Index i = first; i < end; i++) {
        real *dup = PLANE_ROW(DIRECTION, 0, i);
        real *dun = PLANE_ROW(DIRECTION, 1, i);
        real *dy = PLANE_ROW(DIRECTION, 2, i);
        const real *up = PLANE_ROW(STATE, 0, i);
        const real *un = PLANE_ROW(STATE, 1, i);
        const real *sp = PLANE_ROW(STATE, 2, i);
        const real *sn = PLANE_ROW(STATE, 3, i);
        const real *stiffness = ROW(STIFFNESS, i);
        const real *pull = ROW(PULL, i);
        const real *t = ROW(T, i);
        const real *dt = ROW(DT, i);
        real primal_fall = 0, dual_fall = 0, sum_du_s = 0, sum_u_ds = 0, sum_du_ds = 0;
#pragma omp simd reduction(max : primal_fall, dual_fall) reduction(+ : sum_du_s, sum_u_ds, sum_du_ds)
        for (Index j = 0; j < cols; j++) {
            real predicted_dy = corrected * dy[j];
            real new_dy = stiffness[j] * dt[j] + pull[j];
            /* Of du+ and du-, the one with the larger slack is found from the Newton equation for its product u s,
             * which divides by that slack. The other then follows from split_change = du+ - du-. */
            real split_change = t[j] + dt[j] - delta * new_dy - (up[j] - un[j]);
            real inverse_sp = 1 / sp[j];
            real inverse_sn = 1 / sn[j];
            real direct_p = (target + dup[j] * predicted_dy + up[j] * new_dy) * inverse_sp - up[j];
            real direct_n = (target - dun[j] * predicted_dy - un[j] * new_dy) * inverse_sn - un[j];
            real step_p = sp[j] > sn[j] ? direct_p : direct_n + split_change;
            real step_n = sp[j] > sn[j] ? direct_p - split_change : direct_n;
            dup[j] = step_p;
            dun[j] = step_n;
            dy[j] = new_dy;
            /* A variable's "fall" is -step / value. The variable reaches zero at the step length 1 / fall. */
            real fall_p = -step_p / up[j];
            real fall_n = -step_n / un[j];
            real fall = MAX(fall_p, fall_n);
            primal_fall = MAX(primal_fall, fall);
            fall_p = new_dy * inverse_sp;
            fall_n = -new_dy * inverse_sn;
            fall = MAX(fall_p, fall_n);
            dual_fall = MAX(dual_fall, fall);
            sum_du_s += step_p * sp[j] + step_n * sn[j];
            sum_u_ds += (un[j] - up[j]) * new_dy;
            sum_du_ds += (step_n - step_p) * new_dy;
        }
        double *totals = call->totals[i];
        totals[0] = primal_fall;
        totals[1] = dual_fall;
        totals[2] = sum_du_s;
        totals[3] = sum_u_ds;
        totals[4] = sum_du_ds;
    }
    return 0;
}

/* Move u by the primal step length and s by the dual step length, and return the sum of the products u s. */
KERNEL(split_advance) {
    ARRAYS(STATE, DIRECTION);
    NUMBERS(PRIMAL_LENGTH, DUAL_LENGTH);
    const real primal_length = NUMBER(PRIMAL_LENGTH);
    const real dual_length = NUMBER(DUAL_LENGTH);
    const Index cols = ARRAY(STATE)->cols;
    for (Index i = first; i < end; i++) {
        real *up = PLANE_ROW(STATE, 0, i);
        real *un = PLANE_ROW(STATE, 1, i);
        real *sp = PLANE_ROW(STATE, 2, i);
        real *sn = PLANE_ROW(STATE, 3, i);
        const real *dup = PLANE_ROW(DIRECTION, 0, i);
        const real *dun = PLANE_ROW(DIRECTION, 1, i);
        const real *dy = PLANE_ROW(DIRECTION, 2, i);
        real products = 0;
#pragma omp simd reduction(+ : products)
        for (Index j = 0; j < cols; j++) {
            up[j] += primal_length * dup[j];
            un[j] += primal_length * dun[j];
            sp[j] -= dual_length * dy[j];
            sn[j] += dual_length * dy[j];
            products += up[j] * sp[j] + un[j] * sn[j];
        }
        call->totals[i][0] = products;
    }
    return 0;
}
