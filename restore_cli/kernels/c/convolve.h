/* Correlation between two pairs of boundary maps, which serves the blur and its adjoint alike.
 *
 * Arguments: out, source, weights, the maps that extend the source (rows, columns), the maps that fold the
 * result into out (rows, columns), the taps.
 */

INLINE void TYPED(sum_block)(real *out, const real *const *lines, const real *taps, Index count, Index j,
                             const int vectors) {
    Vector sum[8] = {{0}};
    for (Index t = 0; t < count; t++) {
        const Vector *line = (const Vector *)(lines[t] + j);
        for (int v = 0; v < vectors; v++) sum[v] += taps[t] * line[v];
    }
    for (int v = 0; v < vectors; v++) ((Vector *)(out + j))[v] = sum[v];
}

/* out[j] = sum of taps[t] * lines[t][j]: the one loop of all passes, vertical, horizontal and direct. */
static void TYPED(sum_lines)(real *out, const real *const *lines, const real *taps, Index count, Index cols) {
    if (cols < 8 * LANES) {
        Index j = 0;
        for (; j + 2 * LANES <= cols; j += 2 * LANES) TYPED(sum_block)(out, lines, taps, count, j, 2);
        for (; j < cols && cols >= LANES; j += LANES)
            TYPED(sum_block)(out, lines, taps, count, MIN(j, cols - LANES), 1);
        for (; j < cols; j++) {
            out[j] = 0;
            for (Index t = 0; t < count; t++) out[j] += taps[t] * lines[t][j];
        }
        return;
    }
    Index j = 0;
    for (; j + 8 * LANES <= cols; j += 8 * LANES) TYPED(sum_block)(out, lines, taps, count, j, 8);
    /* The tail is one block that overlaps what is done. */
    if (cols - j > 4 * LANES) TYPED(sum_block)(out, lines, taps, count, cols - 8 * LANES, 8);
    else if (cols - j > 2 * LANES) TYPED(sum_block)(out, lines, taps, count, cols - 4 * LANES, 4);
    else if (cols - j > 0) TYPED(sum_block)(out, lines, taps, count, cols - 2 * LANES, 2);
}

typedef struct {
    const Call *call;
    Index source_core, stride; /* where the source's columns stand in an extended line; a line's room */
    real *extended, *taps;
    const real **lines;
    Index *held; /* direct: which extended row each line holds */
} TYPED(Correlation);

static void TYPED(fill_margins)(const TYPED(Correlation) *work, real *line) {
    const Grid *map = work->call->grid + 4;
    const int32_t *from = map->data;
    const real *core = line + work->source_core;
    for (Index j = 0; j < work->source_core; j++) line[j] = from[j] < 0 ? 0 : core[from[j]];
    for (Index j = work->source_core + work->call->grid[1].cols; j < map->cols; j++)
        line[j] = from[j] < 0 ? 0 : core[from[j]];
}

static void TYPED(separable_row)(TYPED(Correlation) *work, Index row, real *out) {
    const Call *call = work->call;
    const int32_t *from = call->grid[3].data;
    const Index rank = call->grid[7].rows, height = call->grid[7].cols, width = call->grid[8].cols;
    for (Index r = 0; r < rank; r++) {
        Index count = 0;
        for (Index t = 0; t < height; t++)
            if (from[row + t] >= 0) work->lines[count] = ROW(1, from[row + t]), work->taps[count++] = ROW(7, r)[t];
        real *line = work->extended + r * work->stride;
        TYPED(sum_lines)(line + work->source_core, work->lines, work->taps, count, call->grid[1].cols);
        TYPED(fill_margins)(work, line);
    }
    for (Index r = 0; r < rank; r++)
        for (Index t = 0; t < width; t++) work->lines[r * width + t] = work->extended + r * work->stride + t;
    TYPED(sum_lines)(out, work->lines, ROW(8, 0), rank * width, call->grid[6].cols);
}

