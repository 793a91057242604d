/* Overlapping windows of a volume. After the two arrays come their starts along each axis, and then their shares. */

#define START(axis, window) ((Index)((const int32_t *)call->grid[2 + (axis)].data)[window])
#define WINDOWS(axis) (call->grid[2 + (axis)].cols)

KERNEL(cut_windows) {
    const Grid *pieces = call->grid, *volume = call->grid + 1;
    for (Index line = first; line < last; line++) {
        const Index window = line / lines_of(pieces), k = line / pieces->rows % pieces->depth, i = line % pieces->rows;
        const Index deep = window / WINDOWS(2) / WINDOWS(1), down = window / WINDOWS(2) % WINDOWS(1);
        const Index across = window % WINDOWS(2), z = START(0, deep) + k, y = START(1, down) + i, x = START(2, across);
        real *out = memset(ROW(0, line), 0, (size_t)pieces->cols * sizeof(real));
        if (z < 0 || z >= volume->depth || y < 0 || y >= volume->rows) continue;
        const real share = ROW(5, deep)[k] * ROW(6, down)[i], *shares = ROW(7, across);
        const real *from = ROW(1, z * volume->rows + y);
        const Index end = MIN(pieces->cols, volume->cols - x);
        SIMD for (Index j = MAX(0, -x); j < end; j++) out[j] = share * shares[j] * from[x + j];
    }
    return 0;
}

KERNEL(join_windows) {
    const Grid *volume = call->grid, *pieces = call->grid + 1;
    for (Index line = first; line < last; line++) {
        real *out = memset(ROW(0, line), 0, (size_t)volume->cols * sizeof(real));
        for (Index band = 0; band < WINDOWS(0) * WINDOWS(1); band++) {
            const Index deep = band / WINDOWS(1), down = band % WINDOWS(1);
            const Index k = line / volume->rows - START(0, deep), i = line % volume->rows - START(1, down);
            if (k < 0 || k >= pieces->depth || i < 0 || i >= pieces->rows) continue;
            for (Index across = 0; across < WINDOWS(2); across++) {
                const real share = ROW(5, deep)[k] * ROW(6, down)[i], *shares = ROW(7, across);
                const real *from = PLANE_ROW(1, band * WINDOWS(2) + across, k * pieces->rows + i);
                const Index x = START(2, across), end = MIN(pieces->cols, volume->cols - x);
                SIMD for (Index j = MAX(0, -x); j < end; j++) out[x + j] += share * shares[j] * from[j];
            }
        }
    }
    return 0;
}

#undef START
#undef WINDOWS
