/* Build and apply the factorised sparse inverse preconditioner (FSIP). The NumPy versions and the reference are in
 * ../fsip.py.
 *
 * L is lower triangular, and L'L approximates the inverse of the Newton system A = K'WK + G'DG + diagonal. K is the
 * blur, and W is the fit's curvature. G takes the finite differences of a stencil (see stencil.h), and the penalty's
 * curvature is D = stiffness (I - dual half_normal' - half_normal dual'), within each group of differences that share a
 * norm. A prime marks a transpose. The arrays STIFFNESS, DUAL and HALF_NORMAL come from smooth_norm.h.
 *
 * A "band" of a matrix is one of its diagonals, stored as an image that holds, at each pixel, the entry between that
 * pixel and the one at the band's offset. The array BANDS holds the bands of K'WK, and OFFSETS lists their offsets. The
 * "pattern" lists the (down, across) offsets of the entries in a row of L, ascending to (0, 0). L therefore links only
 * pixels in the same 2-D slice of the same channel. The array FACTOR stores L, with an image for each offset of the
 * pattern.
 *
 * A pixel's row of L comes from its "local matrix", which is A restricted to the pixels of its pattern. With the
 * Cholesky factorisation CC' of that matrix, the row is the y that solves C'y = (0, ..., 0, 1).
 *
 * A pixel has an infinite diagonal if the solver holds it at its bound, or if it lies outside the grid. Its inverse
 * pivot is then zero, which drops it from its neighbours' local matrices without a branch. A unit of work is a line of
 * one channel.
 *
 * A KERNEL is a function that Python calls. Each thread runs it on the units of work first <= unit < end. A "line" is
 * one row of pixels, and ROW(NAME, i) is line i of the argument NAME, or NULL if that argument was None. A macro named
 * *_ARGUMENTS declares the argument names that are listed above its kernel. `real` is float or double, and TYPED(name)
 * appends that type to a name. A `Vector` holds LANES reals. typed.h includes this file, and explains the other macros.
 *
 * In C, a KERNEL returns 0, or -1 if memory ran out. Where its comment says "return", the kernel stores each unit's
 * part of the result in call->totals, and module.c combines the parts for Python.
 */

/* One thread's state while it builds L. */
typedef struct {
    const Call *call;
    Stencil stencil;
    Index size;   /* the number of offsets in the pattern */
    Index height; /* the number of rows that the pattern spans */
    Index margin; /* the columns of padding on each side of a band's row */
    Index stride; /* the distance between the rows in `ring` */
    Index lines;  /* the number of lines in all the channels */
    Index top;    /* the first line of the current slice */
    real *ring;   /* a circular buffer of all the bands of A, for the last `height` rows */
} TYPED(Assembly);

/* Return row i of one band in the ring. Rows above the slice have a negative i. */
INLINE real *TYPED(band_row)(const TYPED(Assembly) *work, Index band, Index i) {
    FSIP_BUILD_ARGUMENTS;
    const Call *call = work->call;
    const Index slot = (i + work->height) % work->height;
    return work->ring + (slot * ARRAY(OFFSETS)->rows + band) * work->stride + work->margin;
}

/* Add one term of G'DG to row i of slice z: the entry between the pixel under the tap `own` and the pixel under the tap
 * `other`. (A tap is one term of a finite difference.) Pairs of taps that D does not link, or whose offset has no band,
 * add nothing.
 */
