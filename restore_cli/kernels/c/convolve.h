/* Correlation in the image domain, for the blur and for its adjoint. The NumPy versions are in ../convolve.py.
 *
 *     out = weights * fold(correlate(extend(source), taps))
 *
 * All arrays are 2-D, and the "taps" are the filter's coefficients. `weights` has a factor for each pixel of `out`,
 * or is None for ones.
 *
 * The correlation has two forms. `convolve_direct` takes the taps as the array TAPS. `convolve_separable` takes them as
 * a sum of outer products, and makes a vertical pass and then a horizontal one. Row r of DOWN is the vertical factor of
 * product r, and row r of ACROSS is its horizontal factor.
 *
 * A "boundary map" lists, for each row or column of an extended grid, the index that it stands for, or -1 for none. The
 * map's "core" is the run 0, 1, 2, ... that covers the array itself, and the rest are its "margins". For example,
 * (1, 0 | 0, 1, 2 | 2, 1) extends three pixels by reflection. Its core lies between the bars, and `core_start` (call.h)
 * returns the core's position, 2. A map is passed as an array of one row, so its length is its `cols`.
 *
 * The maps SOURCE_ROWS and SOURCE_COLS extend the source. OUT_ROWS and OUT_COLS fold the result, by adding each margin
 * to the pixels that it stands for.
 *
 * The extended image is never stored. Each row of the result is a weighted sum of shifted lines, which `sum_lines`
 * computes from a list of pointers. A unit of work is a row of `out`.
 *
 * A KERNEL is a function that Python calls. Each thread runs it on the units of work first <= unit < end, and a `Call`
 * holds its arguments. DIRECT_ARGUMENTS and SEPARABLE_ARGUMENTS declare the names in the "Arrays:" comments at the end
 * of this file, and CONVOLVE_ARGUMENTS declares the seven names that both kernels share. Two macros read an argument
 * from the local variable `call`:
 *
 *     ARRAY(NAME)    a pointer to the argument's `Grid`, which has its `data`, `rows` and `cols`
 *     ROW(NAME, i)   line i of the argument, or NULL if the argument was None; a "line" is one row of pixels
 *
 * `real` is float or double, and TYPED(name) appends that type to a name. A `Vector` holds LANES reals. typed.h
 * includes this file, and explains the other macros.
 *
 * `allocate` returns aligned memory, `scratch` returns aligned zeros, and `release` frees either. PADDED(n) is n
 * rounded up to a multiple of 16, plus 16.
 */

/* The most vectors that are summed at once: half of the sixteen registers of SSE2 and AVX2. */
#define WIDEST_BLOCK 8

/* Compute `vectors` whole vectors of `sum_lines` from column j on, with the sums in registers. */
INLINE void TYPED(sum_block)(real *out, const real *const *lines, const real *taps, Index count, Index j,
                             const int vectors) {
    Vector sum[WIDEST_BLOCK] = {{0}};
    for (Index t = 0; t < count; t++) {
        const Vector *line = (const Vector *)(lines[t] + j);
        for (int v = 0; v < vectors; v++) sum[v] += taps[t] * line[v];
    }
    for (int v = 0; v < vectors; v++) ((Vector *)(out + j))[v] = sum[v];
}

/* Set out[j] to the sum over t of taps[t] * lines[t][j]. This is the inner loop of both forms. */
static void TYPED(sum_lines)(real *out, const real *const *lines, const real *taps, Index count, Index cols) {
    if (cols < WIDEST_BLOCK * LANES) {
        /* A short row is summed two vectors at a time, and then one at a time. The last vector may overlap the one
         * before. Only a row that is shorter than a vector is summed pixel by pixel. */
        Index j = 0;
        for (; j + 2 * LANES <= cols; j += 2 * LANES) TYPED(sum_block)(out, lines, taps, count, j, 2);
        for (; j < cols && cols >= LANES; j += LANES) {
            TYPED(sum_block)(out, lines, taps, count, MIN(j, cols - LANES), 1);
        }
        for (; j < cols; j++) {
            out[j] = 0;
            for (Index t = 0; t < count; t++) out[j] += taps[t] * lines[t][j];
        }
        return;
    }
    Index j = 0;
    for (; j + WIDEST_BLOCK * LANES <= cols; j += WIDEST_BLOCK * LANES) {
        TYPED(sum_block)(out, lines, taps, count, j, WIDEST_BLOCK);
    }
    /* The remaining columns are done as one block that ends at the last column, so some earlier columns are computed
     * twice. */
    if (cols - j > 4 * LANES) {
        TYPED(sum_block)(out, lines, taps, count, cols - WIDEST_BLOCK * LANES, WIDEST_BLOCK);
    } else if (cols - j > 2 * LANES) {
        TYPED(sum_block)(out, lines, taps, count, cols - 4 * LANES, 4);
    } else if (cols - j > 0) {
        TYPED(sum_block)(out, lines, taps, count, cols - 2 * LANES, 2);
    }
}

