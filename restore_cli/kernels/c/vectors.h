/* The fused vector updates of the Krylov solvers, and the mixing of channels. The NumPy versions are in ../vectors.py.
 *
 * Each kernel does in one pass over the memory what NumPy does in several. Except for the matrix of `mix_channels`, the
 * arrays of a call have one shape.
 *
 * A KERNEL is a function that Python calls. Each thread runs it on the units of work first <= unit < end. A "line" is
 * one row of pixels, and ROW(NAME, i) is line i of the argument NAME, or NULL if that argument was None. A macro named
 * *_ARGUMENTS declares the argument names that are listed above its kernel. `real` is float or double, and TYPED(name)
 * appends that type to a name. typed.h includes this file, and explains the other macros.
 *
 * In C, a KERNEL returns 0, or -1 if memory ran out. Where its comment says "return", the kernel stores each unit's
 * part of the result in call->totals, and module.c combines the parts for Python.
 */

/* Return the dot product of two rows. */
INLINE real TYPED(row_dot)(const real *a, const real *b, Index cols) {
    real sum = 0;
#pragma omp simd reduction(+ : sum)
    for (Index j = 0; j < cols; j++) sum += a[j] * b[j];
    return sum;
}

/* Return the dot product of two arrays. A unit is a line. */
KERNEL(dot) {
    ARRAYS(ONE, OTHER);
    for (Index i = first; i < end; i++) {
        call->totals[i][0] = TYPED(row_dot)(ROW(ONE, i), ROW(OTHER, i), ARRAY(ONE)->cols);
    }
    return 0;
}

/* Set out = keep * out + add * other, and return the sum of squares of the new `out`. A unit is a line. */
KERNEL(combine) {
    ARRAYS(OUT, OTHER);
    NUMBERS(KEEP, ADD);
    const real keep = NUMBER(KEEP);
    const real add = NUMBER(ADD);
    const Index cols = ARRAY(OUT)->cols;
    for (Index i = first; i < end; i++) {
        real *out = ROW(OUT, i);
        real sum = 0;
        const real *other = ROW(OTHER, i);
#pragma omp simd reduction(+ : sum)
        for (Index j = 0; j < cols; j++) {
            real value = keep * out[j] + add * other[j];
            out[j] = value;
            sum += value * value;
        }
        call->totals[i][0] = sum;
    }
    return 0;
}

/* End a conjugate gradient iteration: x += alpha * direction, and then direction = preconditioned + beta * direction,
 * where `preconditioned` is the preconditioned residual. A unit is a line.
 */
KERNEL(advance) {
    ARRAYS(X, DIRECTION, PRECONDITIONED);
    NUMBERS(ALPHA, BETA);
    const real alpha = NUMBER(ALPHA);
    const real beta = NUMBER(BETA);
    const Index cols = ARRAY(X)->cols;
    for (Index i = first; i < end; i++) {
        real *x = ROW(X, i);
        real *direction = ROW(DIRECTION, i);
        const real *preconditioned = ROW(PRECONDITIONED, i);
        SIMD for (Index j = 0; j < cols; j++) {
            x[j] += alpha * direction[j];
            direction[j] = preconditioned[j] + beta * direction[j];
        }
    }
    return 0;
}

/* Set out = factors * vector, element by element, and return the dot product out . vector. A unit is a line. */
KERNEL(multiply) {
    ARRAYS(OUT, VECTOR, FACTORS);
    const Index cols = ARRAY(OUT)->cols;
    for (Index i = first; i < end; i++) {
        real *out = ROW(OUT, i);
        const real *vector = ROW(VECTOR, i);
        const real *factors = ROW(FACTORS, i);
        SIMD for (Index j = 0; j < cols; j++) out[j] = vector[j] * factors[j];
        call->totals[i][0] = TYPED(row_dot)(out, vector, cols);
    }
    return 0;
}

/* Multiply each pixel of three rows by a 3x3 matrix, in place. This common case needs no scratch copy. */
INLINE void TYPED(mix_colours)(real *red, real *green, real *blue, const real *matrix, Index cols) {
    real m[9];
    memcpy(m, matrix, sizeof m);
    SIMD for (Index j = 0; j < cols; j++) {
        const real r = red[j];
        const real g = green[j];
        const real b = blue[j];
        red[j] = m[0] * r + m[1] * g + m[2] * b;
        green[j] = m[3] * r + m[4] * g + m[5] * b;
        blue[j] = m[6] * r + m[7] * g + m[8] * b;
    }
}

/* Multiply the channels of each pixel by a square matrix, in place. A unit is a line, in all the channels.
 *
 * Arrays: IMAGE, MATRIX.
 */
KERNEL(mix_channels) {
    MIX_CHANNELS_ARGUMENTS;
    const Index channels = ARRAY(IMAGE)->planes;
    const Index cols = ARRAY(IMAGE)->cols;
    const Index stride = PADDED(cols);
    real *unmixed = TYPED(scratch)(channels * stride);
    if (!unmixed) return -1;
    for (Index i = first; i < end; i++) {
        if (channels == 3) {
            TYPED(mix_colours)(PLANE_ROW(IMAGE, 0, i), PLANE_ROW(IMAGE, 1, i), PLANE_ROW(IMAGE, 2, i), ROW(MATRIX, 0),
                               cols);
            continue;
        }
        for (Index k = 0; k < channels; k++) {
            memcpy(unmixed + k * stride, PLANE_ROW(IMAGE, k, i), (size_t)cols * sizeof(real));
        }
        for (Index channel = 0; channel < channels; channel++) {
            real *out = PLANE_ROW(IMAGE, channel, i);
            const real *matrix_row = ROW(MATRIX, channel);
            SIMD for (Index j = 0; j < cols; j++) out[j] = matrix_row[0] * unmixed[j];
            for (Index k = 1; k < channels; k++) {
                SIMD for (Index j = 0; j < cols; j++) out[j] += matrix_row[k] * unmixed[k * stride + j];
            }
        }
    }
    release(unmixed);
    return 0;
}
