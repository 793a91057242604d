/* Building and applying the factorised sparse inverse L, with L'L near the inverse of the Newton system.
 *
 * The pattern lies in one slice of one channel. A band holds, at each pixel, the matrix entry between it and the
 * pixel at the band's offset. A pixel outside the grid, like a frozen one, has an infinite diagonal: its inverse
 * pivot is zero, which drops it from its neighbours' small systems without a branch.
 */

typedef struct {
    const Call *call;
    Stencil stencil;
    Index size, depth, margin, stride; /* pattern entries; rows and columns it spans; a band row's room */
    Index lines, top;                  /* of all channels; the first line of the slice in hand */
    real *ring;                        /* the whole matrix's bands for the last `depth` rows */
} TYPED(Assembly);

INLINE real *TYPED(band_row)(const TYPED(Assembly) *work, Index band, Index i) {
    const Index slot = (i + work->depth) % work->depth;
    return work->ring + (slot * work->call->grid[7].rows + band) * work->stride + work->margin;
}

/* Adds to row i of a band what G'DG has between the pixels under two taps. */
static void TYPED(add_tap_pair)(const TYPED(Assembly) *work, Index i, Index z, Index own, Index other) {
    const Call *call = work->call;
    const Stencil *s = &work->stencil;
    const Tap *a = s->tap + own, *b = s->tap + other;
    const Index group = s->components / call->grid[2].planes, k = a->component, m = b->component;
    const Index is_bent = call->grid[3].data != NULL, site = (z - a->dz) * call->grid->rows + i - a->dy;
    if (a->channel != b->channel || a->dz != b->dz || (is_bent ? k / group != m / group : k != m)) return;
    const Index band = find_offset(call->grid + 7, b->dy - a->dy, b->dx - a->dx);
    if (band < 0 || !TYPED(has_line)(s->box + k, z - a->dz, i - a->dy) ||
        !TYPED(has_line)(s->box + m, z - a->dz, i - a->dy))
        return;
    const Index from = MAX(s->box[k].x0, s->box[m].x0), to = MIN(s->box[k].x1, s->box[m].x1);
    const real factor = s->factor[own] * s->factor[other], same = k == m, *stiffness = PLANE_ROW(2, k / group, site);
    const real *dual_k = PLANE_ROW(3, k, site), *dual_m = PLANE_ROW(3, m, site);
    const real *bend_k = PLANE_ROW(4, k, site), *bend_m = PLANE_ROW(4, m, site);
    real *out = TYPED(band_row)(work, band, i) + a->dx;
    if (is_bent) SIMD for (Index j = from; j < to; j++)
        out[j] += factor * stiffness[j] * (same - dual_k[j] * bend_m[j] - bend_k[j] * dual_m[j]);
    else SIMD for (Index j = from; j < to; j++) out[j] += factor * stiffness[j];
}

static void TYPED(assemble_row)(const TYPED(Assembly) *work, Index i) {
    const Call *call = work->call;
    const Stencil *s = &work->stencil;
    const Index cols = call->grid->cols, slice = work->top / call->grid->rows;
    for (Index band = 0; band < call->grid[7].rows; band++)
        memcpy(TYPED(band_row)(work, band, i), ROW(1, band * work->lines + work->top + i), (size_t)cols * sizeof(real));
    real *own = TYPED(band_row)(work, find_offset(call->grid + 7, 0, 0), i);
    const real *diagonal = ROW(5, work->top + i);
    if (diagonal) SIMD for (Index j = 0; j < cols; j++) own[j] += diagonal[j];
    for (Index a = 0; a < s->taps; a++)
        for (Index b = 0; b < s->taps && s->tap[a].channel == slice / call->grid->depth; b++)
            TYPED(add_tap_pair)(work, i, slice % call->grid->depth, a, b);
}

#define TRIANGLE(a) ((a) * ((a) + 1) / 2)

/* Column b of the Cholesky factor, for `count` rows from row a. */
INLINE void TYPED(eliminate)(Vector *factor, const real *const *entry, Index j, Index a, Index b, const int count) {
    Vector sum[4];
    const Vector *pivot_row = factor + TRIANGLE(b);
    for (int r = 0; r < count; r++) sum[r] = *(const Vector *)(entry[TRIANGLE(a + r) + b] + j);
    for (Index k = 0; k < b; k++)
        for (int r = 0; r < count; r++) sum[r] -= factor[TRIANGLE(a + r) + k] * pivot_row[k];
    for (int r = 0; r < count; r++) factor[TRIANGLE(a + r) + b] = sum[r] * pivot_row[b];
}

/* The rows of L for LANES neighbouring pixels: with the local matrix CC', each solves C'y = (0 ... 0 1).
 * `factor` holds C with its pivots inverted. Lanes whose pivots fail are marked in `failed`. */
