/* The fused vector updates of the Krylov loops. */

INLINE real TYPED(row_dot)(const real *a, const real *b, Index cols) {
    real sum = 0;
#pragma omp simd reduction(+ : sum)
    for (Index j = 0; j < cols; j++) sum += a[j] * b[j];
    return sum;
}

KERNEL(dot) {
    for (Index i = first; i < last; i++) call->totals[i][0] = TYPED(row_dot)(ROW(0, i), ROW(1, i), call->grid->cols);
    return 0;
}

KERNEL(combine) {
    const real keep = NUMBER(0), add = NUMBER(1);
    const Index cols = call->grid->cols;
    for (Index i = first; i < last; i++) {
        real *out = ROW(0, i), sum = 0;
        const real *other = ROW(1, i);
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

KERNEL(advance) {
    const real alpha = NUMBER(0), beta = NUMBER(1);
    const Index cols = call->grid->cols;
    for (Index i = first; i < last; i++) {
        real *x = ROW(0, i), *direction = ROW(1, i);
        const real *preconditioned = ROW(2, i);
        SIMD for (Index j = 0; j < cols; j++) {
            x[j] += alpha * direction[j];
            direction[j] = preconditioned[j] + beta * direction[j];
        }
    }
    return 0;
}

KERNEL(multiply) {
    const Index cols = call->grid->cols;
    for (Index i = first; i < last; i++) {
        real *out = ROW(0, i);
        const real *vector = ROW(1, i), *factors = ROW(2, i);
        SIMD for (Index j = 0; j < cols; j++) out[j] = vector[j] * factors[j];
        call->totals[i][0] = TYPED(row_dot)(out, vector, cols);
    }
    return 0;
}

INLINE void TYPED(mix_colours)(real *red, real *green, real *blue, const real *matrix, Index cols) {
    real m[9];
    memcpy(m, matrix, sizeof m);
    SIMD for (Index j = 0; j < cols; j++) {
        const real r = red[j], g = green[j], b = blue[j];
        red[j] = m[0] * r + m[1] * g + m[2] * b;
        green[j] = m[3] * r + m[4] * g + m[5] * b;
        blue[j] = m[6] * r + m[7] * g + m[8] * b;
    }
}

KERNEL(mix_channels) {
    const Index channels = call->grid->planes, cols = call->grid->cols, stride = PADDED(cols);
    real *before = TYPED(scratch)(channels * stride);
    if (!before) return -1;
    for (Index i = first; i < last; i++) {
        if (channels == 3) {
            TYPED(mix_colours)(PLANE_ROW(0, 0, i), PLANE_ROW(0, 1, i), PLANE_ROW(0, 2, i), ROW(1, 0), cols);
            continue;
        }
        for (Index k = 0; k < channels; k++) memcpy(before + k * stride, PLANE_ROW(0, k, i), (size_t)cols * sizeof(real));
        for (Index channel = 0; channel < channels; channel++) {
            real *out = PLANE_ROW(0, channel, i);
            const real *factor = ROW(1, channel);
            SIMD for (Index j = 0; j < cols; j++) out[j] = factor[0] * before[j];
            for (Index k = 1; k < channels; k++) SIMD for (Index j = 0; j < cols; j++) out[j] += factor[k] * before[k * stride + j];
        }
    }
    release(before);
    return 0;
}
