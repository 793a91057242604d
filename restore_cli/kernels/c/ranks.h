/* The median, maximum and mean of 3x3 pixels, within each 2-D slice of an image. The NumPy versions are in ../ranks.py.
 *
 * Each filter takes two passes: down each column of three pixels into a scratch row, and then along that row. Beyond
 * its edges, a slice is mirrored about its outermost pixel (c b | a b c). `out` has the image's shape, and a unit of
 * work is always a line.
 *
 * A KERNEL is a function that Python calls. Each thread runs it on the units of work first <= unit < end. A "line" is
 * one row of pixels, and ROW(NAME, i) is line i of the argument NAME, or NULL if that argument was None. `real` is
 * float or double, and TYPED(name) appends that type to a name. typed.h includes this file, and explains the other
 * macros.
 */

/* Return the index from 0 to count - 1 that the index `at` stands for, when the axis is mirrored about
 * both its ends.
 */
INLINE Index TYPED(mirrored)(Index at, Index count) {
    const Index period = MAX(2 * count - 2, 1);
    const Index phase = (at % period + period) % period;
    return phase < count ? phase : period - phase;
}

/* Return the image's line that lies `down` rows below line i, mirrored within its slice. */
INLINE const real *TYPED(line_below)(const Call *call, Index i, Index down) {
    ARRAYS(OUT, IMAGE);
    const Index rows = ARRAY(OUT)->rows;
    const Index slice_top = i - i % rows;
    return ROW(IMAGE, slice_top + TYPED(mirrored)(i % rows + down, rows));
}

/* Fill `step` places beyond each end of a row with its mirror image. */
INLINE void TYPED(mirror_ends)(real *row, Index cols, Index step) {
    for (Index j = 1; j <= step; j++) {
        row[-j] = row[TYPED(mirrored)(-j, cols)];
        row[cols - 1 + j] = row[TYPED(mirrored)(cols - 1 + j, cols)];
    }
}

/* The least, greatest and middle of three values. They are built on two functions, because MIN and MAX would evaluate
 * their arguments twice.
 */
INLINE real TYPED(least_of)(real a, real b) { return MIN(a, b); }
INLINE real TYPED(greatest_of)(real a, real b) { return MAX(a, b); }
#define LEAST(a, b, c) TYPED(least_of)(TYPED(least_of)(a, b), c)
#define GREATEST(a, b, c) TYPED(greatest_of)(TYPED(greatest_of)(a, b), c)
#define MIDDLE(a, b, c) TYPED(greatest_of)(TYPED(least_of)(a, b), TYPED(least_of)(TYPED(greatest_of)(a, b), c))

/* Set each pixel to the median of its 3x3 neighbourhood. Sort each column of three pixels into low, middle and high.
 * The median of all nine is then the median of three values: the greatest low, the median middle, and the least high.
 */
KERNEL(median_of_nine) {
    ARRAYS(OUT, IMAGE);
    const Index cols = ARRAY(OUT)->cols;
    real *memory = TYPED(scratch)(3 * (cols + 2));
    if (!memory) return -1;
    real *low = memory + 1;
    real *middle = low + cols + 2;
    real *high = middle + cols + 2;
    for (Index i = first; i < end; i++) {
        const real *above = TYPED(line_below)(call, i, -1);
        const real *here = ROW(IMAGE, i);
        const real *below = TYPED(line_below)(call, i, 1);
        real *out = ROW(OUT, i);
        SIMD for (Index j = 0; j < cols; j++) {
            low[j] = LEAST(above[j], here[j], below[j]);
            middle[j] = MIDDLE(above[j], here[j], below[j]);
            high[j] = GREATEST(above[j], here[j], below[j]);
        }
        for (real *row = low; row <= high; row += cols + 2) TYPED(mirror_ends)(row, cols, 1);
        SIMD for (Index j = 0; j < cols; j++) {
            const real greatest_low = GREATEST(low[j - 1], low[j], low[j + 1]);
            const real least_high = LEAST(high[j - 1], high[j], high[j + 1]);
            const real middle_middle = MIDDLE(middle[j - 1], middle[j], middle[j + 1]);
            out[j] = MIDDLE(greatest_low, middle_middle, least_high);
        }
    }
    release(memory);
    return 0;
}

/* Set each pixel to the greatest of the 3x3 pixels that lie `step` apart around it, if SIGN is 1, or to the least if
 * SIGN is -1. The pixel itself counts only if WITH_CENTRE is true.
 */
KERNEL(greatest_around) {
    ARRAYS(OUT, IMAGE);
    NUMBERS(STEP, SIGN, WITH_CENTRE);
    const Index cols = ARRAY(OUT)->cols;
    const Index step = WHOLE_NUMBER(STEP);
    const real sign = NUMBER(SIGN);
    const real centre_offset = call->number[WITH_CENTRE] ? 0 : -INFINITE; /* -inf excludes the centre from a maximum */
    real *memory = TYPED(scratch)(cols + 2 * step);
    if (!memory) return -1;
    real *column_max = memory + step;
    for (Index i = first; i < end; i++) {
        const real *above = TYPED(line_below)(call, i, -step);
        const real *here = ROW(IMAGE, i);
        const real *below = TYPED(line_below)(call, i, step);
        real *out = ROW(OUT, i);
        SIMD for (Index j = 0; j < cols; j++) {
            column_max[j] = GREATEST(sign * above[j], sign * here[j], sign * below[j]);
        }
        TYPED(mirror_ends)(column_max, cols, step);
        SIMD for (Index j = 0; j < cols; j++) {
            const real centre_column = GREATEST(sign * above[j], sign * here[j] + centre_offset, sign * below[j]);
            out[j] = sign * GREATEST(column_max[j - step], centre_column, column_max[j + step]);
        }
    }
    release(memory);
    return 0;
}

/* Set each pixel to the mean of the 3x3 pixels that lie `step` apart around it, with the weights (1, centre, 1) along
 * each axis.
 */
KERNEL(mean_around) {
    ARRAYS(OUT, IMAGE);
    NUMBERS(STEP, CENTRE);
    const Index cols = ARRAY(OUT)->cols;
    const Index step = WHOLE_NUMBER(STEP);
    const real centre = NUMBER(CENTRE);
    const real normaliser = 1 / (centre + 2);
    real *memory = TYPED(scratch)(cols + 2 * step);
    if (!memory) return -1;
    real *column_mean = memory + step;
    for (Index i = first; i < end; i++) {
        const real *above = TYPED(line_below)(call, i, -step);
        const real *here = ROW(IMAGE, i);
        const real *below = TYPED(line_below)(call, i, step);
        real *out = ROW(OUT, i);
        SIMD for (Index j = 0; j < cols; j++) column_mean[j] = (centre * here[j] + above[j] + below[j]) * normaliser;
        TYPED(mirror_ends)(column_mean, cols, step);
        SIMD for (Index j = 0; j < cols; j++) {
            out[j] = (centre * column_mean[j] + column_mean[j - step] + column_mean[j + step]) * normaliser;
        }
    }
    release(memory);
    return 0;
}