static void TYPED(add_tap_pair)(const TYPED(Assembly) *work, Index i, Index z, Index own, Index other) {
    FSIP_BUILD_ARGUMENTS;
    const Call *call = work->call;
    const Stencil *stencil = &work->stencil;
    const Tap *a = stencil->tap + own;
    const Tap *b = stencil->tap + other;
    const Index group = stencil->components / ARRAY(STIFFNESS)->planes;
    const Index k = a->component;
    const Index m = b->component;
    const Index is_coupled = IS_GIVEN(DUAL); /* without a dual, D is diagonal */
    /* The line of Gx whose tap `own` falls on row i of slice z. */
    const Index field_line = (z - a->dz) * ARRAY(FACTOR)->rows + i - a->dy;
    const int is_linked = is_coupled ? k / group == m / group : k == m;
    if (a->channel != b->channel || a->dz != b->dz || !is_linked) return;
    const Index band = find_offset(ARRAY(OFFSETS), b->dy - a->dy, b->dx - a->dx);
    if (band < 0 || !TYPED(has_line)(stencil->box + k, z - a->dz, i - a->dy) ||
        !TYPED(has_line)(stencil->box + m, z - a->dz, i - a->dy)) {
        return;
    }
    const Index from = MAX(stencil->box[k].x0, stencil->box[m].x0);
    const Index to = MIN(stencil->box[k].x1, stencil->box[m].x1);
    const real factor = stencil->factor[own] * stencil->factor[other]; /* the two taps' coefficients in G */
    const real identity = k == m ? 1 : 0;
    const real *stiffness = PLANE_ROW(STIFFNESS, k / group, field_line);
    const real *dual_k = PLANE_ROW(DUAL, k, field_line);
    const real *dual_m = PLANE_ROW(DUAL, m, field_line);
    const real *half_normal_k = PLANE_ROW(HALF_NORMAL, k, field_line);
    const real *half_normal_m = PLANE_ROW(HALF_NORMAL, m, field_line);
    real *out = TYPED(band_row)(work, band, i) + a->dx;
    /* Add factor * D[k, m]. Without a dual, D is the stiffness alone. */
    if (is_coupled) {
        SIMD for (Index j = from; j < to; j++) {
            out[j] += factor * stiffness[j] * (identity - dual_k[j] * half_normal_m[j] - half_normal_k[j] * dual_m[j]);
        }
    } else {
        SIMD for (Index j = from; j < to; j++) out[j] += factor * stiffness[j];
    }
}

/* Put row i of every band of A into the ring, for the current slice. */
static void TYPED(assemble_row)(const TYPED(Assembly) *work, Index i) {
    FSIP_BUILD_ARGUMENTS;
    const Call *call = work->call;
    const Stencil *stencil = &work->stencil;
    const Index cols = ARRAY(FACTOR)->cols;
    const Index slice = work->top / ARRAY(FACTOR)->rows; /* channel * depth + z */
    for (Index band = 0; band < ARRAY(OFFSETS)->rows; band++) {
        memcpy(TYPED(band_row)(work, band, i), ROW(BANDS, band * work->lines + work->top + i),
               (size_t)cols * sizeof(real));
    }
    real *main_band = TYPED(band_row)(work, find_offset(ARRAY(OFFSETS), 0, 0), i);
    const real *diagonal = ROW(DIAGONAL, work->top + i);
    if (diagonal) {
        SIMD for (Index j = 0; j < cols; j++) main_band[j] += diagonal[j];
    }
    for (Index a = 0; a < stencil->taps; a++) {
        if (stencil->tap[a].channel != slice / ARRAY(FACTOR)->depth) continue;
        for (Index b = 0; b < stencil->taps; b++) TYPED(add_tap_pair)(work, i, slice % ARRAY(FACTOR)->depth, a, b);
    }
}

/* How many rows of C are eliminated together, with their sums in registers. */
#define ROWS_AT_ONCE 4

/* The entries in the first a rows of a lower triangle. In a packed triangle, (a, b) is at TRIANGLE(a) + b. */
#define TRIANGLE(a) ((a) * ((a) + 1) / 2)

/* Compute column b of the Cholesky factor C, for `count` rows from row a. Each vector lane works on one pixel, starting
 * at image column j. entry[e][j] is entry e of the packed local matrix of the pixel in column j.
 */
INLINE void TYPED(eliminate)(Vector *cholesky, const real *const *entry, Index j, Index a, Index b, const int count) {
    Vector sum[ROWS_AT_ONCE];
    const Vector *pivot_row = cholesky + TRIANGLE(b);
    for (int r = 0; r < count; r++) sum[r] = VECTOR_AT(entry[TRIANGLE(a + r) + b] + j);
    for (Index k = 0; k < b; k++) {
        for (int r = 0; r < count; r++) sum[r] -= cholesky[TRIANGLE(a + r) + k] * pivot_row[k];
    }
    for (int r = 0; r < count; r++) cholesky[TRIANGLE(a + r) + b] = sum[r] * pivot_row[b];
}

/* Compute into `y` the rows of L for LANES neighbouring pixels, from column j on. `cholesky` receives C, packed and
 * with each diagonal entry replaced by its reciprocal. A lane in which a pivot is not safely positive gets a 1 in
 * `failed`.
 */
