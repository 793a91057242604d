/* Building and applying the factorised sparse inverse L, with L'L near the inverse of the Newton system.
 *
 * A band holds, at each pixel, the matrix entry between it and the pixel at the band's offset. A pixel
 * outside the grid, like a frozen one, has an infinite diagonal: its inverse pivot is zero, which drops it
 * from its neighbours' small systems without a branch.
 */

typedef struct {
    const Call *call;
    Index size, depth, margin, stride; /* pattern entries; rows and columns it spans; a band row's room */
    real *ring;                        /* the whole matrix's bands for the last `depth` rows */
} TYPED(Assembly);

INLINE real *TYPED(band_row)(const TYPED(Assembly) *work, Index band, Index i) {
    const Index slot = (i + work->depth) % work->depth;
    return work->ring + (slot * work->call->grid[1].planes + band) * work->stride + work->margin;
}

/* Adds factor * plane[source row], moved `shift` columns right, to the band at this offset, if it is kept. */
static void TYPED(add_to_band)(const TYPED(Assembly) *work, Index i, Index down, Index across, real factor,
                               const real *source, Index shift, Index count) {
    const Index band = find_offset(work->call->grid + 5, down, across);
    if (band < 0) return;
    real *out = TYPED(band_row)(work, band, i) + shift;
    SIMD for (Index j = 0; j < count; j++) out[j] += factor * source[j];
}

static void TYPED(assemble_row)(const TYPED(Assembly) *work, Index i) {
    const Call *call = work->call;
    const Index rows = call->grid->rows, cols = call->grid->cols, order = (Index)NUMBER(0);
    const real *stencil = order == 1 ? (const real[]){-1, 1} : (const real[]){1, -2, 1};
    for (Index band = 0; band < call->grid[1].planes; band++)
        memcpy(TYPED(band_row)(work, band, i), PLANE_ROW(1, band, i), (size_t)cols * sizeof(real));
    if (call->grid[3].data) TYPED(add_to_band)(work, i, 0, 0, 1, ROW(3, i), 0, cols);
    for (Index u = 0; u <= order; u++)
        for (Index v = 0; v <= u; v++) {
            const real factor = stencil[u] * stencil[v];
            if (i >= u && i - u + order < rows)
                TYPED(add_to_band)(work, i, v - u, 0, factor, PLANE_ROW(2, 0, i - u), 0, cols);
            TYPED(add_to_band)(work, i, 0, v - u, factor, PLANE_ROW(2, 1, i), u, cols - order);
        }
    if (call->grid[2].planes < 3) return;
    if (i + 1 < rows) {
        TYPED(add_to_band)(work, i, 0, 0, 2, PLANE_ROW(2, 2, i), 0, cols - 1);
        TYPED(add_to_band)(work, i, 0, -1, -1, PLANE_ROW(2, 2, i), 1, cols - 1);
    }
    if (i > 0) {
        TYPED(add_to_band)(work, i, -1, 0, -1, PLANE_ROW(2, 2, i - 1), 0, cols - 1);
        TYPED(add_to_band)(work, i, -1, 1, 1, PLANE_ROW(2, 2, i - 1), 0, cols - 1);
    }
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
        for (Index a = 0; a < size; a++)
            if (lanes == LANES) *(Vector *)(PLANE_ROW(0, a, i) + j) = y[a];
            else memcpy(PLANE_ROW(0, a, i) + j, y + a, (size_t)lanes * sizeof(real));
    }
    return failures;
}

static Index TYPED(pattern_reach)(const Grid *pattern) {
    Index reach = 0;
    for (Index a = 0; a < pattern->rows; a++) reach = MAX(reach, abs(((const int32_t *)pattern->data)[2 * a + 1]));
    return reach;
}

