/* Order statistics and means of 3x3 pixels within a slice. */

INLINE Index TYPED(mirrored)(Index at, Index count) {
    const Index period = MAX(2 * count - 2, 1), turned = (at % period + period) % period;
    return turned < count ? turned : period - turned;
}

/* The line that lies this many rows below line i of the second argument. */
INLINE const real *TYPED(line_below)(const Call *call, Index i, Index down) {
    const Index rows = call->grid->rows;
    return ROW(1, i - i % rows + TYPED(mirrored)(i % rows + down, rows));
}

/* Fills `step` places on each side of a row. */
INLINE void TYPED(mirror_ends)(real *row, Index cols, Index step) {
    for (Index j = 1; j <= step; j++)
        row[-j] = row[TYPED(mirrored)(-j, cols)], row[cols - 1 + j] = row[TYPED(mirrored)(cols - 1 + j, cols)];
}

INLINE real TYPED(least_of)(real a, real b) { return MIN(a, b); }
INLINE real TYPED(greatest_of)(real a, real b) { return MAX(a, b); }
#define LEAST(a, b, c) TYPED(least_of)(TYPED(least_of)(a, b), c)
#define GREATEST(a, b, c) TYPED(greatest_of)(TYPED(greatest_of)(a, b), c)
#define MIDDLE(a, b, c) TYPED(greatest_of)(TYPED(least_of)(a, b), TYPED(least_of)(TYPED(greatest_of)(a, b), c))

/* With each column of three in order, it is the middle of their greatest least, middle middle and least greatest. */
KERNEL(median_of_nine) {
    const Index cols = call->grid->cols;
    real *memory = TYPED(scratch)(3 * (cols + 2));
    if (!memory) return -1;
    real *low = memory + 1, *middle = low + cols + 2, *high = middle + cols + 2;
    for (Index i = first; i < last; i++) {
        const real *a = TYPED(line_below)(call, i, -1), *b = ROW(1, i), *c = TYPED(line_below)(call, i, 1);
        real *out = ROW(0, i);
        SIMD for (Index j = 0; j < cols; j++)
            low[j] = LEAST(a[j], b[j], c[j]), middle[j] = MIDDLE(a[j], b[j], c[j]), high[j] = GREATEST(a[j], b[j], c[j]);
        for (real *row = low; row <= high; row += cols + 2) TYPED(mirror_ends)(row, cols, 1);
        SIMD for (Index j = 0; j < cols; j++) {
            const real x = GREATEST(low[j - 1], low[j], low[j + 1]), z = LEAST(high[j - 1], high[j], high[j + 1]);
            const real y = MIDDLE(middle[j - 1], middle[j], middle[j + 1]);
            out[j] = MIDDLE(x, y, z);
        }
    }
    release(memory);
    return 0;
}

KERNEL(greatest_around) {
    const Index cols = call->grid->cols, step = (Index)call->number[0];
    const real sign = NUMBER(1), centre = call->number[2] ? 0 : -INFINITE;
    real *memory = TYPED(scratch)(cols + 2 * step);
    if (!memory) return -1;
    real *columns = memory + step;
    for (Index i = first; i < last; i++) {
        const real *a = TYPED(line_below)(call, i, -step), *b = ROW(1, i), *c = TYPED(line_below)(call, i, step);
        real *out = ROW(0, i);
        SIMD for (Index j = 0; j < cols; j++) columns[j] = GREATEST(sign * a[j], sign * b[j], sign * c[j]);
        TYPED(mirror_ends)(columns, cols, step);
        SIMD for (Index j = 0; j < cols; j++) {
            const real own = GREATEST(sign * a[j], sign * b[j] + centre, sign * c[j]);
            out[j] = sign * GREATEST(columns[j - step], own, columns[j + step]);
        }
    }
    release(memory);
    return 0;
}

KERNEL(mean_around) {
    const Index cols = call->grid->cols, step = (Index)call->number[0];
    const real centre = NUMBER(1), share = 1 / (centre + 2);
    real *memory = TYPED(scratch)(cols + 2 * step);
    if (!memory) return -1;
    real *columns = memory + step;
    for (Index i = first; i < last; i++) {
        const real *a = TYPED(line_below)(call, i, -step), *b = ROW(1, i), *c = TYPED(line_below)(call, i, step);
        real *out = ROW(0, i);
        SIMD for (Index j = 0; j < cols; j++) columns[j] = (centre * b[j] + a[j] + c[j]) * share;
        TYPED(mirror_ends)(columns, cols, step);
        SIMD for (Index j = 0; j < cols; j++) out[j] = (centre * columns[j] + columns[j - step] + columns[j + step]) * share;
    }
    release(memory);
    return 0;
}