static void TYPED(factor_lanes)(Vector *cholesky, Vector *y, real *failed, const real *const *entry, Index j,
                                Index size) {
    /* The relative error that is allowed for in a pivot, as in ../fsip.py. */
    const real rounding = IS_FLOAT32 ? (real)1e-6 : (real)2e-15;
    SIMD for (Index lane = 0; lane < LANES; lane++) failed[lane] = 0;
    for (Index b = 0; b < size; b++) {
        Vector *row = cholesky + TRIANGLE(b);
        Vector row_squares = {0};
        for (Index k = 0; k < b; k++) row_squares += row[k] * row[k];
        row[b] = row_squares;
        /* The loop below reads each lane's sum of squares from `pivots`, and overwrites it with the inverse pivot. */
        real *pivots = (real *)(row + b);
        const real *diagonal = entry[TRIANGLE(b) + b] + j;
        SIMD for (Index lane = 0; lane < LANES; lane++) {
            /* The diagonal is raised by the fraction `rounding`, so that a pivot whose exact value is zero still comes
             * out positive. The pivot is accepted if it exceeds about half of that increase. */
            real pivot = diagonal[lane] * (1 + rounding) - pivots[lane];
            real inverse = 1 / SQRT(pivot);
            int is_positive = pivot > rounding / 2 * pivots[lane];
            pivots[lane] = is_positive ? inverse : 0;
            failed[lane] = is_positive ? failed[lane] : 1;
        }
        Index a = b + 1;
        for (; a + ROWS_AT_ONCE <= size; a += ROWS_AT_ONCE) TYPED(eliminate)(cholesky, entry, j, a, b, ROWS_AT_ONCE);
        for (; a < size; a++) TYPED(eliminate)(cholesky, entry, j, a, b, 1);
    }
    /* Solve C'y = (0, ..., 0, 1) by back substitution. */
    for (Index a = 0; a < size; a++) {
        y[a] = (Vector){0} + (real)(a == size - 1 ? 1 : 0);
    }
    for (Index a = size - 1; a >= 0; a--) {
        const Vector *row = cholesky + TRIANGLE(a);
        const Vector solved = y[a] * row[a];
        y[a] = solved;
        for (Index k = 0; k < a; k++) y[k] -= row[k] * solved;
    }
}

/* Compute and store L for row i of the current slice. A pixel whose factorisation fails falls back to Jacobi: its row
 * of L has the single entry 1 / sqrt(diagonal of A). Return the number of such pixels. `cholesky` is scratch memory for
 * C, y and the failure flags.
 */
static Index TYPED(factor_row)(const TYPED(Assembly) *work, Index i, const real *const *entry, Vector *cholesky) {
    FSIP_BUILD_ARGUMENTS;
    const Call *call = work->call;
    const Index size = work->size;
    const Index cols = ARRAY(FACTOR)->cols;
    Vector *y = cholesky + TRIANGLE(size);
    real *failed = (real *)(y + size);
    Index failures = 0;
    for (Index j = 0; j < cols; j += LANES) {
        const Index lanes = MIN(LANES, cols - j);
        TYPED(factor_lanes)(cholesky, y, failed, entry, j, size);
        if (TYPED(row_dot)(failed, failed, LANES) > 0) { /* if any lane failed */
            for (Index lane = 0; lane < lanes; lane++) {
                if (!failed[lane]) continue;
                const real diagonal = entry[TRIANGLE(size) - 1][j + lane];
                for (Index a = 0; a < size; a++) y[a][lane] = 0;
                if (diagonal > 0) y[size - 1][lane] = 1 / SQRT(diagonal);
                failures++;
            }
        }
        real *out = ROW(FACTOR, work->top + i) + j;
        for (Index a = 0; a < size; a++, out += work->lines * cols) {
            if (lanes == LANES) {
                VECTOR_AT(out) = y[a];
            } else {
                memcpy(out, y + a, (size_t)lanes * sizeof(real));
            }
        }
    }
    return failures;
}

/* Return the largest |across| among the (down, across) offsets of a pattern. */
static Index TYPED(pattern_reach)(const Grid *pattern) {
    Index reach = 0;
    for (Index a = 0; a < pattern->rows; a++) reach = MAX(reach, abs(ACROSS_OF((const int32_t *)pattern->data, a)));
    return reach;
}

/* Compute L for the rows first <= i < end of the current slice. `band` has the index of the band for each entry of the
 * packed local matrix, so band[0] is the index of the main diagonal.
 */