/* One thread's working memory. */
typedef struct {
    const Call *call;
    Index source_core;  /* the position of the source's first column in an extended line */
    Index stride;       /* the distance between extended lines */
    real *extended;     /* the extended lines */
    real *taps;         /* the factors for `sum_lines` */
    const real **lines; /* the lines for `sum_lines` */
    Index *buffered;    /* direct form only: for each extended line, 1 + the row that it holds, or 0 if empty */
} TYPED(Correlation);

/* Fill both margins of an extended line from its core. */
static void TYPED(fill_margins)(const TYPED(Correlation) *work, real *line) {
    CONVOLVE_ARGUMENTS;
    const Call *call = work->call;
    const Grid *map = ARRAY(SOURCE_COLS);
    const int32_t *source_index = map->data;
    const real *core = line + work->source_core;
    for (Index j = 0; j < work->source_core; j++) line[j] = source_index[j] < 0 ? 0 : core[source_index[j]];
    for (Index j = work->source_core + ARRAY(SOURCE)->cols; j < map->cols; j++) {
        line[j] = source_index[j] < 0 ? 0 : core[source_index[j]];
    }
}

/* Compute one row of a separable correlation. The taps are a sum of `rank` outer products. The vertical pass makes
 * an extended line for each product, and one horizontal pass sums them all.
 */
static void TYPED(separable_row)(TYPED(Correlation) *work, Index row, real *out) {
    SEPARABLE_ARGUMENTS;
    const Call *call = work->call;
    const int32_t *source_index = ARRAY(SOURCE_ROWS)->data;
    const Index rank = ARRAY(DOWN)->rows;
    const Index height = ARRAY(DOWN)->cols;
    const Index width = ARRAY(ACROSS)->cols;
    for (Index r = 0; r < rank; r++) {
        Index count = 0;
        for (Index t = 0; t < height; t++) {
            if (source_index[row + t] >= 0) {
                work->lines[count] = ROW(SOURCE, source_index[row + t]);
                work->taps[count] = ROW(DOWN, r)[t];
                count++;
            }
        }
        real *line = work->extended + r * work->stride;
        TYPED(sum_lines)(line + work->source_core, work->lines, work->taps, count, ARRAY(SOURCE)->cols);
        TYPED(fill_margins)(work, line);
    }
    for (Index r = 0; r < rank; r++) {
        for (Index t = 0; t < width; t++) work->lines[r * width + t] = work->extended + r * work->stride + t;
    }
    /* ACROSS is contiguous, so the rank * width values from the start of its row 0 are all its rows. */
    TYPED(sum_lines)(out, work->lines, ROW(ACROSS, 0), rank * width, ARRAY(OUT_COLS)->cols);
}

/* Compute one row of a direct correlation. The extended lines form a circular buffer, so that the next row reuses all
 * but one of them. Zero taps are skipped, which suits the thin trails of camera shake.
 */
static void TYPED(direct_row)(TYPED(Correlation) *work, Index row, real *out) {
    DIRECT_ARGUMENTS;
    const Call *call = work->call;
    const int32_t *source_index = ARRAY(SOURCE_ROWS)->data;
    const Index height = ARRAY(TAPS)->rows;
    const Index width = ARRAY(TAPS)->cols;
    Index count = 0;
    for (Index t = 0, slot = row % height; t < height; t++, slot = slot + 1 < height ? slot + 1 : 0) {
        if (source_index[row + t] < 0) continue;
        real *line = work->extended + slot * work->stride;
        if (work->buffered[slot] != row + t + 1) {
            memcpy(line + work->source_core, ROW(SOURCE, source_index[row + t]),
                   (size_t)ARRAY(SOURCE)->cols * sizeof(real));
            TYPED(fill_margins)(work, line);
            work->buffered[slot] = row + t + 1;
        }
        const real *taps = ROW(TAPS, t);
        for (Index s = 0; s < width; s++) {
            work->lines[count] = line + s;
            work->taps[count] = taps[s];
            count += taps[s] != 0; /* keep the entry only if the tap is not zero, without a branch */
        }
    }
    TYPED(sum_lines)(out, work->lines, work->taps, count, ARRAY(OUT_COLS)->cols);
}

/* A function that computes one row of the correlation, before it is folded. */
typedef void (*TYPED(RowMaker))(TYPED(Correlation) *work, Index row, real *out);

/* Compute each row of the correlation that folds into the rows first <= i < end of `out`, and fold and weight it.
 * `line` is scratch memory for one row.
 */
