/* Denoising by groups of similar patches. The NumPy twins are in ../patches.py, which gives the layout of the matches
 * and the strips, and the rule of shrinkage.
 *
 * Each reference patch is matched with the GROUP_SIZE patches within its reach that differ least from it. A group is a
 * matrix with a row for each patch, and is small enough to stay in the first-level cache. Each row of references adds
 * its denoised groups to a strip of its own, so that no two threads write to one pixel.
 *
 * The references lie STRIDE pixels apart, and a match may lie up to REACH pixels from its reference along each axis. A
 * match is stored as the index of its offset, counted row by row. A "strip" covers the image rows that one row of
 * references and its matches can touch.
 *
 * typed.h includes this file, and explains its macros, such as KERNEL, TYPED, ROW and LANES. Each thread runs a KERNEL
 * on the units of work from `first` up to `last`. A "line" is one row of pixels.
 */

/* Insert a match into a list of the `count` least distances, which is kept in order, and drop the last. Of equal
 * distances, the earlier stays ahead.
 */
INLINE void TYPED(rank_match)(real *least, real *matches, Index count, real distance, Index match) {
    Index at = count - 1;
    for (; at > 0 && distance < least[at - 1]; at--) {
        least[at] = least[at - 1];
        matches[at] = matches[at - 1];
    }
    least[at] = distance;
    matches[at] = (real)match;
}

/* Set out[j] to the squared distance between the patch at (top, j) and the patch at the offset (down, across) from it,
 * or to infinity if either leaves the image. The squares are summed down into `columns` first, and then across.
 */