static void TYPED(factor_slice)(const TYPED(Assembly) *work, Index first, Index end, const Index *band,
                                const real **entry, Vector *cholesky) {
    FSIP_BUILD_ARGUMENTS;
    const Call *call = work->call;
    const int32_t *pattern = ARRAY(PATTERN)->data;
    /* Mark every pixel of the ring as outside the grid, by an infinite diagonal. `assemble_row` overwrites the real
     * pixels, and the margins keep the mark. */
    memset(work->ring, 0, (size_t)(work->height * ARRAY(OFFSETS)->rows * work->stride) * sizeof(real));
    for (Index slot = 0; slot < work->height; slot++) {
        for (Index j = 0; j < work->stride; j++) TYPED(band_row)(work, band[0], slot)[j - work->margin] = INFINITE;
    }
    /* DOWN_OF(pattern, 0) <= 0 is the top row of the pattern. The rows above `first` only fill the ring. */
    for (Index i = MAX(first + DOWN_OF(pattern, 0), 0); i < end; i++) {
        TYPED(assemble_row)(work, i);
        if (i < first) continue;
        for (Index a = 0; a < work->size; a++) {
            const real *origin = TYPED(band_row)(work, 0, i + DOWN_OF(pattern, a)) + ACROSS_OF(pattern, a);
            for (Index k = TRIANGLE(a); k < TRIANGLE(a + 1); k++) entry[k] = origin + band[k] * work->stride;
        }
        call->totals[work->top + i][0] = (double)TYPED(factor_row)(work, i, entry, cholesky);
    }
}

/* Fill FACTOR with L. Each line's total is the number of its pixels that fell back to their diagonal.
 *
 * Arrays: FACTOR, BANDS, STIFFNESS, DUAL, HALF_NORMAL, DIAGONAL, PATTERN, OFFSETS.
 */
KERNEL(fsip_build) {
    FSIP_BUILD_ARGUMENTS;
    const int32_t *pattern = ARRAY(PATTERN)->data;
    const Index size = ARRAY(PATTERN)->rows;
    const Index rows = ARRAY(FACTOR)->rows;
    const Index margin = WHOLE_CACHE_LINES(TYPED(pattern_reach)(ARRAY(PATTERN)));
    TYPED(Assembly) work = {
        .call = call,
        .size = size,
        .height = 1 - DOWN_OF(pattern, 0),
        .margin = margin,
        .stride = PADDED(ARRAY(FACTOR)->cols + 2 * margin),
    };
    work.lines = ARRAY(FACTOR)->planes / size * lines_of(ARRAY(FACTOR));
    work.ring = TYPED(scratch)(work.height * ARRAY(OFFSETS)->rows * work.stride);
    real *cholesky = TYPED(scratch)((TRIANGLE(size) + size + 1) * LANES);
    const real **entry = allocate((size_t)TRIANGLE(size) * sizeof *entry);
    Index *band = allocate((size_t)TRIANGLE(size) * sizeof *band);
    const int ready = TYPED(open_stencil)(&work.stencil, call) && work.ring && cholesky && entry && band;
    for (Index a = 0; ready && a < size; a++) {
        for (Index b = 0; b <= a; b++) {
            band[TRIANGLE(a) + b] = find_offset(ARRAY(OFFSETS), DOWN_OF(pattern, b) - DOWN_OF(pattern, a),
                                                ACROSS_OF(pattern, b) - ACROSS_OF(pattern, a));
        }
    }
    /* Visit each slice that has some of this thread's lines. */
    for (work.top = first / rows * rows; ready && work.top < end; work.top += rows) {
        TYPED(factor_slice)(&work, MAX(first - work.top, 0), MIN(end - work.top, rows), band, entry,
                            (Vector *)cholesky);
    }
    release(work.stencil.memory);
    release(work.ring);
    release(cholesky);
    release(entry);
    release(band);
    return ready ? 0 : -1;
}

/* How many vectors `sum_products` keeps in registers. */
#define VECTORS_AT_ONCE 4

/* Set out[j] to the sum over t of one[t][j] * other[t][j]. The row is summed VECTORS_AT_ONCE vectors at a time, and
 * then one at a time. The last vector may overlap the one before. Only a row that is shorter than a vector is summed
 * pixel by pixel.
 */
static void TYPED(sum_products)(real *out, const real *const *one, const real *const *other, Index count, Index cols) {
    Index j = 0;
    for (; j + VECTORS_AT_ONCE * LANES <= cols; j += VECTORS_AT_ONCE * LANES) {
        Vector sum[VECTORS_AT_ONCE] = {{0}};
        for (Index t = 0; t < count; t++) {
            for (int v = 0; v < VECTORS_AT_ONCE; v++) {
                sum[v] += ((const Vector *)(one[t] + j))[v] * ((const Vector *)(other[t] + j))[v];
            }
        }
        for (int v = 0; v < VECTORS_AT_ONCE; v++) ((Vector *)(out + j))[v] = sum[v];
    }
    for (; j < cols && cols >= LANES; j += LANES) {
        const Index start = MIN(j, cols - LANES);
        Vector sum = {0};
        for (Index t = 0; t < count; t++) sum += VECTOR_AT(one[t] + start) * VECTOR_AT(other[t] + start);
        VECTOR_AT(out + start) = sum;
    }
    for (; j < cols; j++) {
        out[j] = 0;
        for (Index t = 0; t < count; t++) out[j] += one[t][j] * other[t][j];
    }
}