static void TYPED(factor_lanes)(Vector *factor, Vector *y, real *failed, const real *const *entry, Index j,
                                Index size) {
    const real rounding = sizeof(real) == 4 ? (real)1e-6 : (real)2e-15;
    SIMD for (Index lane = 0; lane < LANES; lane++) failed[lane] = 0;
    for (Index b = 0; b < size; b++) {
        Vector *row = factor + TRIANGLE(b), used = {0};
        for (Index k = 0; k < b; k++) used += row[k] * row[k];
        row[b] = used;
        real *pivots = (real *)(row + b);
        const real *diagonal = entry[TRIANGLE(b) + b] + j;
        SIMD for (Index lane = 0; lane < LANES; lane++) {
            real pivot = diagonal[lane] * (1 + rounding) - pivots[lane], inverse = 1 / SQRT(pivot);
            int sound = pivot > rounding / 2 * pivots[lane];
            pivots[lane] = sound ? inverse : 0;
            failed[lane] = sound ? failed[lane] : 1;
        }
        Index a = b + 1;
        for (; a + 4 <= size; a += 4) TYPED(eliminate)(factor, entry, j, a, b, 4);
        for (; a < size; a++) TYPED(eliminate)(factor, entry, j, a, b, 1);
    }
    for (Index a = 0; a < size; a++) y[a] = (Vector){0} + (real)(a == size - 1);
    for (Index a = size - 1; a >= 0; a--) {
        const Vector *row = factor + TRIANGLE(a), solved = y[a] * row[a];
        y[a] = solved;
        for (Index k = 0; k < a; k++) y[k] -= row[k] * solved;
    }
}

static Index TYPED(factor_row)(const TYPED(Assembly) *work, Index i, const real *const *entry, Vector *factor) {
    const Call *call = work->call;
    const Index size = work->size, cols = call->grid->cols;
    Vector *y = factor + TRIANGLE(size);
    real *failed = (real *)(y + size);
    Index failures = 0;
    for (Index j = 0; j < cols; j += LANES) {
        const Index lanes = MIN(LANES, cols - j);
        TYPED(factor_lanes)(factor, y, failed, entry, j, size);
        if (TYPED(row_dot)(failed, failed, LANES) > 0)
            for (Index lane = 0; lane < lanes; lane++) {
                if (!failed[lane]) continue;
                const real diagonal = entry[TRIANGLE(size) - 1][j + lane];
                for (Index a = 0; a < size; a++) y[a][lane] = 0;
                if (diagonal > 0) y[size - 1][lane] = 1 / SQRT(diagonal);
                failures++;
            }
        real *out = ROW(0, work->top + i) + j;
        for (Index a = 0; a < size; a++, out += work->lines * cols)
            if (lanes == LANES) *(Vector *)out = y[a];
            else memcpy(out, y + a, (size_t)lanes * sizeof(real));
    }
    return failures;
}

static Index TYPED(pattern_reach)(const Grid *pattern) {
    Index reach = 0;
    for (Index a = 0; a < pattern->rows; a++) reach = MAX(reach, abs(((const int32_t *)pattern->data)[2 * a + 1]));
    return reach;
}

/* Rows first..last of the slice in hand. */
static void TYPED(factor_slice)(const TYPED(Assembly) *work, Index first, Index last, const Index *band,
                                const real **entry, Vector *factor) {
    const int32_t *at = work->call->grid[6].data;
    memset(work->ring, 0, (size_t)(work->depth * work->call->grid[7].rows * work->stride) * sizeof(real));
    for (Index slot = 0; slot < work->depth; slot++)
        for (Index j = 0; j < work->stride; j++) TYPED(band_row)(work, band[0], slot)[j - work->margin] = INFINITE;
    for (Index i = MAX(first + at[0], 0); i < last; i++) {
        TYPED(assemble_row)(work, i);
        if (i < first) continue;
        for (Index a = 0; a < work->size; a++) {
            const real *origin = TYPED(band_row)(work, 0, i + at[2 * a]) + at[2 * a + 1];
            for (Index k = TRIANGLE(a); k < TRIANGLE(a + 1); k++) entry[k] = origin + band[k] * work->stride;
        }
        work->call->totals[work->top + i][0] = (double)TYPED(factor_row)(work, i, entry, factor);
    }
}

