/* The passes that keep the image x at or above a lower bound. The NumPy versions are in ../active_set.py.
 *
 * A pixel is "frozen" (in the active set) if the gradient presses it against the bound. An infinite entry in the
 * diagonal of the Newton system marks such a pixel. `stiffness` is a typical curvature of the objective, which converts
 * a distance in x to the units of the gradient. `floor` is the lower bound. Freezing assumes that the bound is 0. All
 * arrays have the shape of x, and a unit of work is always a line.
 *
 * A KERNEL is a function that Python calls. Each thread runs it on the units of work first <= unit < end. A "line" is
 * one row of pixels, and ROW(NAME, i) is line i of the argument NAME, or NULL if that argument was None. `real` is
 * float or double, and TYPED(name) appends that type to a name. typed.h includes this file, and explains the other
 * macros.
 *
 * In C, a KERNEL returns 0, or -1 if memory ran out. Where its comment says "return", the kernel stores each unit's
 * part of the result in call->totals, and module.c combines the parts for Python.
 */

/* Freeze the pixels at which gradient > stiffness * x, and return their number. The Newton system's right-hand side
 * becomes zero at those pixels, and minus the gradient at the others.
 */
KERNEL(freeze) {
    ARRAYS(DIAGONAL, RHS, X, GRADIENT);
    NUMBERS(STIFFNESS);
    const real stiffness = NUMBER(STIFFNESS);
    const Index cols = ARRAY(DIAGONAL)->cols;
    for (Index i = first; i < end; i++) {
        real *diagonal = ROW(DIAGONAL, i);
        real *rhs = ROW(RHS, i);
        real count = 0;
        const real *x = ROW(X, i);
        const real *gradient = ROW(GRADIENT, i);
#pragma omp simd reduction(+ : count)
        for (Index j = 0; j < cols; j++) {
            int is_frozen = gradient[j] > stiffness * x[j];
            real unfrozen = diagonal[j]; /* read outside the ?:, so that the loop vectorises */
            diagonal[j] = is_frozen ? INFINITE : unfrozen;
            rhs[j] = is_frozen ? 0 : -gradient[j];
            count += is_frozen ? 1 : 0;
        }
        call->totals[i][0] = count;
    }
    return 0;
}

/* Set moved = max(x + length * step, floor). If DIAGONAL is given, first set each frozen pixel's step to -x, which
 * takes that pixel to 0.
 */
KERNEL(project_step) {
    ARRAYS(MOVED, STEP, X, DIAGONAL);
    NUMBERS(LENGTH, FLOOR);
    const real length = NUMBER(LENGTH);
    const real floor = NUMBER(FLOOR);
    const Index cols = ARRAY(MOVED)->cols;
    for (Index i = first; i < end; i++) {
        real *moved = ROW(MOVED, i);
        real *step = ROW(STEP, i);
        const real *x = ROW(X, i);
        const real *diagonal = ROW(DIAGONAL, i);
        if (diagonal) {
            SIMD for (Index j = 0; j < cols; j++) {
                real to_zero = -x[j];
                real kept = step[j];
                step[j] = diagonal[j] < INFINITE ? kept : to_zero;
            }
        }
        SIMD for (Index j = 0; j < cols; j++) {
            real value = x[j] + length * step[j];
            moved[j] = value < floor ? floor : value;
        }
    }
    return 0;
}

/* Return the sum of squares of the projected gradient, min(gradient, stiffness * (x - floor)). */
KERNEL(projected_squares) {
    ARRAYS(GRADIENT, X);
    NUMBERS(STIFFNESS, FLOOR);
    const real stiffness = NUMBER(STIFFNESS);
    const real floor = NUMBER(FLOOR);
    const Index cols = ARRAY(GRADIENT)->cols;
    for (Index i = first; i < end; i++) {
        const real *gradient = ROW(GRADIENT, i);
        const real *x = ROW(X, i);
        real sum = 0;
#pragma omp simd reduction(+ : sum)
        for (Index j = 0; j < cols; j++) {
            real limit = stiffness * (x[j] - floor);
            real projected = MIN(limit, gradient[j]);
            sum += projected * projected;
        }
        call->totals[i][0] = sum;
    }
    return 0;
}
