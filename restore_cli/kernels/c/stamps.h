/* Loops over the small square images of stars. kernels/stamps.py gives the arguments and their shapes. */

/* A unit is a row of the plane, so that no two threads write to one pixel. */
KERNEL(add_stamps) {
    const Grid *plane = call->grid, *stamps = call->grid + 1;
    const int32_t *corners = call->grid[2].data;
    for (Index star = 0; star < stamps->depth; star++) {
        const Index top = corners[2 * star], left = corners[2 * star + 1];
        const Index from = MAX(left, 0), to = MIN(left + stamps->cols, plane->cols);
        for (Index i = MAX(top, first); i < MIN(top + stamps->rows, last); i++) {
            real *out = ROW(0, i);
            const real *stamp = ROW(1, star * stamps->rows + i - top);
            SIMD for (Index j = from; j < to; j++) out[j] += stamp[j - left];
        }
    }
    return 0;
}

/* A unit is a pair of stars. */
KERNEL(stamp_products) {
    const Index parameters = call->grid->rows, side = call->grid[1].cols;
    for (Index pair = first; pair < last; pair++) {
        const int32_t *entry = (const int32_t *)call->grid[3].data + 4 * pair;
        const Index one = entry[0], other = entry[1], down = entry[2], across = entry[3];
        const Index from = MAX(across, 0), width = MIN(side + across, side) - from;
        for (Index k = 0; k < parameters; k++)
            for (Index l = 0; l < parameters; l++) {
                real sum = 0;
                for (Index i = MAX(down, 0); width > 0 && i < MIN(side + down, side); i++) {
                    const real *left = PLANE_ROW(1, one, k * side + i) + from;
                    const real *right = PLANE_ROW(2, other, l * side + i - down) + from - across;
                    sum += TYPED(row_dot)(left, right, width);
                }
                ROW(0, pair * parameters + k)[l] = sum;
            }
    }
    return 0;
}
