/* The passes that hold x at zero where the constraint binds. */

KERNEL(freeze) {
    const real stiffness = NUMBER(0);
    const Index cols = call->grid->cols;
    for (Index i = first; i < last; i++) {
        real *diagonal = ROW(0, i), *rhs = ROW(1, i), count = 0;
        const real *x = ROW(2, i), *gradient = ROW(3, i);
#pragma omp simd reduction(+ : count)
        for (Index j = 0; j < cols; j++) {
            int active = gradient[j] > stiffness * x[j];
            real loose = diagonal[j];
            diagonal[j] = active ? INFINITE : loose;
            rhs[j] = active ? 0 : -gradient[j];
            count += active ? 1 : 0;
        }
        call->totals[i][0] = count;
    }
    return 0;
}

KERNEL(project_step) {
    const real length = NUMBER(0), floor = NUMBER(1);
    const Index cols = call->grid->cols;
    for (Index i = first; i < last; i++) {
        real *moved = ROW(0, i), *step = ROW(1, i);
        const real *x = ROW(2, i), *diagonal = ROW(3, i);
        if (diagonal) SIMD for (Index j = 0; j < cols; j++) {
            real back = -x[j], kept = step[j];
            step[j] = diagonal[j] < INFINITE ? kept : back;
        }
        SIMD for (Index j = 0; j < cols; j++) {
            real value = x[j] + length * step[j];
            moved[j] = value < floor ? floor : value;
        }
    }
    return 0;
}

KERNEL(projected_squares) {
    const real stiffness = NUMBER(0), floor = NUMBER(1);
    const Index cols = call->grid->cols;
    for (Index i = first; i < last; i++) {
        const real *gradient = ROW(0, i), *x = ROW(1, i);
        real sum = 0;
#pragma omp simd reduction(+ : sum)
        for (Index j = 0; j < cols; j++) {
            real room = stiffness * (x[j] - floor), slope = MIN(room, gradient[j]);
            sum += slope * slope;
        }
        call->totals[i][0] = sum;
    }
    return 0;
}
