/* The smooth data terms: least squares and the Poisson deviance. The NumPy versions and formulas are in ../fit.py.
 *
 * Each data term takes the blurred image Kx, overwrites it with the term's derivative with respect to Kx, and returns
 * the term's value. K is the blur, and x is the sharp image. `weights` has a factor for each pixel, or is None for
 * ones. The arrays of a call have one shape, and a unit of work is always a line.
 *
 * A KERNEL is a function that Python calls. Each thread runs it on the units of work first <= unit < end. A "line" is
 * one row of pixels, and ROW(NAME, i) is line i of the argument NAME, or NULL if that argument was None. `real` is
 * float or double, and TYPED(name) appends that type to a name. typed.h includes this file, and explains the other
 * macros.
 *
 * In C, a KERNEL returns 0, or -1 if memory ran out. Where its comment says "return", the kernel stores each unit's
 * part of the result in call->totals, and module.c combines the parts for Python.
 */

/* Return the sum of weights (blurred - data)^2 / 2, and overwrite `blurred` with the weighted residual. */
KERNEL(squares) {
    ARRAYS(BLURRED, DATA, WEIGHTS);
    const Index cols = ARRAY(BLURRED)->cols;
    for (Index i = first; i < end; i++) {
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
 * As s^2 < 1 / 32, each term adds five bits of accuracy. A float's 24 bits need 5 terms, and a double's 53 need 11.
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
 * Where m / counts is below `least_ratio`, the logarithm is continued by its second-order Taylor polynomial, so that
 * m <= 0 still has a finite cost. A pixel without counts contributes only its residual, blurred - data.
 */
KERNEL(deviance) {
    ARRAYS(BLURRED, CURVATURE, DATA, COUNTS, WEIGHTS);
    const Index cols = ARRAY(BLURRED)->cols;
    const real least_ratio = (real)1e-3;  /* equals _LEAST_RATIO in ../fit.py */
    const real least_count = (real)1e-20; /* smaller counts are treated as zero; equals _LEAST_COUNT there */
    /* Two scratch rows stand in for a missing curvature and missing weights, so that the loop has no branch. */
    real *discarded = TYPED(scratch)(2 * PADDED(cols));
    if (!discarded) return -1;
    real *ones = discarded + PADDED(cols);
    for (Index j = 0; j < cols; j++) ones[j] = 1;
    for (Index i = first; i < end; i++) {
        real *out = ROW(BLURRED, i);
        real *curvature = IS_GIVEN(CURVATURE) ? ROW(CURVATURE, i) : discarded;
        real sum = 0;
        const real *data = ROW(DATA, i);
        const real *counts = ROW(COUNTS, i);
        const real *weights = IS_GIVEN(WEIGHTS) ? ROW(WEIGHTS, i) : ones;
#pragma omp simd reduction(+ : sum)
        for (Index j = 0; j < cols; j++) {
            const real residual = out[j] - data[j];
            const real inverse_count = 1 / MAX(counts[j], least_count);
            const real exact_ratio = 1 + residual * inverse_count; /* m / counts */
            const real ratio = MAX(exact_ratio, least_ratio);
            const real inverse_ratio = 1 / ratio;
            const real beyond = (exact_ratio - ratio) * inverse_ratio; /* zero unless below least_ratio */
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
    release(discarded);
    return 0;
}

/* Set intensity = (v + base)^2 - base^2, and slope = d intensity / dv. The solver's unknown is v when the penalty
 * applies to the square root of the image.
 */
KERNEL(intensity_of_root) {
    ARRAYS(INTENSITY, SLOPE, V);
    NUMBERS(BASE);
    const real base = NUMBER(BASE);
    const Index cols = ARRAY(INTENSITY)->cols;
    for (Index i = first; i < end; i++) {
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
