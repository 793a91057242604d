/* Cut a volume into overlapping, weighted windows, and join them again. The NumPy twins are in ../windows.py.
 *
 * There is a window for each triple of starts along z, y and x, in row-major order. A pixel's weight in a window is
 * the product of three factors, one along each axis, which are called its "shares". An axis's table of shares has a row
 * for each start. A window's weighted copy of the volume is a "piece", and `pieces` has a plane for each window.
 *
 * typed.h includes this file, and explains its macros, such as KERNEL, TYPED, ROW and LANES. Each thread runs a KERNEL
 * on the units of work from `first` up to `last`. A "line" is one row of pixels.
 */

/* Where a window starts along one axis, and how many windows there are along it. */
#define START(starts, window) ((Index)((const int32_t *)ARRAY(starts)->data)[window])
#define WINDOWS(starts) (ARRAY(starts)->cols)

/* Copy each window of the volume into its piece, times its weights. Pixels beyond the volume are zero. A unit is a line
 * of a piece.
 *
 * Arrays: PIECES, VOLUME, Z_STARTS, Y_STARTS, X_STARTS, Z_SHARES, Y_SHARES, X_SHARES.
 */
KERNEL(cut_windows) {
    CUT_ARGUMENTS;
    const Grid *pieces = ARRAY(PIECES);
    const Grid *volume = ARRAY(VOLUME);
    for (Index line = first; line < last; line++) {
        const Index window = line / lines_of(pieces);
        const Index piece_z = line / pieces->rows % pieces->depth;
        const Index piece_y = line % pieces->rows;
        const Index z_window = window / WINDOWS(X_STARTS) / WINDOWS(Y_STARTS);
        const Index y_window = window / WINDOWS(X_STARTS) % WINDOWS(Y_STARTS);
        const Index x_window = window % WINDOWS(X_STARTS);
        const Index z = START(Z_STARTS, z_window) + piece_z;
        const Index y = START(Y_STARTS, y_window) + piece_y;
        const Index x = START(X_STARTS, x_window);
        real *out = memset(ROW(PIECES, line), 0, (size_t)pieces->cols * sizeof(real));
        if (z < 0 || z >= volume->depth || y < 0 || y >= volume->rows) continue;
        const real share = ROW(Z_SHARES, z_window)[piece_z] * ROW(Y_SHARES, y_window)[piece_y];
        const real *shares = ROW(X_SHARES, x_window);
        const real *from = ROW(VOLUME, z * volume->rows + y);
        const Index end = MIN(pieces->cols, volume->cols - x);
        SIMD for (Index j = MAX(0, -x); j < end; j++) out[j] = share * shares[j] * from[x + j];
    }
    return 0;
}

/* Set the volume to the sum of the weighted pieces, which is the adjoint of `cut_windows`. A unit is a line of the
 * volume.
 *
 * Arrays: VOLUME, PIECES, Z_STARTS, Y_STARTS, X_STARTS, Z_SHARES, Y_SHARES, X_SHARES.
 */
KERNEL(join_windows) {
    JOIN_ARGUMENTS;
    const Grid *volume = ARRAY(VOLUME);
    const Grid *pieces = ARRAY(PIECES);
    for (Index line = first; line < last; line++) {
        real *out = memset(ROW(VOLUME, line), 0, (size_t)volume->cols * sizeof(real));
        for (Index window_row = 0; window_row < WINDOWS(Z_STARTS) * WINDOWS(Y_STARTS); window_row++) {
            const Index z_window = window_row / WINDOWS(Y_STARTS);
            const Index y_window = window_row % WINDOWS(Y_STARTS);
            const Index piece_z = line / volume->rows - START(Z_STARTS, z_window);
            const Index piece_y = line % volume->rows - START(Y_STARTS, y_window);
            if (piece_z < 0 || piece_z >= pieces->depth || piece_y < 0 || piece_y >= pieces->rows) {
                continue;
            }
            for (Index x_window = 0; x_window < WINDOWS(X_STARTS); x_window++) {
                const real share = ROW(Z_SHARES, z_window)[piece_z] * ROW(Y_SHARES, y_window)[piece_y];
                const real *shares = ROW(X_SHARES, x_window);
                const real *from =
                    PLANE_ROW(PIECES, window_row * WINDOWS(X_STARTS) + x_window, piece_z * pieces->rows + piece_y);
                const Index x = START(X_STARTS, x_window);
                const Index end = MIN(pieces->cols, volume->cols - x);
                SIMD for (Index j = MAX(0, -x); j < end; j++) out[x + j] += share * shares[j] * from[j];
            }
        }
    }
    return 0;
}

#undef START
#undef WINDOWS
