/* The four passes of a projected L-BFGS step. The NumPy versions are in ../quasi_newton.py, which says why they are
 * fused.
 *
 * A "pair" is a step of x and the change of gradient that the step caused (s and y in the usual notation). Up to three
 * pairs are kept, called A, B and C. The arrays of a missing pair are None, and a row of zeros stands in for them. All
 * arrays have the shape of the image x, and a unit of work is always a line.
 *
 * A pixel is "free" if it is above the lower bound, `floor`, or if its gradient is negative, so that descent raises it.
 * The "free part" of an array is that array with zeros at all the other pixels.
 *
 * A KERNEL is a function that Python calls. Each thread runs it on the units of work first <= unit < end. A "line" is
 * one row of pixels, and ROW(NAME, i) is line i of the argument NAME, or NULL if that argument was None. `real` is
 * float or double, and TYPED(name) appends that type to a name. typed.h includes this file, and explains the other
 * macros.
 *
 * In C, a KERNEL returns 0, or -1 if memory ran out. Where its comment says "return", the kernel stores each unit's
 * part of the result in call->totals, and module.c combines the parts for Python.
 */

/* Say whether a pixel is free. Unlike ||, | needs no branch. */
#define IS_FREE(x, gradient, floor) (((x) > (floor)) | ((gradient) < 0))

/* Line i of an array argument, or `zeros` if the argument was None. */
#define ROW_OR(name, i, zeros) (IS_GIVEN(name) ? ROW(name, i) : (zeros))

/* Form the newest pair in place: x becomes step = new_x - x, and `gradient` becomes change = new_gradient - gradient.
 * With g as the free part of the new gradient, return six dot products:
 *
 *     step . change,  step . g,  older_step . change,  older_step . g,  oldest_step . change,  oldest_step . g
 */
KERNEL(close_pair) {
    ARRAYS(X, GRADIENT, NEW_X, NEW_GRADIENT, OLDER_STEP, OLDEST_STEP);
    NUMBERS(FLOOR);
    const real floor = NUMBER(FLOOR);
    const Index cols = ARRAY(X)->cols;
    real *zeros = TYPED(scratch)(cols);
    if (!zeros) return -1;
    for (Index i = first; i < end; i++) {
        real *x = ROW(X, i);
        real *gradient = ROW(GRADIENT, i);
        const real *new_x = ROW(NEW_X, i);
        const real *new_gradient = ROW(NEW_GRADIENT, i);
        const real *older = ROW_OR(OLDER_STEP, i, zeros);
        const real *oldest = ROW_OR(OLDEST_STEP, i, zeros);
        real step_change = 0, step_slope = 0, older_change = 0, older_slope = 0, oldest_change = 0, oldest_slope = 0;
#pragma omp simd reduction(+ : step_change, step_slope, older_change, older_slope, oldest_change, oldest_slope)
        for (Index j = 0; j < cols; j++) {
            const real new_value = new_x[j];
            const real new_slope = new_gradient[j];
            const real step = new_value - x[j];
            const real change = new_slope - gradient[j];
            const real free_slope = IS_FREE(new_value, new_slope, floor) ? new_slope : 0;
            x[j] = step;
            gradient[j] = change;
            step_change += step * change;
            step_slope += step * free_slope;
            older_change += older[j] * change;
            older_slope += older[j] * free_slope;
            oldest_change += oldest[j] * change;
            oldest_slope += oldest[j] * free_slope;
        }
        double *totals = call->totals[i];
        totals[0] = step_change;
        totals[1] = step_slope;
        totals[2] = older_change;
        totals[3] = older_slope;
        totals[4] = oldest_change;
        totals[5] = oldest_slope;
    }
    release(zeros);
    return 0;
}