KERNEL(fsip_build) {
    const int32_t *at = call->grid[4].data;
    const Index size = call->grid[4].rows, margin = PADDED(TYPED(pattern_reach)(call->grid + 4)) - 16;
    TYPED(Assembly) work = {call, size, 1 - at[0], margin, PADDED(call->grid->cols + 2 * margin)};
    work.ring = TYPED(scratch)(work.depth * call->grid[1].planes * work.stride);
    real *factor = TYPED(scratch)((TRIANGLE(size) + size + 1) * LANES);
    const real **entry = malloc((size_t)TRIANGLE(size) * sizeof *entry);
    Index *band = malloc((size_t)TRIANGLE(size) * sizeof *band);
    const int ready = work.ring && factor && entry && band;
    if (ready) {
        for (Index a = 0; a < size; a++)
            for (Index b = 0; b <= a; b++)
                band[TRIANGLE(a) + b] =
                    find_offset(call->grid + 5, at[2 * b] - at[2 * a], at[2 * b + 1] - at[2 * a + 1]);
        for (Index slot = 0; slot < work.depth; slot++)
            for (Index j = 0; j < work.stride; j++) TYPED(band_row)(&work, band[0], slot)[j - margin] = INFINITE;
        for (Index i = MAX(first + at[0], 0); i < last; i++) {
            TYPED(assemble_row)(&work, i);
            if (i < first) continue;
            for (Index a = 0; a < size; a++) {
                const real *origin = TYPED(band_row)(&work, 0, i + at[2 * a]) + at[2 * a + 1];
                for (Index k = TRIANGLE(a); k < TRIANGLE(a + 1); k++) entry[k] = origin + band[k] * work.stride;
            }
            call->totals[i][0] = (double)TYPED(factor_row)(&work, i, entry, (Vector *)factor);
        }
    }
    free(work.ring), free(factor), free(entry), free(band);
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
KERNEL(fsip_apply) {
    const int32_t *at = call->grid[3].data;
    const Index rows = call->grid->rows, cols = call->grid->cols, size = call->grid[3].rows, depth = 1 - at[0];
    const Index reach = TYPED(pattern_reach)(call->grid + 3), margin = PADDED(reach) - 16;
    const Index stride = PADDED(cols + 2 * margin), plane = rows * cols;
    real *memory = TYPED(scratch)((2 * depth + size) * stride);
    const real **one = malloc(2 * (size_t)size * sizeof *one);
    if (!memory || !one) return free(memory), free(one), -1;
    const real **other = one + size, *whole = ROW(2, 0);
    real *residual = memory + margin, *middle = residual + depth * stride, *copies = middle + depth * stride;
    for (Index i = MAX(first + at[0], 0); i < last - at[0]; i++) {
        if (i < rows) memcpy(residual + i % depth * stride, ROW(1, i), (size_t)cols * sizeof(real));
        if (i >= first && i < rows) {
            for (Index a = 0; a < size; a++) {
                one[a] = PLANE_ROW(2, a, i);
                other[a] = residual + (i + at[2 * a] + depth) % depth * stride + at[2 * a + 1];
            }
            real *t = middle + i % depth * stride;
            TYPED(sum_products)(t, one, other, size, cols);
            if (i < last) call->totals[i][0] = TYPED(row_dot)(t, t, cols);
        }
        const Index done = i + at[0];
        if (done < first) continue;
        Index count = 0;
        for (Index a = 0; a < size; a++) {
            const Index source = done - at[2 * a], start = a * plane + source * cols - at[2 * a + 1];
            if (source >= rows) continue;
            if (start >= 0 && start + cols <= size * plane) one[count] = whole + start;
            else /* the array's very ends have no neighbouring row */
                one[count] = (real *)memcpy(copies + a * stride, PLANE_ROW(2, a, source), (size_t)cols * sizeof(real)) -
                             at[2 * a + 1];
            other[count++] = middle + source % depth * stride - at[2 * a + 1];
        }
        TYPED(sum_products)(ROW(0, done), one, other, count, cols);
    }
    free(memory), free(one);
    return 0;
}
