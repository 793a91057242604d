/* Denoising by groups of similar patches. The NumPy versions are in ../patches.py, which gives the layout of the
 * matches and the strips, and explains the shrinkage.
 *
 * Each reference patch is matched with the GROUP_SIZE patches within its reach that differ least from it. Those patches
 * are a "group", which is stored as a matrix with a row for each patch, and is small enough to stay in the first-level
 * cache.
 *
 * The references lie STRIDE pixels apart, and a match may lie up to REACH pixels from its reference along each axis. A
 * match is stored as the index of its offset, counted row by row: (down + REACH) * (2 REACH + 1) + (across + REACH).
 *
 * A "strip" is a buffer that covers the image rows that one row of references and its matches can touch. Each row of
 * references adds its denoised groups to its own strip, so that no two threads write to one pixel.
 *
 * A KERNEL is a function that Python calls. Each thread runs it on the units of work first <= unit < end. A "line" is
 * one row of pixels, and ROW(NAME, i) is line i of the argument NAME, or NULL if that argument was None. A macro named
 * *_ARGUMENTS declares the argument names that are listed above its kernel. `real` is float or double, and TYPED(name)
 * appends that type to a name. A `Vector` holds LANES reals. typed.h includes this file, and explains the other macros.
 */

/* Insert a match into the list of the `count` best, and drop the worst. `least` holds their distances in ascending
 * order, and `matches` their indices. In a tie, the match found earlier stays ahead.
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
 * or to infinity if either leaves the image. The squares are summed down into `column_sums` first, and then across.
 */
static void TYPED(patch_distances)(real *out, real *column_sums, const Grid *image, Index top, Index down,
                                   Index across) {
    const Index cols = image->cols;
    const Index from = MAX(0, -across);
    const Index to = MIN(cols, cols - across);
    for (Index channel = 0; channel < image->planes; channel++) {
        const real *own = TYPED(row_of)(image, channel, top);
        const real *other = own + down * cols + across;
        SIMD for (Index j = from; j < to; j++) {
            real sum = channel ? column_sums[j] : 0;
            UNROLLED for (Index i = 0; i < PATCH_SIDE; i++) {
                const real difference = own[j + i * cols] - other[j + i * cols];
                sum += difference * difference;
            }
            column_sums[j] = sum;
        }
    }
    for (Index j = 0; j < MIN(from, cols); j++) out[j] = INFINITE;
    for (Index j = MAX(to - PATCH_SIDE + 1, 0); j < cols; j++) out[j] = INFINITE;
    SIMD for (Index j = from; j <= to - PATCH_SIDE; j++) {
        real sum = 0;
        UNROLLED for (Index k = 0; k < PATCH_SIDE; k++) sum += column_sums[j + k];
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
    const Index itself = search_side * search_side / 2; /* the index of the offset (0, 0) */
    real *column_sums = TYPED(scratch)(2 * image->cols + references * count);
    if (!column_sums) return -1;
    real *distances = column_sums + image->cols;
    real *least = distances + image->cols;
    for (Index row = first; row < end; row++) {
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
            TYPED(patch_distances)(distances, column_sums, image, top, down, match % search_side - patches.reach);
            for (Index k = 0; k < references; k++) {
                const real distance = distances[patch_start(patches, k, image->cols)];
                if (distance < least[(k + 1) * count - 1]) {
                    TYPED(rank_match)(least + k * count, matches + k * count, count, distance, match);
                }
            }
        }
    }
    release(column_sums);
    return 0;
}

/* Set out = transpose(a) b. Both a and b have `inner` rows. A row of a has GROUP_SIZE values, and a row of b or of
 * `out` has `width`, which is a whole number of vectors.
 */