static void TYPED(fold_rows)(TYPED(Correlation) *work, TYPED(RowMaker) make_row, real *line, Index first, Index end) {
    CONVOLVE_ARGUMENTS;
    const Call *call = work->call;
    const Grid *row_map = ARRAY(OUT_ROWS);
    const Grid *col_map = ARRAY(OUT_COLS);
    const int32_t *to_row = row_map->data;
    const int32_t *to_col = col_map->data;
    const Index rows = ARRAY(OUT)->rows;
    const Index cols = ARRAY(OUT)->cols;
    const Index row_core = core_start(row_map, rows);
    const Index col_core = core_start(col_map, cols);
    /* Make two passes. The first writes the core's rows to `out`, and the second adds the margins' rows to `out`. */
    for (int is_margin_pass = 0; is_margin_pass < 2; is_margin_pass++) {
        for (Index row = 0; row < row_map->cols; row++) {
            const Index i = to_row[row];
            const int is_margin = row != row_core + i;
            /* Skip a row that belongs to another thread or to the other pass. */
            if (i < first || i >= end || is_margin != is_margin_pass) continue;
            real *out = ROW(OUT, i);
            /* Use `line` if the row is a margin or has side margins to fold. Otherwise compute straight into `out`. */
            real *unfolded = is_margin || col_map->cols != cols ? line : out;
            real *core = unfolded + col_core;
            const real *weights = ROW(WEIGHTS, i);
            make_row(work, row, unfolded);
            /* Fold the left and right margins into the core. */
            for (Index j = 0; j < col_core; j++) {
                if (to_col[j] >= 0) core[to_col[j]] += unfolded[j];
            }
            for (Index j = col_core + cols; j < col_map->cols; j++) {
                if (to_col[j] >= 0) core[to_col[j]] += unfolded[j];
            }
            if (weights) {
                SIMD for (Index j = 0; j < cols; j++) core[j] *= weights[j];
            }
            if (is_margin) {
                SIMD for (Index j = 0; j < cols; j++) out[j] += core[j];
            } else if (unfolded != out) {
                memcpy(out, core, (size_t)cols * sizeof(real));
            }
        }
    }
}

/* Run a correlation, with memory for `line_count` extended lines and for `term_count` terms of a sum. Return 0, or -1
 * if memory ran out.
 */
static int TYPED(correlate)(const Call *call, Index first, Index end, TYPED(RowMaker) make_row, Index line_count,
                            Index term_count) {
    CONVOLVE_ARGUMENTS;
    TYPED(Correlation) work = {
        .call = call,
        .source_core = core_start(ARRAY(SOURCE_COLS), ARRAY(SOURCE)->cols),
        .stride = PADDED(ARRAY(SOURCE_COLS)->cols),
    };
    /* One allocation holds the extended lines, then a scratch row for `fold_rows`, and then the taps. */
    work.extended = TYPED(scratch)((line_count + 1) * work.stride + term_count);
    work.lines = allocate((size_t)term_count * sizeof *work.lines);
    work.buffered = allocate((size_t)line_count * sizeof *work.buffered);
    int ready = work.extended && work.lines && work.buffered;
    if (ready) {
        memset(work.buffered, 0, (size_t)line_count * sizeof *work.buffered);
        work.taps = work.extended + (line_count + 1) * work.stride;
        TYPED(fold_rows)(&work, make_row, work.extended + line_count * work.stride, first, end);
    }
    release(work.extended);
    release(work.lines);
    release(work.buffered);
    return ready ? 0 : -1;
}

/* Correlate the source with a 2-D array of taps.
 *
 * Arrays: OUT, SOURCE, WEIGHTS, SOURCE_ROWS, SOURCE_COLS, OUT_ROWS, OUT_COLS, TAPS.
 */
KERNEL(convolve_direct) {
    DIRECT_ARGUMENTS;
    const Grid *taps = ARRAY(TAPS);
    return TYPED(correlate)(call, first, end, TYPED(direct_row), taps->rows, taps->rows * taps->cols);
}

/* Correlate the source with the sum of the outer products of the rows of DOWN and ACROSS.
 *
 * Arrays: OUT, SOURCE, WEIGHTS, SOURCE_ROWS, SOURCE_COLS, OUT_ROWS, OUT_COLS, DOWN, ACROSS.
 */
KERNEL(convolve_separable) {
    SEPARABLE_ARGUMENTS;
    const Grid *down = ARRAY(DOWN);
    const Grid *across = ARRAY(ACROSS);
    const Index term_count = MAX(down->cols, across->rows * across->cols); /* enough for either pass */
    return TYPED(correlate)(call, first, end, TYPED(separable_row), down->rows, term_count);
}
