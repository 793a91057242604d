/* The smooth fits. Each turns the blurred x into its slope there, and returns its value. */

KERNEL(squares) {
    const Index cols = call->grid->cols;
    for (Index i = first; i < last; i++) {
        real *out = ROW(0, i), sum = 0;
        const real *data = ROW(1, i), *weights = ROW(2, i);
        SIMD for (Index j = 0; j < cols; j++) out[j] -= data[j];
        if (weights) {
#pragma omp simd reduction(+ : sum)
            for (Index j = 0; j < cols; j++) sum += weights[j] * out[j] * out[j], out[j] *= weights[j];
        } else {
            sum = TYPED(row_dot)(out, out, cols);
        }
        call->totals[i][0] = sum / 2;
    }
    return 0;
}

/* The logarithm of a positive number, in a form that vectorises: the exponent, and a series for the mantissa. */
INLINE real TYPED(logarithm)(real x) {
    const int mantissa = sizeof(real) == 4 ? 23 : 52, terms = sizeof(real) == 4 ? 5 : 11;
    const real root_half = (real)0.7071067811865476;
    Bits bits, least;
    memcpy(&bits, &x, sizeof x), memcpy(&least, &root_half, sizeof x);
    const Bits exponent = (bits - least) >> mantissa;
    bits -= exponent * ((Bits)1 << mantissa);
    memcpy(&x, &bits, sizeof x);
    const real s = (x - 1) / (x + 1);
    real series = 0;
    UNROLLED for (int k = terms - 1; k >= 0; k--) series = series * (s * s) + (real)2 / (2 * k + 1);
    return s * series + (real)(int32_t)exponent * (real)0.6931471805599453;
}

KERNEL(deviance) {
    const Index cols = call->grid->cols;
    const real least_ratio = (real)1e-3, tiny = (real)1e-20;
    real *spare = TYPED(scratch)(2 * PADDED(cols));
    if (!spare) return -1;
    real *ones = spare + PADDED(cols);
    for (Index j = 0; j < cols; j++) ones[j] = 1;
    for (Index i = first; i < last; i++) {
        real *out = ROW(0, i), *curvature = call->grid[1].data ? ROW(1, i) : spare, sum = 0;
        const real *data = ROW(2, i), *counts = ROW(3, i), *weights = call->grid[4].data ? ROW(4, i) : ones;
#pragma omp simd reduction(+ : sum)
        for (Index j = 0; j < cols; j++) {
            const real residual = out[j] - data[j], by_count = 1 / MAX(counts[j], tiny);
            const real exact = 1 + residual * by_count, ratio = MAX(exact, least_ratio), by_ratio = 1 / ratio;
            const real beyond = (exact - ratio) * by_ratio;
            const real value = counts[j] * (exact - 1 - TYPED(logarithm)(ratio) - beyond + beyond * beyond / 2);
            const real slope = 1 - by_ratio + beyond * by_ratio, bend = by_ratio * by_ratio * by_count;
            const int counted = counts[j] > tiny;
            sum += weights[j] * (counted ? value : residual);
            out[j] = weights[j] * (counted ? slope : 1);
            curvature[j] = weights[j] * (counted ? bend : 0);
        }
        call->totals[i][0] = sum;
    }
    release(spare);
    return 0;
}

KERNEL(intensity_of_root) {
    const real base = NUMBER(0);
    const Index cols = call->grid->cols;
    for (Index i = first; i < last; i++) {
        real *light = ROW(0, i), *slope = ROW(1, i);
        const real *v = ROW(2, i);
        SIMD for (Index j = 0; j < cols; j++) light[j] = v[j] * (v[j] + 2 * base), slope[j] = 2 * (v[j] + base);
    }
    return 0;
}