/* Apply L'L to the rows first <= i < end of the slice that starts at line `top`. Return 0, or -1 if memory ran out.
 *
 * One sweep computes row i of t = L residual, and then row i - (height - 1) of L't, which needs no later row of t. L's
 * rows are thus used a second time while they are still in the cache. The last `height` rows of the residual and of t
 * are kept in circular buffers ("rings"), padded with zeros. A read beyond the side of a row of L lands in a
 * neighbouring row, and is multiplied by a zero of that padding.
 */
static int TYPED(apply_to_slice)(const Call *call, Index top, Index first, Index end) {
    FSIP_APPLY_ARGUMENTS;
    const int32_t *pattern = ARRAY(PATTERN)->data;
    const Index rows = ARRAY(OUT)->rows;
    const Index cols = ARRAY(OUT)->cols;
    const Index size = ARRAY(PATTERN)->rows;
    const Index height = 1 - DOWN_OF(pattern, 0);
    const Index reach = TYPED(pattern_reach)(ARRAY(PATTERN));
    const Index margin = WHOLE_CACHE_LINES(reach);
    const Index stride = PADDED(cols + 2 * margin);
    const Index plane = ARRAY(OUT)->planes * lines_of(ARRAY(OUT)) * cols;
    real *memory = TYPED(scratch)((2 * height + size) * stride);
    const real **factor_rows = allocate(2 * (size_t)size * sizeof *factor_rows);
    if (!memory || !factor_rows) {
        release(memory);
        release(factor_rows);
        return -1;
    }
    const real **ring_rows = factor_rows + size;
    const real *factor = ROW(FACTOR, 0);
    real *residual_ring = memory + margin;
    real *t_ring = residual_ring + height * stride;
    real *padded_copies = t_ring + height * stride;
    for (Index i = MAX(first + DOWN_OF(pattern, 0), 0); i < end - DOWN_OF(pattern, 0); i++) {
        if (i < rows) {
            memcpy(residual_ring + i % height * stride, ROW(RESIDUAL, top + i), (size_t)cols * sizeof(real));
        }
        /* Compute row i of t = L residual. */
        if (i >= first && i < rows) {
            for (Index a = 0; a < size; a++) {
                factor_rows[a] = factor + a * plane + (top + i) * cols;
                ring_rows[a] =
                    residual_ring + (i + DOWN_OF(pattern, a) + height) % height * stride + ACROSS_OF(pattern, a);
            }
            real *t = t_ring + i % height * stride;
            TYPED(sum_products)(t, factor_rows, ring_rows, size, cols);
            if (i < end) call->totals[top + i][0] = TYPED(row_dot)(t, t, cols);
        }
        /* Compute the row of L't for which all the rows of t are now known. */
        const Index completed = i + DOWN_OF(pattern, 0);
        if (completed < first) continue;
        Index count = 0;
        for (Index a = 0; a < size; a++) {
            const Index source = completed - DOWN_OF(pattern, a);
            const Index start = a * plane + (top + source) * cols - ACROSS_OF(pattern, a);
            if (source >= rows) continue;
            if (start >= 0 && start + cols <= size * plane) {
                factor_rows[count] = factor + start;
            } else {
                /* The shifted read would leave the array FACTOR at its start or its end, so read from a padded copy. */
                real *copy = padded_copies + a * stride;
                memcpy(copy, factor + start + ACROSS_OF(pattern, a), (size_t)cols * sizeof(real));
                factor_rows[count] = copy - ACROSS_OF(pattern, a);
            }
            ring_rows[count++] = t_ring + source % height * stride - ACROSS_OF(pattern, a);
        }
        TYPED(sum_products)(ROW(OUT, top + completed), factor_rows, ring_rows, count, cols);
    }
    release(memory);
    release(factor_rows);
    return 0;
}

/* Set out = L'L residual. Each line's total is its sum of squares of L residual, so the totals add up to the dot
 * product of `out` and the residual.
 *
 * Arrays: OUT, RESIDUAL, FACTOR, PATTERN.
 */
KERNEL(fsip_apply) {
    FSIP_APPLY_ARGUMENTS;
    const Index rows = ARRAY(OUT)->rows;
    /* Visit each slice that has some of this thread's lines. `top` is the slice's first line. */
    for (Index top = first / rows * rows; top < end; top += rows) {
        if (TYPED(apply_to_slice)(call, top, MAX(first - top, 0), MIN(end - top, rows))) {
            return -1;
        }
    }
    return 0;
}
