/* Cut a volume into overlapping, weighted windows, and join them again. The NumPy versions are in ../windows.py.
 *
 * There is a window for each triple of starts along z, y and x, in row-major order. A pixel's weight in a window is the
 * product of three factors, one along each axis, called "shares". Each axis has a table of shares, in which [w, p] is
 * the factor for position p of window w along that axis. A window's weighted copy of the volume is a "piece", and
 * `pieces` has a plane for each window.
 *
 * A KERNEL is a function that Python calls. Each thread runs it on the units of work first <= unit < end. A "line" is
 * one row of pixels, and ROW(NAME, i) is line i of the argument NAME, or NULL if that argument was None. A macro named
 * *_ARGUMENTS declares the argument names that are listed above its kernel. `real` is float or double, and TYPED(name)
 * appends that type to a name. typed.h includes this file, and explains the other macros.
 */

/* For the axis whose array of starts is named: where one window starts, and how many windows there are. */
#define START(starts, window) ((Index)((const int32_t *)ARRAY(starts)->data)[window])
#define WINDOW_COUNT(starts) (ARRAY(starts)->cols)

/* Copy each window of the volume into its piece, times its weights. Pixels beyond the volume are zero. A unit is a line
 * of a piece.
 *
 * Arrays: PIECES, VOLUME, Z_STARTS, Y_STARTS, X_STARTS, Z_SHARES, Y_SHARES, X_SHARES.
 */
KERNEL(cut_windows) {
    CUT_ARGUMENTS;
    const Grid *pieces = ARRAY(PIECES);
    const Grid *volume = ARRAY(VOLUME);
    for (Index line = first; line < end; line++) {
        const Index window = line / lines_of(pieces);
        const Index piece_z = line / pieces->rows % pieces->depth;
        const Index piece_y = line % pieces->rows;
        const Index z_window = window / WINDOW_COUNT(X_STARTS) / WINDOW_COUNT(Y_STARTS);
        const Index y_window = window / WINDOW_COUNT(X_STARTS) % WINDOW_COUNT(Y_STARTS);
        const Index x_window = window % WINDOW_COUNT(X_STARTS);
        const Index z = START(Z_STARTS, z_window) + piece_z;
        const Index y = START(Y_STARTS, y_window) + piece_y;
        const Index x = START(X_STARTS, x_window);
        real *out = memset(ROW(PIECES, line), 0, (size_t)pieces->cols * sizeof(real));
        if (z < 0 || z >= volume->depth || y < 0 || y >= volume->rows) continue;
        const real zy_share = ROW(Z_SHARES, z_window)[piece_z] * ROW(Y_SHARES, y_window)[piece_y];
        const real *x_shares = ROW(X_SHARES, x_window);
        const real *from = ROW(VOLUME, z * volume->rows + y);
        const Index stop = MIN(pieces->cols, volume->cols - x);
        SIMD for (Index j = MAX(0, -x); j < stop; j++) out[j] = zy_share * x_shares[j] * from[x + j];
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
    for (Index line = first; line < end; line++) {
        real *out = memset(ROW(VOLUME, line), 0, (size_t)volume->cols * sizeof(real));
        for (Index zy_window = 0; zy_window < WINDOW_COUNT(Z_STARTS) * WINDOW_COUNT(Y_STARTS); zy_window++) {
            const Index z_window = zy_window / WINDOW_COUNT(Y_STARTS);
            const Index y_window = zy_window % WINDOW_COUNT(Y_STARTS);
            const Index piece_z = line / volume->rows - START(Z_STARTS, z_window);
            const Index piece_y = line % volume->rows - START(Y_STARTS, y_window);
            if (piece_z < 0 || piece_z >= pieces->depth || piece_y < 0 || piece_y >= pieces->rows) {
                continue;
            }
            for (Index x_window = 0; x_window < WINDOW_COUNT(X_STARTS); x_window++) {
                const real zy_share = ROW(Z_SHARES, z_window)[piece_z] * ROW(Y_SHARES, y_window)[piece_y];
                const real *x_shares = ROW(X_SHARES, x_window);
                const real *from =
                    PLANE_ROW(PIECES, zy_window * WINDOW_COUNT(X_STARTS) + x_window, piece_z * pieces->rows + piece_y);
                const Index x = START(X_STARTS, x_window);
                const Index stop = MIN(pieces->cols, volume->cols - x);
                SIMD for (Index j = MAX(0, -x); j < stop; j++) out[x + j] += zy_share * x_shares[j] * from[j];
            }
        }
    }
    return 0;
}

#undef START
#undef WINDOW_COUNT