KERNEL(fsip_build) {
    const int32_t *at = call->grid[6].data;
    const Index size = call->grid[6].rows, rows = call->grid->rows;
    const Index margin = PADDED(TYPED(pattern_reach)(call->grid + 6)) - 16;
    TYPED(Assembly) work = {call, {0}, size, 1 - at[0], margin, PADDED(call->grid->cols + 2 * margin)};
    work.lines = call->grid->planes / size * lines_of(call->grid);
    work.ring = TYPED(scratch)(work.depth * call->grid[7].rows * work.stride);
    real *factor = TYPED(scratch)((TRIANGLE(size) + size + 1) * LANES);
    const real **entry = allocate((size_t)TRIANGLE(size) * sizeof *entry);
    Index *band = allocate((size_t)TRIANGLE(size) * sizeof *band);
    const int ready = TYPED(open_stencil)(&work.stencil, call) && work.ring && factor && entry && band;
    for (Index a = 0; ready && a < size; a++)
        for (Index b = 0; b <= a; b++)
            band[TRIANGLE(a) + b] = find_offset(call->grid + 7, at[2 * b] - at[2 * a], at[2 * b + 1] - at[2 * a + 1]);
    for (work.top = first / rows * rows; ready && work.top < last; work.top += rows)
        TYPED(factor_slice)(&work, MAX(first - work.top, 0), MIN(last - work.top, rows), band, entry, (Vector *)factor);
    release(work.stencil.memory), release(work.ring), release(factor), release(entry), release(band);
    return ready - 1;
}

/* out[j] (+)= sum over t of one[t][j] * other[t][j], for whole vectors and then the tail. */
static void TYPED(sum_products)(real *out, const real *const *one, const real *const *other, Index count,
                                Index cols) {
    Index j = 0;
    for (; j + 4 * LANES <= cols; j += 4 * LANES) {
        Vector sum[4] = {{0}};
        for (Index t = 0; t < count; t++)
            for (int v = 0; v < 4; v++) sum[v] += ((const Vector *)(one[t] + j))[v] * ((const Vector *)(other[t] + j))[v];
        for (int v = 0; v < 4; v++) ((Vector *)(out + j))[v] = sum[v];
    }
    for (; j < cols && cols >= LANES; j += LANES) {
        const Index start = MIN(j, cols - LANES);
        Vector sum = {0};
        for (Index t = 0; t < count; t++) sum += *(const Vector *)(one[t] + start) * *(const Vector *)(other[t] + start);
        *(Vector *)(out + start) = sum;
    }
    for (; j < cols; j++) {
        out[j] = 0;
        for (Index t = 0; t < count; t++) out[j] += one[t][j] * other[t][j];
    }
}

/* One sweep: row i of t = L r, then the row of L't that it completes, while L's rows are still in the cache.
 * Reads that run off the side of a row land in the factor's neighbouring row and meet a zero of the padding. */
static int TYPED(apply_to_slice)(const Call *call, Index top, Index first, Index last) {
    const int32_t *at = call->grid[3].data;
    const Index rows = call->grid->rows, cols = call->grid->cols, size = call->grid[3].rows, depth = 1 - at[0];
    const Index reach = TYPED(pattern_reach)(call->grid + 3), margin = PADDED(reach) - 16;
    const Index stride = PADDED(cols + 2 * margin), plane = call->grid->planes * lines_of(call->grid) * cols;
    real *memory = TYPED(scratch)((2 * depth + size) * stride);
    const real **one = allocate(2 * (size_t)size * sizeof *one);
    if (!memory || !one) return release(memory), release(one), -1;
    const real **other = one + size, *whole = ROW(2, 0);
    real *residual = memory + margin, *middle = residual + depth * stride, *copies = middle + depth * stride;
    for (Index i = MAX(first + at[0], 0); i < last - at[0]; i++) {
        if (i < rows) memcpy(residual + i % depth * stride, ROW(1, top + i), (size_t)cols * sizeof(real));
        if (i >= first && i < rows) {
            for (Index a = 0; a < size; a++) {
                one[a] = whole + a * plane + (top + i) * cols;
                other[a] = residual + (i + at[2 * a] + depth) % depth * stride + at[2 * a + 1];
            }
            real *t = middle + i % depth * stride;
            TYPED(sum_products)(t, one, other, size, cols);
            if (i < last) call->totals[top + i][0] = TYPED(row_dot)(t, t, cols);
        }
        const Index done = i + at[0];
        if (done < first) continue;
        Index count = 0;
        for (Index a = 0; a < size; a++) {
            const Index source = done - at[2 * a], start = a * plane + (top + source) * cols - at[2 * a + 1];
            if (source >= rows) continue;
            if (start >= 0 && start + cols <= size * plane) one[count] = whole + start;
            else /* the array's very ends have no neighbouring row */
                one[count] = (real *)memcpy(copies + a * stride, whole + start + at[2 * a + 1],
                                            (size_t)cols * sizeof(real)) - at[2 * a + 1];
            other[count++] = middle + source % depth * stride - at[2 * a + 1];
        }
        TYPED(sum_products)(ROW(0, top + done), one, other, count, cols);
    }
    release(memory), release(one);
    return 0;
}

KERNEL(fsip_apply) {
    const Index rows = call->grid->rows;
    for (Index top = first / rows * rows; top < last; top += rows)
        if (TYPED(apply_to_slice)(call, top, MAX(first - top, 0), MIN(last - top, rows))) return -1;
    return 0;
}