static void TYPED(patch_distances)(real *out, real *columns, const Grid *image, Index top, Index down, Index across) {
    const Index cols = image->cols;
    const Index from = MAX(0, -across);
    const Index to = MIN(cols, cols - across);
    for (Index channel = 0; channel < image->planes; channel++) {
        const real *own = TYPED(row_of)(image, channel, top);
        const real *other = own + down * cols + across;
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

/* Find the matches of each reference, with the reference itself first. A unit is a row of references.
 *
 * Arrays: MATCHES, IMAGE. Numbers: SIDE, STRIDE, REACH.
 */
KERNEL(match_patches) {
    MATCH_ARGUMENTS;
    const Patches patches = patches_of(call);
    const Grid *image = ARRAY(IMAGE);
    const Index references = ARRAY(MATCHES)->rows;
    const Index count = GROUP_SIZE;
    const Index search_side = 2 * patches.reach + 1;
    const Index itself = search_side * search_side / 2;
    real *columns = TYPED(scratch)(2 * image->cols + references * count);
    if (!columns) return -1;
    real *distances = columns + image->cols;
    real *least = distances + image->cols;
    for (Index row = first; row < last; row++) {
        const Index top = patch_start(patches, row, image->rows);
        real *matches = ROW(MATCHES, row * references);
        /* A distance of -1 keeps each reference at the head of its own list. */
        for (Index k = 0; k < references * count; k++) {
            least[k] = k % count ? INFINITE : -1;
            matches[k] = (real)itself;
        }
        for (Index match = 0; match < search_side * search_side; match++) {
            const Index down = match / search_side - patches.reach;
            if (match == itself || top + down < 0 || top + down + patches.side > image->rows) {
                continue;
            }
            TYPED(patch_distances)(distances, columns, image, top, down, match % search_side - patches.reach);
            for (Index k = 0; k < references; k++) {
                const real distance = distances[patch_start(patches, k, image->cols)];
                if (distance < least[(k + 1) * count - 1]) {
                    TYPED(rank_match)(least + k * count, matches + k * count, count, distance, match);
                }
            }
        }
    }
    release(columns);
    return 0;
}

/* Set out = a'b. Both matrices have `inner` rows. A row of a has GROUP_SIZE values, and a row of b or of `out` has
 * `width`, which is a whole number of vectors.
 */
static void TYPED(product)(real *out, const real *a, const real *b, Index inner, Index width) {
    enum { ROWS = VECTOR_BYTES == 64 ? 16 : 8 }; /* half the registers */
    for (Index i = 0; i < GROUP_SIZE; i += ROWS) {
        for (Index j = 0; j < width; j += LANES) {
            Vector sum[ROWS];
            UNROLLED for (int q = 0; q < ROWS; q++) sum[q] = a[i + q] * VECTOR_AT(b + j);
            const real *factors = a + i;
            const real *other = b + j;
            for (Index k = 1; k < inner; k++) {
                factors += GROUP_SIZE;
                other += width;
                UNROLLED for (int q = 0; q < ROWS; q++) sum[q] += factors[q] * VECTOR_AT(other);
            }
            UNROLLED for (int q = 0; q < ROWS; q++) VECTOR_AT(out + (i + q) * width + j) = sum[q];
        }
    }
}

/* Invert a positive definite matrix of side GROUP_SIZE in place, by Gauss-Jordan elimination without pivoting. */
static void TYPED(invert)(real *matrix, const real *identity) {
    enum { N = GROUP_SIZE };
    for (Index k = 0; k < N; k++) {
        real column[N];
        UNROLLED for (Index i = 0; i < N; i++) column[i] = matrix[i * N + k];
        for (Index j = 0; j < N; j += LANES) {
            /* `unit` is 1 in the pivot's column and `off_pivot` is 0 there, so that column becomes the inverse's. */
            const Vector unit = VECTOR_AT(identity + k * N + j);
            const Vector off_pivot = 1 - unit;
            const Vector pivot_row = (VECTOR_AT(matrix + k * N + j) * off_pivot + unit) * (1 / column[k]);
            UNROLLED for (Index i = 0; i < N; i++) {
                VECTOR_AT(matrix + i * N + j) = VECTOR_AT(matrix + i * N + j) * off_pivot - column[i] * pivot_row;
            }
            VECTOR_AT(matrix + k * N + j) = pivot_row;
        }
    }
}

/* Denoise one group in place. Each patch has `length` pixels, and is padded to `width`. `spare` is scratch memory of
 * twice the group's size.
 */
static void TYPED(shrink_group)(real *group, real *spare, Index length, Index width, const real *identity,
                                real threshold) {
    enum { N = GROUP_SIZE };
    enum { SHARPENING_STEPS = 2 }; /* as in ../patches.py */
    real *centred = spare;
    real *by_pixel = centred + N * width;
    _Alignas(CACHE_LINE) real noise[N * N], square[N * N], cube[N * N];
    /* Subtract the mean patch. `by_pixel` receives the transpose of the centred group. */
    for (Index p = 0; p < width; p += LANES) {
        Vector mean = {0};
        Vector block[LANES];
        UNROLLED for (Index i = 0; i < N; i++) mean += VECTOR_AT(group + i * width + p) * (real)(1.0 / N);
        for (Index i = 0; i < N; i += LANES) {
            UNROLLED for (Index lane = 0; lane < LANES; lane++) {
                block[lane] = VECTOR_AT(group + (i + lane) * width + p) - mean;
                VECTOR_AT(centred + (i + lane) * width + p) = block[lane];
            }
            TYPED(transpose)(block);
            UNROLLED for (Index lane = 0; lane < LANES; lane++) VECTOR_AT(by_pixel + (p + lane) * N + i) = block[lane];
        }
    }
    /* With the Gram matrix M, R = (M / threshold + I)^-1 has eigenvalues near 1 for noise and near 0 for
     * structure. Each step R = 3 R^2 - 2 R^3 brings R nearer to the projection on the noise. */
    TYPED(product)(noise, by_pixel, by_pixel, length, N);
    SIMD for (Index k = 0; k < N * N; k++) noise[k] = noise[k] * (1 / threshold) + identity[k];
    TYPED(invert)(noise, identity);
    for (int step = 0; step < SHARPENING_STEPS; step++) {
        TYPED(product)(square, noise, noise, N, N);
        TYPED(product)(cube, square, noise, N, N);
        SIMD for (Index k = 0; k < N * N; k++) noise[k] = 3 * square[k] - 2 * cube[k];
    }
    /* Subtract the noise, R times the centred group, for which `by_pixel` is reused. */
    TYPED(product)(by_pixel, noise, centred, N, width);
    SIMD for (Index k = 0; k < N * width; k++) group[k] -= by_pixel[k];
}

/* Return where a match of reference k starts, in pixels from the start of the image's row `top`. The place is clamped
 * to the image, so that no value of `match` can lead outside it.
 */
INLINE Index TYPED(match_place)(Patches patches, const Grid *image, Index top, Index k, real match) {
    const int search_side = 2 * (int)patches.reach + 1;
    const int number = match >= 0 && match < search_side * search_side ? (int)match : 0;
    const Index row = top + number / search_side - patches.reach;
    const Index col = patch_start(patches, k, image->cols) + number % search_side - patches.reach;
    const Index inside_row = MIN(MAX(row, 0), image->rows - PATCH_SIDE);
    const Index inside_col = MIN(MAX(col, 0), image->cols - PATCH_SIDE);
    return (inside_row - top) * image->cols + inside_col;
}

/* Add one row of a patch to `out`. Its six pixels go as a vector of four and a vector of two. */
INLINE void TYPED(add_patch_row)(real *out, const real *from) {
    typedef real Four __attribute__((vector_size(4 * sizeof(real)), aligned(sizeof(real)), may_alias));
    typedef real Two __attribute__((vector_size(2 * sizeof(real)), aligned(sizeof(real)), may_alias));
    *(Four *)out += *(const Four *)from;
    *(Two *)(out + 4) += *(const Two *)(from + 4);
}

/* Gather each group, denoise it, and add its patches to the strip of its row of references. A threshold of zero leaves
 * the patches unchanged. A unit is a row of references.
 *
 * Arrays: STRIPS, IMAGE, MATCHES. Numbers: SIDE, STRIDE, REACH, THRESHOLD.
 */
KERNEL(shrink_groups) {
    SHRINK_ARGUMENTS;
    const Patches patches = patches_of(call);
    const Grid *strips = ARRAY(STRIPS);
    const Grid *image = ARRAY(IMAGE);
    const Index references = ARRAY(MATCHES)->rows;
    const Index cols = image->cols;
    const Index area = PATCH_SIDE * PATCH_SIDE;
    const Index length = image->planes * area;
    const Index width = blocks_of(length, LANES) * LANES;
    /* One block holds the group, twice as much to spare, and an identity matrix. */
    real *group = TYPED(scratch)(GROUP_SIZE * (3 * width + GROUP_SIZE));
    if (!group) return -1;
    real *spare = group + GROUP_SIZE * width;
    real *identity = spare + 2 * GROUP_SIZE * width;
    for (Index i = 0; i < GROUP_SIZE; i++) identity[i * GROUP_SIZE + i] = 1;
    for (Index row = first; row < last; row++) {
        const Index top = patch_start(patches, row, image->rows);
        for (Index channel = 0; channel < image->planes; channel++) {
            memset(PLANE_ROW(STRIPS, channel, row * strips->rows), 0, (size_t)(strips->rows * cols) * sizeof(real));
        }
        for (Index k = 0; k < references; k++) {
            /* Copy the reference's matches into the rows of the group. */
            Index place[GROUP_SIZE];
            for (Index i = 0; i < GROUP_SIZE; i++) {
                place[i] = TYPED(match_place)(patches, image, top, k, ROW(MATCHES, row * references + k)[i]);
            }
            for (Index channel = 0; channel < image->planes; channel++) {
                const real *from = PLANE_ROW(IMAGE, channel, top);
                for (Index i = 0; i < GROUP_SIZE; i++) {
                    UNROLLED for (Index y = 0; y < PATCH_SIDE; y++) {
                        memcpy(group + i * width + channel * area + y * PATCH_SIDE, from + place[i] + y * cols,
                               PATCH_SIDE * sizeof(real));
                    }
                }
            }
            if (NUMBER(THRESHOLD) > 0) {
                TYPED(shrink_group)(group, spare, length, width, identity, NUMBER(THRESHOLD));
            }
            /* Add the patches to the strip, in which the references' own top row is row `reach`. */
            real *strip = ROW(STRIPS, row * strips->rows + patches.reach);
            for (Index i = 0, plane = lines_of(strips) * cols; i < GROUP_SIZE; i++) {
                for (Index channel = 0; channel < image->planes; channel++) {
                    UNROLLED for (Index y = 0; y < PATCH_SIDE; y++) {
                        TYPED(add_patch_row)(strip + channel * plane + place[i] + y * cols,
                                             group + i * width + channel * area + y * PATCH_SIDE);
                    }
                }
            }
        }
    }
    release(group);
    return 0;
}

/* Set each pixel of the image to the sum of the strips that cover it. A unit is a line of one channel.
 *
 * Arrays: IMAGE, STRIPS. Numbers: SIDE, STRIDE, REACH.
 */
KERNEL(gather_strips) {
    GATHER_ARGUMENTS;
    const Patches patches = patches_of(call);
    const Grid *image = ARRAY(IMAGE);
    const Grid *strips = ARRAY(STRIPS);
    for (Index line = first; line < last; line++) {
        const Index channel = line / image->rows;
        const Index i = line % image->rows;
        real *out = ROW(IMAGE, line);
        memset(out, 0, (size_t)image->cols * sizeof(real));
        for (Index row = MAX(0, (i - strips->rows) / patches.stride); row < strips->depth; row++) {
            const Index strip_row = i - patch_start(patches, row, image->rows) + patches.reach;
            if (strip_row < 0) break;
            if (strip_row >= strips->rows) continue;
            const real *strip = PLANE_ROW(STRIPS, channel, row * strips->rows + strip_row);
            SIMD for (Index j = 0; j < image->cols; j++) out[j] += strip[j];
        }
    }
    return 0;
}