/* Set `out` to the free part of scale * gradient + factor_a * change_a + factor_b * change_b + factor_c * change_c. */
KERNEL(mix_gradient) {
    ARRAYS(OUT, X, GRADIENT, CHANGE_A, CHANGE_B, CHANGE_C);
    NUMBERS(SCALE, FACTOR_A, FACTOR_B, FACTOR_C, FLOOR);
    const real scale = NUMBER(SCALE);
    const real factor_a = NUMBER(FACTOR_A);
    const real factor_b = NUMBER(FACTOR_B);
    const real factor_c = NUMBER(FACTOR_C);
    const real floor = NUMBER(FLOOR);
    const Index cols = ARRAY(OUT)->cols;
    real *zeros = TYPED(scratch)(cols);
    if (!zeros) return -1;
    for (Index i = first; i < end; i++) {
        real *out = ROW(OUT, i);
        const real *x = ROW(X, i);
        const real *gradient = ROW(GRADIENT, i);
        const real *a = ROW_OR(CHANGE_A, i, zeros);
        const real *b = ROW_OR(CHANGE_B, i, zeros);
        const real *c = ROW_OR(CHANGE_C, i, zeros);
        SIMD for (Index j = 0; j < cols; j++) {
            const real is_free = IS_FREE(x[j], gradient[j], floor) ? 1 : 0;
            out[j] = is_free * (scale * gradient[j] + factor_a * a[j] + factor_b * b[j] + factor_c * c[j]);
        }
    }
    release(zeros);
    return 0;
}

/* Return the dot product of the vector with each of the three changes, over the free pixels. */
KERNEL(free_products) {
    ARRAYS(VECTOR, X, GRADIENT, CHANGE_A, CHANGE_B, CHANGE_C);
    NUMBERS(FLOOR);
    const real floor = NUMBER(FLOOR);
    const Index cols = ARRAY(VECTOR)->cols;
    real *zeros = TYPED(scratch)(cols);
    if (!zeros) return -1;
    for (Index i = first; i < end; i++) {
        const real *vector = ROW(VECTOR, i);
        const real *x = ROW(X, i);
        const real *gradient = ROW(GRADIENT, i);
        const real *a = ROW_OR(CHANGE_A, i, zeros);
        const real *b = ROW_OR(CHANGE_B, i, zeros);
        const real *c = ROW_OR(CHANGE_C, i, zeros);
        real with_a = 0, with_b = 0, with_c = 0;
#pragma omp simd reduction(+ : with_a, with_b, with_c)
        for (Index j = 0; j < cols; j++) {
            const real value = vector[j];
            const real free_part = IS_FREE(x[j], gradient[j], floor) ? value : 0;
            with_a += a[j] * free_part;
            with_b += b[j] * free_part;
            with_c += c[j] * free_part;
        }
        call->totals[i][0] = with_a;
        call->totals[i][1] = with_b;
        call->totals[i][2] = with_c;
    }
    release(zeros);
    return 0;
}

/* Set `direction` to the free part of scale * direction + factor_a * step_a + factor_b * step_b + factor_c * step_c.
 * Then set new_x = max(x + direction, floor). To save an array, new_x holds step_a on entry.
 */
KERNEL(mix_direction) {
    ARRAYS(DIRECTION, NEW_X, X, GRADIENT, STEP_B, STEP_C);
    NUMBERS(SCALE, FACTOR_A, FACTOR_B, FACTOR_C, FLOOR);
    const real scale = NUMBER(SCALE);
    const real factor_a = NUMBER(FACTOR_A);
    const real factor_b = NUMBER(FACTOR_B);
    const real factor_c = NUMBER(FACTOR_C);
    const real floor = NUMBER(FLOOR);
    const Index cols = ARRAY(DIRECTION)->cols;
    real *zeros = TYPED(scratch)(cols);
    if (!zeros) return -1;
    for (Index i = first; i < end; i++) {
        real *direction = ROW(DIRECTION, i);
        real *new_x = ROW(NEW_X, i);
        const real *x = ROW(X, i);
        const real *gradient = ROW(GRADIENT, i);
        const real *b = ROW_OR(STEP_B, i, zeros);
        const real *c = ROW_OR(STEP_C, i, zeros);
        SIMD for (Index j = 0; j < cols; j++) {
            const real is_free = IS_FREE(x[j], gradient[j], floor) ? 1 : 0;
            const real move =
                is_free * (scale * direction[j] + factor_a * new_x[j] + factor_b * b[j] + factor_c * c[j]);
            const real moved = x[j] + move;
            direction[j] = move;
            new_x[j] = moved < floor ? floor : moved;
        }
    }
    release(zeros);
    return 0;
}
