/* The smooth data terms: least squares and the Poisson deviance. The NumPy twins and formulas are in ../fit.py.
 *
 * Each data term takes the blurred image Kx, overwrites it with the term's derivative by Kx, and returns the term's
 * value. K is the blur, and x is the sharp image. `weights` has a factor for each pixel, or is None for ones. The
 * arrays of a call have one shape, and a unit of work is always a line.
 *
 * typed.h includes this file, and explains its macros, such as KERNEL, TYPED, ROW and LANES. Each thread runs a KERNEL
 * on the units of work from `first` up to `last`. A "line" is one row of pixels.
 *
 * A KERNEL's own return value is 0, or -1 if memory ran out. What it "returns" to Python, it stores for each unit in
 * call->totals, and module.c combines those totals.
 */

/* Return the sum of weights (blurred - data)^2 / 2, and overwrite `blurred` with the weighted residual. */
KERNEL(squares) {
    ARRAYS(BLURRED, DATA, WEIGHTS);
    const Index cols = ARRAY(BLURRED)->cols;
    for (Index i = first; i < last; i++) {
        real *out = ROW(BLURRED, i);
        real sum = 0;
        const real *data = ROW(DATA, i);
        const real *weights = ROW(WEIGHTS, i);
        SIMD for (Index j = 0; j < cols; j++) out[j] -= data[j];
        if (weights) {
#pragma omp simd reduction(+ : sum)
            for (Index j = 0; j < cols; j++) {
                sum += weights[j] * out[j] * out[j];
                out[j] *= weights[j];
            }
        } else {
            sum = TYPED(row_dot)(out, out, cols);
        }
        call->totals[i][0] = sum / 2;
    }
    return 0;
}

/* Return the natural logarithm of a positive number, by arithmetic that vectorises.
 *
 * Write x = m 2^e, with m between sqrt(1/2) and sqrt(2). Then log x = e log 2 + log m, and with s = (m - 1) / (m + 1),
 *
 *     log m = 2 (s + s^3 / 3 + s^5 / 5 + ...)
 *
 * As s^2 < 0.03, each term adds five bits, which gives the number of terms for each type.
 */
INLINE real TYPED(logarithm)(real x) {
    const int mantissa_bits = IS_FLOAT32 ? 23 : 52;
    const int terms = IS_FLOAT32 ? 5 : 11;
    const real root_half = (real)0.7071067811865476;
    const real log_of_two = (real)0.6931471805599453;
    Bits bits, root_half_bits;
    memcpy(&bits, &x, sizeof x);
    memcpy(&root_half_bits, &root_half, sizeof x);
    /* A float's exponent lies just above its mantissa, so subtracting the bits of sqrt(1/2) and shifting gives e. */
    const Bits exponent = (bits - root_half_bits) >> mantissa_bits;
    bits -= exponent * ((Bits)1 << mantissa_bits);
    memcpy(&x, &bits, sizeof x); /* x is now m */
    const real s = (x - 1) / (x + 1);
    real series = 0;
    UNROLLED for (int k = terms - 1; k >= 0; k--) series = series * (s * s) + (real)2 / (2 * k + 1);
    return s * series + (real)(int32_t)exponent * log_of_two;
}

/* Return the weighted sum of m - counts + counts log(counts / m), where m = counts + blurred - data.
 * `counts` is the observed number of photons, background included, and m is the number that the model expects.
 * Overwrite `blurred` with the first derivative, and put the second in `curvature` if that is given.
 *
 * Where m / counts is below `least_ratio`, the logarithm is continued by its Taylor parabola. A pixel without counts
 * contributes only its residual, blurred - data.
 */
KERNEL(deviance) {
    ARRAYS(BLURRED, CURVATURE, DATA, COUNTS, WEIGHTS);
    const Index cols = ARRAY(BLURRED)->cols;
    const real least_ratio = (real)1e-3;  /* as _LEAST_RATIO in ../fit.py */
    const real least_count = (real)1e-20; /* as _LEAST_COUNT there */
    /* Two scratch rows stand in for a missing curvature and missing weights, so that the loop has no branch. */
    real *spare = TYPED(scratch)(2 * PADDED(cols));
    if (!spare) return -1;
    real *ones = spare + PADDED(cols);
    for (Index j = 0; j < cols; j++) ones[j] = 1;
    for (Index i = first; i < last; i++) {
        real *out = ROW(BLURRED, i);
        real *curvature = IS_GIVEN(CURVATURE) ? ROW(CURVATURE, i) : spare;
        real sum = 0;
        const real *data = ROW(DATA, i);
        const real *counts = ROW(COUNTS, i);
        const real *weights = IS_GIVEN(WEIGHTS) ? ROW(WEIGHTS, i) : ones;
#pragma omp simd reduction(+ : sum)
        for (Index j = 0; j < cols; j++) {
            const real residual = out[j] - data[j];
            const real inverse_count = 1 / MAX(counts[j], least_count);
            const real exact_ratio = 1 + residual * inverse_count;
            const real ratio = MAX(exact_ratio, least_ratio);
            const real inverse_ratio = 1 / ratio;
            const real beyond = (exact_ratio - ratio) * inverse_ratio; /* zero, except on the parabola */
            const real value = counts[j] * (exact_ratio - 1 - TYPED(logarithm)(ratio) - beyond + beyond * beyond / 2);
            const real slope = 1 - inverse_ratio + beyond * inverse_ratio;
            const real second_derivative = inverse_ratio * inverse_ratio * inverse_count;
            const int has_counts = counts[j] > least_count;
            sum += weights[j] * (has_counts ? value : residual);
            out[j] = weights[j] * (has_counts ? slope : 1);
            curvature[j] = weights[j] * (has_counts ? second_derivative : 0);
        }
        call->totals[i][0] = sum;
    }
    release(spare);
    return 0;
}

/* Turn v, the image's shifted square root, back into intensity = (v + base)^2 - base^2. Set slope = d intensity / dv.
 */
KERNEL(intensity_of_root) {
    ARRAYS(INTENSITY, SLOPE, V);
    NUMBERS(BASE);
    const real base = NUMBER(BASE);
    const Index cols = ARRAY(INTENSITY)->cols;
    for (Index i = first; i < last; i++) {
        real *intensity = ROW(INTENSITY, i);
        real *slope = ROW(SLOPE, i);
        const real *v = ROW(V, i);
        SIMD for (Index j = 0; j < cols; j++) {
            intensity[j] = v[j] * (v[j] + 2 * base);
            slope[j] = 2 * (v[j] + base);
        }
    }
    return 0;
}
