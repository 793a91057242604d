/* Loops over "stamps", which are the small square images of stars. The NumPy versions are in ../stamps.py.
 *
 * A KERNEL is a function that Python calls. Each thread runs it on the units of work first <= unit < end. A "line" is
 * one row of pixels, and ROW(NAME, i) is line i of the argument NAME, or NULL if that argument was None. A macro named
 * *_ARGUMENTS declares the argument names that are listed above its kernel. `real` is float or double, and TYPED(name)
 * appends that type to a name. typed.h includes this file, and explains the other macros.
 */

/* Add stamps of the shape (stars, side, side) to a plane. Each row of `corners` has the row and column on which a
 * stamp's first pixel falls. A unit is a row of the plane, so that no two threads write to one pixel.
 *
 * Arrays: PLANE, STAMPS, CORNERS.
 */
KERNEL(add_stamps) {
    ADD_STAMPS_ARGUMENTS;
    const Grid *plane = ARRAY(PLANE);
    const Grid *stamps = ARRAY(STAMPS);
    const int32_t *corners = ARRAY(CORNERS)->data;
    for (Index star = 0; star < stamps->depth; star++) {
        const Index top = corners[2 * star];
        const Index left = corners[2 * star + 1];
        const Index from = MAX(left, 0);
        const Index to = MIN(left + stamps->cols, plane->cols);
        for (Index i = MAX(top, first); i < MIN(top + stamps->rows, end); i++) {
            real *out = ROW(PLANE, i);
            const real *stamp = ROW(STAMPS, star * stamps->rows + i - top);
            SIMD for (Index j = from; j < to; j++) out[j] += stamp[j - left];
        }
    }
    return 0;
}

/* For each pair of stars, fill a block with dot products over the pixels where their stamps overlap:
 *
 *     blocks[pair, k, l] = left[one, k] . right[other, l]
 *
 * `left` and `right` have the shape (stars, parameters, side, side), with a stamp for each fitted parameter of a star.
 * A row of `pairs` has the indices `one` and `other`, and how far down and across the other star's stamp lies from the
 * stamp of star `one`. A unit is a pair.
 *
 * Arrays: BLOCKS, LEFT, RIGHT, PAIRS.
 */
KERNEL(stamp_products) {
    STAMP_PRODUCTS_ARGUMENTS;
    const Index parameters = ARRAY(BLOCKS)->rows;
    const Index side = ARRAY(LEFT)->cols;
    for (Index pair = first; pair < end; pair++) {
        const int32_t *entry = (const int32_t *)ARRAY(PAIRS)->data + PAIR_COLUMNS * pair;
        const Index one = entry[0];
        const Index other = entry[1];
        const Index down = entry[2];
        const Index across = entry[3];
        /* The overlap, in the columns of the stamp of star `one`. */
        const Index from = MAX(across, 0);
        const Index width = MIN(side + across, side) - from;
        for (Index k = 0; k < parameters; k++) {
            for (Index l = 0; l < parameters; l++) {
                real sum = 0;
                for (Index i = MAX(down, 0); width > 0 && i < MIN(side + down, side); i++) {
                    const real *left = PLANE_ROW(LEFT, one, k * side + i) + from;
                    const real *right = PLANE_ROW(RIGHT, other, l * side + i - down) + from - across;
                    sum += TYPED(row_dot)(left, right, width);
                }
                ROW(BLOCKS, pair * parameters + k)[l] = sum;
            }
        }
    }
    return 0;
}
