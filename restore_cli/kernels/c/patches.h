/* Denoising by groups of like patches. The first three numbers of a call are the patches' side, stride and reach.
 * A unit is a row of references. A group is a matrix with a row for each patch, and stays in the nearest cache.
 */

/* Keeps the `count` least distances in order. Of equals the earlier stays ahead. */
INLINE void TYPED(rank_match)(real *least, real *matches, Index count, real distance, Index match) {
    Index at = count - 1;
    for (; at > 0 && distance < least[at - 1]; at--) least[at] = least[at - 1], matches[at] = matches[at - 1];
    least[at] = distance, matches[at] = (real)match;
}

/* For each column, the squared differences between a patch's rows and those at an offset. Then for each patch. */
static void TYPED(patch_distances)(real *out, real *columns, const Grid *image, Index top, Index down, Index across) {
    const Index cols = image->cols, from = MAX(0, -across), to = MIN(cols, cols - across);
    for (Index channel = 0; channel < image->planes; channel++) {
        const real *own = TYPED(row_of)(image, channel, top), *other = own + down * cols + across;
        SIMD for (Index j = from; j < to; j++) {
            real sum = channel ? columns[j] : 0;
            UNROLLED for (Index i = 0; i < PATCH_SIDE; i++) {
                const real difference = own[j + i * cols] - other[j + i * cols];
                sum += difference * difference;
            }
            columns[j] = sum;
        }
    }
    for (Index j = 0; j < MIN(from, cols); j++) out[j] = INFINITE;
    for (Index j = MAX(to - PATCH_SIDE + 1, 0); j < cols; j++) out[j] = INFINITE;
    SIMD for (Index j = from; j <= to - PATCH_SIDE; j++) {
        real sum = 0;
        UNROLLED for (Index k = 0; k < PATCH_SIDE; k++) sum += columns[j + k];
        out[j] = sum;
    }
}

KERNEL(match_patches) {
    const Patches patches = patches_of(call);
    const Grid *image = call->grid + 1;
    const Index across = call->grid->rows, count = GROUP_SIZE, width = 2 * patches.reach + 1;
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
            TYPED(patch_distances)(distances, columns, image, top, down, match % width - patches.reach);
            for (Index k = 0; k < across; k++) {
                const real distance = distances[patch_start(patches, k, image->cols)];
                if (distance < least[(k + 1) * count - 1])
                    TYPED(rank_match)(least + k * count, matches + k * count, count, distance, match);
            }
        }
    }
    release(columns);
    return 0;
}

/* out = a' b. Both have `inner` rows: a's of GROUP_SIZE values, and b's of whole vectors. */
static void TYPED(product)(real *out, const real *a, const real *b, Index inner, Index width) {
    enum { ROWS = VECTOR_BYTES == 64 ? 16 : 8 }; /* half the registers */
    for (Index i = 0; i < GROUP_SIZE; i += ROWS)
        for (Index j = 0; j < width; j += LANES) {
            Vector sum[ROWS];
            UNROLLED for (int q = 0; q < ROWS; q++) sum[q] = a[i + q] * AT(b + j);
            const real *factors = a + i, *other = b + j;
            for (Index k = 1; k < inner; k++) {
                factors += GROUP_SIZE, other += width;
                UNROLLED for (int q = 0; q < ROWS; q++) sum[q] += factors[q] * AT(other);
            }
            UNROLLED for (int q = 0; q < ROWS; q++) AT(out + (i + q) * width + j) = sum[q];
        }
}

/* The inverse of a positive definite matrix, in place, by Gauss and Jordan. */
static void TYPED(invert)(real *matrix, const real *identity) {
    enum { N = GROUP_SIZE };
    for (Index k = 0; k < N; k++) {
        real column[N];
        UNROLLED for (Index i = 0; i < N; i++) column[i] = matrix[i * N + k];
        for (Index j = 0; j < N; j += LANES) {
            const Vector unit = AT(identity + k * N + j), others = 1 - unit;
            const Vector pivot_row = (AT(matrix + k * N + j) * others + unit) * (1 / column[k]);
            UNROLLED for (Index i = 0; i < N; i++)
                AT(matrix + i * N + j) = AT(matrix + i * N + j) * others - column[i] * pivot_row;
            AT(matrix + k * N + j) = pivot_row;
        }
    }
}