static void TYPED(transposed_product)(real *out, const real *a, const real *b, Index inner, Index width) {
    enum { ROWS = VECTOR_BYTES == 64 ? 16 : 8 }; /* rows summed at once, in half of the vector registers */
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
            /* Column k is replaced by column k of the identity before the row operations, which then build the inverse
             * in its place. `unit` is 1 only in column k, and `off_pivot` is 0 only there. */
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
    /* `noise` holds R = (M / threshold + I)^-1, where M is the Gram matrix of the centred patches. R has eigenvalues
     * near 1 for noise and near 0 for structure. Each step R = 3 R^2 - 2 R^3 brings R nearer to the projection on the
     * noise. R is symmetric, so the transposes in its products have no effect. */
    TYPED(transposed_product)(noise, by_pixel, by_pixel, length, N);
    SIMD for (Index k = 0; k < N * N; k++) noise[k] = noise[k] * (1 / threshold) + identity[k];
    TYPED(invert)(noise, identity);
    for (int step = 0; step < SHARPENING_STEPS; step++) {
        TYPED(transposed_product)(square, noise, noise, N, N);
        TYPED(transposed_product)(cube, square, noise, N, N);
        SIMD for (Index k = 0; k < N * N; k++) noise[k] = 3 * square[k] - 2 * cube[k];
    }
    /* Subtract the noise, which is R times the centred group. `by_pixel` is reused to hold that product. */
    TYPED(transposed_product)(by_pixel, noise, centred, N, width);
    SIMD for (Index k = 0; k < N * width; k++) group[k] -= by_pixel[k];
}

/* Return where a match of reference k starts, in pixels from the start of the image's row `top`. The position is
 * clamped, so that even an invalid `match` gives a patch inside the image.
 */
INLINE Index TYPED(match_offset)(Patches patches, const Grid *image, Index top, Index k, real match) {
    const int search_side = 2 * (int)patches.reach + 1;
    const int index = match >= 0 && match < search_side * search_side ? (int)match : 0;
    const Index row = top + index / search_side - patches.reach;
    const Index col = patch_start(patches, k, image->cols) + index % search_side - patches.reach;
    const Index inside_row = MIN(MAX(row, 0), image->rows - PATCH_SIDE);
    const Index inside_col = MIN(MAX(col, 0), image->cols - PATCH_SIDE);
    return (inside_row - top) * image->cols + inside_col;
}

/* Add one row of a patch to `out`. The PATCH_SIDE = 6 pixels are added as a vector of four and a vector of two. */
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
    /* One allocation holds the group, scratch memory of twice that size, and an identity matrix. */
    real *group = TYPED(scratch)(GROUP_SIZE * (3 * width + GROUP_SIZE));
    if (!group) return -1;
    real *spare = group + GROUP_SIZE * width;
    real *identity = spare + 2 * GROUP_SIZE * width;
    for (Index i = 0; i < GROUP_SIZE; i++) identity[i * GROUP_SIZE + i] = 1;
    for (Index row = first; row < end; row++) {
        const Index top = patch_start(patches, row, image->rows);
        for (Index channel = 0; channel < image->planes; channel++) {
            memset(PLANE_ROW(STRIPS, channel, row * strips->rows), 0, (size_t)(strips->rows * cols) * sizeof(real));
        }
        for (Index k = 0; k < references; k++) {
            /* Copy the reference's matches into the rows of the group. */
            Index offset[GROUP_SIZE];
            for (Index i = 0; i < GROUP_SIZE; i++) {
                offset[i] = TYPED(match_offset)(patches, image, top, k, ROW(MATCHES, row * references + k)[i]);
            }
            for (Index channel = 0; channel < image->planes; channel++) {
                const real *from = PLANE_ROW(IMAGE, channel, top);
                for (Index i = 0; i < GROUP_SIZE; i++) {
                    UNROLLED for (Index y = 0; y < PATCH_SIDE; y++) {
                        memcpy(group + i * width + channel * area + y * PATCH_SIDE, from + offset[i] + y * cols,
                               PATCH_SIDE * sizeof(real));
                    }
                }
            }
            if (NUMBER(THRESHOLD) > 0) {
                TYPED(shrink_group)(group, spare, length, width, identity, NUMBER(THRESHOLD));
            }
            /* Add the patches to the strip, whose row `reach` corresponds to the image's row `top`. */
            real *strip = ROW(STRIPS, row * strips->rows + patches.reach);
            for (Index i = 0, plane = lines_of(strips) * cols; i < GROUP_SIZE; i++) {
                for (Index channel = 0; channel < image->planes; channel++) {
                    UNROLLED for (Index y = 0; y < PATCH_SIDE; y++) {
                        TYPED(add_patch_row)(strip + channel * plane + offset[i] + y * cols,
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
    for (Index line = first; line < end; line++) {
        const Index channel = line / image->rows;
        const Index i = line % image->rows;
        real *out = ROW(IMAGE, line);
        memset(out, 0, (size_t)image->cols * sizeof(real));
        /* `row` counts the rows of references. Strips before the starting value end above image row i. */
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
