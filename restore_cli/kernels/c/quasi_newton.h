/* The four passes of a projected L-BFGS step. kernels/quasi_newton.py says what each computes, and why they are fused.
 * A unit is a line of pixels. A row of zeros stands in for a pair that is missing.
 */

/* A pixel is free unless it is at the floor and the gradient presses it down. */
#define IS_FREE(x, gradient, floor) (((x) > (floor)) | ((gradient) < 0))

/* Line i of the k-th array argument, or `zeros` if that is None. */
#define ROW_OR(k, i, zeros) (call->grid[k].data ? ROW(k, i) : (zeros))

KERNEL(close_pair) {
    const real floor = NUMBER(0);
    const Index cols = call->grid->cols;
    real *zeros = TYPED(scratch)(cols);
    if (!zeros) return -1;
    for (Index i = first; i < last; i++) {
        real *x = ROW(0, i), *gradient = ROW(1, i);
        const real *new_x = ROW(2, i), *new_gradient = ROW(3, i);
        const real *older = ROW_OR(4, i, zeros), *oldest = ROW_OR(5, i, zeros);
        real step_change = 0, step_slope = 0, older_change = 0, older_slope = 0, oldest_change = 0, oldest_slope = 0;
#pragma omp simd reduction(+ : step_change, step_slope, older_change, older_slope, oldest_change, oldest_slope)
        for (Index j = 0; j < cols; j++) {
            const real moved = new_x[j], slope = new_gradient[j];
            const real step = moved - x[j], change = slope - gradient[j];
            const real free_slope = IS_FREE(moved, slope, floor) ? slope : 0;
            x[j] = step;
            gradient[j] = change;
            step_change += step * change, step_slope += step * free_slope;
            older_change += older[j] * change, older_slope += older[j] * free_slope;
            oldest_change += oldest[j] * change, oldest_slope += oldest[j] * free_slope;
        }
        double *totals = call->totals[i];
        totals[0] = step_change, totals[1] = step_slope;
        totals[2] = older_change, totals[3] = older_slope;
        totals[4] = oldest_change, totals[5] = oldest_slope;
    }
    release(zeros);
    return 0;
}

KERNEL(mix_gradient) {
    const real on_gradient = NUMBER(0), on_a = NUMBER(1), on_b = NUMBER(2), on_c = NUMBER(3), floor = NUMBER(4);
    const Index cols = call->grid->cols;
    real *zeros = TYPED(scratch)(cols);
    if (!zeros) return -1;
    for (Index i = first; i < last; i++) {
        real *out = ROW(0, i);
        const real *x = ROW(1, i), *gradient = ROW(2, i);
        const real *a = ROW_OR(3, i, zeros), *b = ROW_OR(4, i, zeros), *c = ROW_OR(5, i, zeros);
        SIMD for (Index j = 0; j < cols; j++) {
            const real is_free = IS_FREE(x[j], gradient[j], floor) ? 1 : 0;
            out[j] = is_free * (on_gradient * gradient[j] + on_a * a[j] + on_b * b[j] + on_c * c[j]);
        }
    }
    release(zeros);
    return 0;
}

KERNEL(free_products) {
    const real floor = NUMBER(0);
    const Index cols = call->grid->cols;
    real *zeros = TYPED(scratch)(cols);
    if (!zeros) return -1;
    for (Index i = first; i < last; i++) {
        const real *vector = ROW(0, i), *x = ROW(1, i), *gradient = ROW(2, i);
        const real *a = ROW_OR(3, i, zeros), *b = ROW_OR(4, i, zeros), *c = ROW_OR(5, i, zeros);
        real with_a = 0, with_b = 0, with_c = 0;
#pragma omp simd reduction(+ : with_a, with_b, with_c)
        for (Index j = 0; j < cols; j++) {
            const real value = vector[j], free_part = IS_FREE(x[j], gradient[j], floor) ? value : 0;
            with_a += a[j] * free_part, with_b += b[j] * free_part, with_c += c[j] * free_part;
        }
        call->totals[i][0] = with_a, call->totals[i][1] = with_b, call->totals[i][2] = with_c;
    }
    release(zeros);
    return 0;
}

KERNEL(mix_direction) {
    const real scale = NUMBER(0), on_a = NUMBER(1), on_b = NUMBER(2), on_c = NUMBER(3), floor = NUMBER(4);
    const Index cols = call->grid->cols;
    real *zeros = TYPED(scratch)(cols);
    if (!zeros) return -1;
    for (Index i = first; i < last; i++) {
        real *direction = ROW(0, i), *new_x = ROW(1, i);
        const real *x = ROW(2, i), *gradient = ROW(3, i);
        const real *b = ROW_OR(4, i, zeros), *c = ROW_OR(5, i, zeros);
        SIMD for (Index j = 0; j < cols; j++) {
            const real is_free = IS_FREE(x[j], gradient[j], floor) ? 1 : 0;
            const real move = is_free * (scale * direction[j] + on_a * new_x[j] + on_b * b[j] + on_c * c[j]);
            const real moved = x[j] + move;
            direction[j] = move;
            new_x[j] = moved < floor ? floor : moved;
        }
    }
    release(zeros);
    return 0;
}
