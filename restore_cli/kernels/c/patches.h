/* Denoising by groups of like patches. The first three numbers of a call are the patches' side, stride and reach.
 * A unit is a row of references. Groups are shrunk LANES at a time, one in each lane.
 */

/* Keeps the `count` least distances in order. Of equals the earlier stays ahead. */
INLINE void TYPED(rank_match)(real *least, real *matches, Index count, real distance, Index match) {
    Index at = count - 1;
    for (; at > 0 && distance < least[at - 1]; at--) least[at] = least[at - 1], matches[at] = matches[at - 1];
    least[at] = distance, matches[at] = (real)match;
}

/* For each column, the squared differences between a patch's rows and those at an offset. Then for each patch. */
static void TYPED(patch_distances)(real *out, real *columns, const Grid *image, Index side, Index top, Index down,
                                   Index across) {
    const Index from = MAX(0, -across), to = MIN(image->cols, image->cols - across);
    memset(columns, 0, (size_t)image->cols * sizeof(real));
    for (Index channel = 0; channel < image->planes; channel++)
        for (Index i = top; i < top + side; i++) {
            const real *own = TYPED(row_of)(image, channel, i), *other = TYPED(row_of)(image, channel, i + down);
            SIMD for (Index j = from; j < to; j++) columns[j] += (own[j] - other[j + across]) * (own[j] - other[j + across]);
        }
    for (Index j = 0; j < image->cols; j++) out[j] = j >= from && j + side <= to ? 0 : INFINITE;
    for (Index k = 0; k < side; k++) SIMD for (Index j = 0; j <= image->cols - side; j++) out[j] += columns[j + k];
}

KERNEL(match_patches) {
    const Patches patches = patches_of(call);
    const Grid *image = call->grid + 1;
    const Index across = call->grid->rows, count = call->grid->cols, width = 2 * patches.reach + 1;
    const Index itself = width * width / 2;
    real *columns = TYPED(scratch)(2 * image->cols + across * count);
    if (!columns) return -1;
    real *distances = columns + image->cols, *least = distances + image->cols;
    for (Index row = first; row < last; row++) {
        const Index top = patch_start(patches, row, image->rows);
        real *matches = ROW(0, row * across);
        for (Index k = 0; k < across * count; k++) least[k] = k % count ? INFINITE : -1, matches[k] = (real)itself;
        for (Index match = 0; match < width * width; match++) {
            const Index down = match / width - patches.reach;
            if (match == itself || top + down < 0 || top + down + patches.side > image->rows) continue;
            TYPED(patch_distances)(distances, columns, image, patches.side, top, down, match % width - patches.reach);
            for (Index k = 0; k < across; k++) {
                const real distance = distances[patch_start(patches, k, image->cols)];
                if (distance < least[(k + 1) * count - 1])
                    TYPED(rank_match)(least + k * count, matches + k * count, count, distance, match);
            }
        }
    }
    free(columns);
    return 0;
}

/* out = a b', for n rows of a and m of b, each of this length. If it is `symmetric`, half is mirrored. n and m are
 * multiples of 4. */
static void TYPED(row_products)(Vector *out, const Vector *a, Index n, const Vector *b, Index m, Index length,
                                int symmetric) {
    for (Index i = 0; i < n; i += 2)
        for (Index j = 0; j < (symmetric ? i + 2 : m); j += 4) {
            Vector sum[2][4] = {{{0}}};
            for (Index k = 0; k < length; k++)
                UNROLLED for (int q = 0; q < 8; q++)
                    sum[q / 4][q % 4] += a[(i + q / 4) * length + k] * b[(j + q % 4) * length + k];
            UNROLLED for (int q = 0; q < 8; q++) out[(i + q / 4) * m + j + q % 4] = sum[q / 4][q % 4];
        }
    for (Index i = 0; symmetric && i < n; i++)
        for (Index j = 0; j < i; j++) out[j * m + i] = out[i * m + j];
}

/* The inverse of a positive definite matrix, in place, by sweeping each pivot over the lower triangle. */
static void TYPED(invert)(Vector *matrix, Vector *column, Index n) {
    for (Index k = 0; k < n; k++) {
        for (Index i = 0; i < n; i++) column[i] = matrix[MAX(i, k) * n + MIN(i, k)];
        const Vector inverse = 1 / column[k];
        for (Index i = 0; i < n; i++) {
            const Vector share = column[i] * inverse;
            for (Index j = 0; j <= i; j++) matrix[i * n + j] -= share * column[j];
        }
        for (Index i = 0; i < n; i++) matrix[MAX(i, k) * n + MIN(i, k)] = column[i] * inverse;
        matrix[k * n + k] = -inverse;
    }
    for (Index i = 0; i < n; i++)
        for (Index j = 0; j <= i; j++) matrix[j * n + i] = matrix[i * n + j] = -matrix[i * n + j];
}