/* Each patch has `length` pixels and is padded to `width`. `spare` has room for the group twice. */
static void TYPED(shrink_group)(real *group, real *spare, Index length, Index width, const real *identity,
                                real threshold) {
    enum { N = GROUP_SIZE };
    real *centred = spare, *by_pixel = centred + N * width;
    _Alignas(CACHE_LINE) real noise[N * N], square[N * N], cube[N * N];
    for (Index p = 0; p < width; p += LANES) {
        Vector mean = {0}, block[LANES];
        UNROLLED for (Index i = 0; i < N; i++) mean += AT(group + i * width + p) * (real)(1.0 / N);
        for (Index i = 0; i < N; i += LANES) {
            UNROLLED for (Index l = 0; l < LANES; l++)
                block[l] = AT(centred + (i + l) * width + p) = AT(group + (i + l) * width + p) - mean;
            TYPED(transpose)(block);
            UNROLLED for (Index l = 0; l < LANES; l++) AT(by_pixel + (p + l) * N + i) = block[l];
        }
    }
    TYPED(product)(noise, by_pixel, by_pixel, length, N);
    SIMD for (Index k = 0; k < N * N; k++) noise[k] = noise[k] * (1 / threshold) + identity[k];
    TYPED(invert)(noise, identity);
    for (int step = 0; step < 2; step++) {
        TYPED(product)(square, noise, noise, N, N);
        TYPED(product)(cube, square, noise, N, N);
        SIMD for (Index k = 0; k < N * N; k++) noise[k] = 3 * square[k] - 2 * cube[k];
    }
    TYPED(product)(by_pixel, noise, centred, N, width);
    SIMD for (Index k = 0; k < N * width; k++) group[k] -= by_pixel[k];
}

/* Where a match of reference k starts, as a distance from the first pixel of the reference's row. */
INLINE Index TYPED(match_place)(Patches patches, const Grid *image, Index top, Index k, real match) {
    const int width = 2 * (int)patches.reach + 1, number = match >= 0 && match < width * width ? (int)match : 0;
    const Index row = top + number / width - patches.reach;
    const Index col = patch_start(patches, k, image->cols) + number % width - patches.reach;
    return (MIN(MAX(row, 0), image->rows - PATCH_SIDE) - top) * image->cols + MIN(MAX(col, 0), image->cols - PATCH_SIDE);
}

/* A patch's row is six pixels: four and two. */
INLINE void TYPED(add_six)(real *out, const real *from) {
    typedef real Four __attribute__((vector_size(4 * sizeof(real)), aligned(sizeof(real)), may_alias));
    typedef real Two __attribute__((vector_size(2 * sizeof(real)), aligned(sizeof(real)), may_alias));
    *(Four *)out += *(const Four *)from, *(Two *)(out + 4) += *(const Two *)(from + 4);
}

KERNEL(shrink_groups) {
    const Patches patches = patches_of(call);
    const Grid *strips = call->grid, *image = call->grid + 1;
    const Index across = call->grid[2].rows, cols = image->cols, area = PATCH_SIDE * PATCH_SIDE;
    const Index length = image->planes * area, width = blocks_of(length, LANES) * LANES;
    real *group = TYPED(scratch)(GROUP_SIZE * (3 * width + GROUP_SIZE));
    if (!group) return -1;
    real *spare = group + GROUP_SIZE * width, *identity = spare + 2 * GROUP_SIZE * width;
    for (Index i = 0; i < GROUP_SIZE; i++) identity[i * GROUP_SIZE + i] = 1;
    for (Index row = first; row < last; row++) {
        const Index top = patch_start(patches, row, image->rows);
        for (Index channel = 0; channel < image->planes; channel++)
            memset(PLANE_ROW(0, channel, row * strips->rows), 0, (size_t)(strips->rows * cols) * sizeof(real));
        for (Index k = 0; k < across; k++) {
            Index place[GROUP_SIZE];
            for (Index i = 0; i < GROUP_SIZE; i++)
                place[i] = TYPED(match_place)(patches, image, top, k, ROW(2, row * across + k)[i]);
            for (Index channel = 0; channel < image->planes; channel++) {
                const real *from = PLANE_ROW(1, channel, top);
                for (Index i = 0; i < GROUP_SIZE; i++)
                    UNROLLED for (Index y = 0; y < PATCH_SIDE; y++)
                        memcpy(group + i * width + channel * area + y * PATCH_SIDE, from + place[i] + y * cols,
                               PATCH_SIDE * sizeof(real));
            }
            if (NUMBER(3) > 0) TYPED(shrink_group)(group, spare, length, width, identity, NUMBER(3));
            real *strip = ROW(0, row * strips->rows + patches.reach);
            for (Index i = 0, plane = lines_of(strips) * cols; i < GROUP_SIZE; i++)
                for (Index channel = 0; channel < image->planes; channel++)
                    UNROLLED for (Index y = 0; y < PATCH_SIDE; y++)
                        TYPED(add_six)(strip + channel * plane + place[i] + y * cols,
                                       group + i * width + channel * area + y * PATCH_SIDE);
        }
    }
    release(group);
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