/* Zero taps cost nothing, which suits the thin trails of camera shake. */
static void TYPED(direct_row)(TYPED(Correlation) *work, Index row, real *out) {
    const Call *call = work->call;
    const int32_t *from = call->grid[3].data;
    const Index height = call->grid[7].rows, width = call->grid[7].cols;
    Index count = 0;
    for (Index t = 0, slot = row % height; t < height; t++, slot = slot + 1 < height ? slot + 1 : 0) {
        if (from[row + t] < 0) continue;
        real *line = work->extended + slot * work->stride;
        if (work->held[slot] != row + t + 1) {
            memcpy(line + work->source_core, ROW(1, from[row + t]), (size_t)call->grid[1].cols * sizeof(real));
            TYPED(fill_margins)(work, line);
            work->held[slot] = row + t + 1;
        }
        const real *taps = ROW(7, t);
        for (Index s = 0; s < width; s++) {
            work->lines[count] = line + s, work->taps[count] = taps[s];
            count += taps[s] != 0;
        }
    }
    TYPED(sum_lines)(out, work->lines, work->taps, count, call->grid[6].cols);
}

typedef void (*TYPED(RowMaker))(TYPED(Correlation) *work, Index row, real *out);

static void TYPED(fold_rows)(TYPED(Correlation) *work, TYPED(RowMaker) make_row, real *line, Index first,
                             Index last) {
    const Call *call = work->call;
    const Grid *row_map = call->grid + 5, *col_map = call->grid + 6;
    const int32_t *to_row = row_map->data, *to_col = col_map->data;
    const Index rows = call->grid->rows, cols = call->grid->cols;
    const Index row_core = core_of(row_map, rows), col_core = core_of(col_map, cols);
    /* The core's rows are assigned; the margins' rows are added to them afterwards. */
    for (int margin = 0; margin < 2; margin++)
        for (Index row = 0; row < row_map->cols; row++) {
            const Index i = to_row[row];
            if (i < first || i >= last || margin != (row != row_core + i)) continue;
            real *out = ROW(0, i), *made = margin || col_map->cols != cols ? line : out, *core = made + col_core;
            const real *weights = ROW(2, i);
            make_row(work, row, made);
            for (Index j = 0; j < col_core; j++)
                if (to_col[j] >= 0) core[to_col[j]] += made[j];
            for (Index j = col_core + cols; j < col_map->cols; j++)
                if (to_col[j] >= 0) core[to_col[j]] += made[j];
            if (weights) SIMD for (Index j = 0; j < cols; j++) core[j] *= weights[j];
            if (margin) SIMD for (Index j = 0; j < cols; j++) out[j] += core[j];
            else if (made != out) memcpy(out, core, (size_t)cols * sizeof(real));
        }
}

static int TYPED(correlate)(const Call *call, Index first, Index last, TYPED(RowMaker) make_row, Index lines,
                            Index taps) {
    TYPED(Correlation) work = {call, core_of(call->grid + 4, call->grid[1].cols), PADDED(call->grid[4].cols)};
    work.extended = TYPED(scratch)((lines + 1) * work.stride + taps);
    work.lines = allocate((size_t)taps * sizeof *work.lines);
    work.held = allocate((size_t)lines * sizeof *work.held);
    int ready = work.extended && work.lines && work.held;
    if (ready) {
        memset(work.held, 0, (size_t)lines * sizeof *work.held);
        work.taps = work.extended + (lines + 1) * work.stride;
        TYPED(fold_rows)(&work, make_row, work.extended + lines * work.stride, first, last);
    }
    release(work.extended), release(work.lines), release(work.held);
    return ready - 1;
}

KERNEL(convolve_direct) {
    const Grid *taps = call->grid + 7;
    return TYPED(correlate)(call, first, last, TYPED(direct_row), taps->rows, taps->rows * taps->cols);
}

KERNEL(convolve_separable) {
    const Grid *down = call->grid + 7, *across = call->grid + 8;
    const Index taps = MAX(down->cols, across->rows * across->cols);
    return TYPED(correlate)(call, first, last, TYPED(separable_row), down->rows, taps);
}