/* `group` has n patches of `length` pixels. `spare` has room for as much again, three n by n matrices and a patch. */
static void TYPED(shrink_group)(Vector *group, Vector *spare, Index n, Index length, real threshold) {
    Vector *by_pixel = spare, *noise = by_pixel + n * length, *square = noise + n * n, *cube = square + n * n;
    Vector *mean = cube + n * n;
    for (Index p = 0; p < length; p++) {
        Vector sum = {0};
        for (Index i = 0; i < n; i++) sum += group[i * length + p];
        mean[p] = sum / (real)n;
        for (Index i = 0; i < n; i++) by_pixel[p * n + i] = group[i * length + p] -= mean[p];
    }
    TYPED(row_products)(noise, group, n, group, n, length, 1);
    for (Index k = 0; k < n * n; k++) noise[k] /= threshold;
    for (Index i = 0; i < n; i++) noise[i * n + i] += 1;
    TYPED(invert)(noise, square, n);
    for (int step = 0; step < 2; step++) {
        TYPED(row_products)(square, noise, n, noise, n, n, 1);
        TYPED(row_products)(cube, square, n, noise, n, n, 1);
        for (Index k = 0; k < n * n; k++) noise[k] = 3 * square[k] - 2 * cube[k];
    }
    for (Index i = 0; i < n; i++) noise[i * n + i] -= 1;
    TYPED(row_products)(group, noise, n, by_pixel, length, n, 0);
    for (Index i = 0; i < n; i++)
        for (Index p = 0; p < length; p++) group[i * length + p] = mean[p] - group[i * length + p];
}

/* Where a match of reference k starts, as a distance from the first pixel of the reference's row. */
INLINE Index TYPED(match_place)(Patches patches, const Grid *image, Index top, Index k, real match) {
    const Index width = 2 * patches.reach + 1, number = match >= 0 && match < width * width ? (Index)match : 0;
    const Index row = top + number / width - patches.reach;
    const Index col = patch_start(patches, k, image->cols) + number % width - patches.reach;
    return (MIN(MAX(row, 0), image->rows - patches.side) - top) * image->cols +
           MIN(MAX(col, 0), image->cols - patches.side);
}

KERNEL(shrink_groups) {
    const Patches patches = patches_of(call);
    const Grid *strips = call->grid, *image = call->grid + 1;
    const Index across = call->grid[2].rows, n = call->grid[2].cols, side = patches.side, cols = image->cols;
    const Index length = image->planes * side * side;
    Vector *group = (Vector *)TYPED(scratch)((2 * n * length + 3 * n * n + length) * LANES);
    if (!group) return -1;
    Index place[MOST_MATCHES][LANES];
    for (Index row = first; row < last; row++) {
        const Index top = patch_start(patches, row, image->rows);
        for (Index channel = 0; channel < image->planes; channel++)
            memset(PLANE_ROW(0, channel, row * strips->rows), 0, (size_t)(strips->rows * cols) * sizeof(real));
        for (Index start = 0; start < across; start += LANES) {
            for (Index lane = 0; lane < LANES; lane++) {
                const Index k = MIN(start + lane, across - 1);
                for (Index i = 0; i < n; i++)
                    place[i][lane] = TYPED(match_place)(patches, image, top, k, ROW(2, row * across + k)[i]);
            }
#define EACH_PATCH_ROW(lanes)                                       \
    for (Index i = 0; i < n; i++)                                   \
        for (Index channel = 0; channel < image->planes; channel++) \
            for (Index lane = 0; lane < (lanes); lane++)            \
                for (Index y = 0; y < side; y++)
#define IN_GROUP ((real *)(group + i * length + (channel * side + y) * side) + lane)
            EACH_PATCH_ROW(LANES) {
                const real *from = PLANE_ROW(1, channel, top + y) + place[i][lane];
                for (Index x = 0; x < side; x++) IN_GROUP[x * LANES] = from[x];
            }
            TYPED(shrink_group)(group, group + n * length, n, length, NUMBER(3));
            EACH_PATCH_ROW(MIN(LANES, across - start)) {
                real *out = PLANE_ROW(0, channel, row * strips->rows + patches.reach + y) + place[i][lane];
                for (Index x = 0; x < side; x++) out[x] += IN_GROUP[x * LANES];
            }
#undef EACH_PATCH_ROW
#undef IN_GROUP
        }
    }
    free(group);
    return 0;
}

KERNEL(gather_strips) {
    const Patches patches = patches_of(call);
    const Grid *image = call->grid, *strips = call->grid + 1;
    for (Index line = first; line < last; line++) {
        const Index channel = line / image->rows, i = line % image->rows;
        real *out = ROW(0, line);
        memset(out, 0, (size_t)image->cols * sizeof(real));
        for (Index row = MAX(0, (i - strips->rows) / patches.stride); row < strips->depth; row++) {
            const Index within = i - patch_start(patches, row, image->rows) + patches.reach;
            if (within < 0) break;
            if (within >= strips->rows) continue;
            const real *strip = PLANE_ROW(1, channel, row * strips->rows + within);
            SIMD for (Index j = 0; j < image->cols; j++) out[j] += strip[j];
        }
    }
    return 0;
}
