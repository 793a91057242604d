/* Circular convolution by Fourier transforms, one axis at a time, with neighbouring columns or lines in the lanes.
 *
 * Each pass gathers a strip into scratch memory in digit-reversed order, transforms it there by decimation in time
 * (Cooley and Tukey), and puts it back. So padding and cropping cost no copy, and the last axis is transformed,
 * multiplied and transformed back in the cache. Swapping the real and imaginary parts turns the transform into its
 * inverse. A spectrum has a plane of real parts and one of imaginary parts.
 */

typedef struct {
    Vector re, im;
} TYPED(Complex);
#define Complex TYPED(Complex)

typedef struct {
    Index length, stages, radix[64], *place; /* where each input goes */
    const real *cosine, *sine;
    Complex *strip; /* room for four transforms */
} TYPED(Plan);
#define Plan TYPED(Plan)

static int TYPED(open_plan)(Plan *plan, const Grid *roots) {
    const Index n = roots->cols;
    *plan = (Plan){.length = n, .cosine = roots->data, .sine = (const real *)roots->data + n};
    for (Index radix = VECTOR_BYTES == 64 ? 9 : 5, rest = n; radix > 1; radix--)
        for (; rest % radix == 0; rest /= radix) plan->radix[plan->stages++] = radix;
    plan->strip = allocate((size_t)n * (4 * sizeof(Complex) + sizeof(Index)));
    if (!plan->strip) return 0;
    Index *place = plan->place = (Index *)(plan->strip + 4 * n);
    place[0] = 0;
    for (Index stage = 0, span = 1; stage < plan->stages; span *= plan->radix[stage++])
        for (Index i = span - 1, radix = plan->radix[stage]; i >= 0; i--)
            for (Index q = radix - 1; q >= 0; q--) place[i * radix + q] = q * span + place[i];
    return 1;
}

#define PLUS(a, b) ((Complex){(a).re + (b).re, (a).im + (b).im})
#define MINUS(a, b) ((Complex){(a).re - (b).re, (a).im - (b).im})
#define PLUS_I(a, b) ((Complex){(a).re - (b).im, (a).im + (b).re})
#define MINUS_I(a, b) ((Complex){(a).re + (b).im, (a).im - (b).re})
#define SCALED(a, by) ((Complex){(a).re * (by), (a).im * (by)})
#define TIMES(a, c, s) ((Complex){(a).re * (c) - (a).im * (s), (a).re * (s) + (a).im * (c)})
#define SWAPPED(a) ((Complex){(a).im, (a).re})

/* The transform of `radix` points, into places that lie `span` apart. */
INLINE void TYPED(butterfly)(const int radix, Complex *out, Index span, const Complex *v) {
    if (radix == 2) {
        out[0] = PLUS(v[0], v[1]), out[span] = MINUS(v[0], v[1]);
    } else if (radix == 3) {
        const Complex sum = PLUS(v[1], v[2]), mean = MINUS(v[0], SCALED(sum, (real)0.5));
        const Complex turn = SCALED(MINUS(v[1], v[2]), (real)0.8660254037844386);
        out[0] = PLUS(v[0], sum), out[span] = MINUS_I(mean, turn), out[2 * span] = PLUS_I(mean, turn);
    } else if (radix == 4) {
        const Complex a = PLUS(v[0], v[2]), b = MINUS(v[0], v[2]), c = PLUS(v[1], v[3]), d = MINUS(v[1], v[3]);
        out[0] = PLUS(a, c), out[span] = MINUS_I(b, d), out[2 * span] = MINUS(a, c), out[3 * span] = PLUS_I(b, d);
    } else {
        const real c1 = (real)0.30901699437494745, c2 = (real)-0.8090169943749475;
        const real s1 = (real)0.9510565162951535, s2 = (real)0.5877852522924731;
        const Complex a = PLUS(v[1], v[4]), b = PLUS(v[2], v[3]), c = MINUS(v[1], v[4]), d = MINUS(v[2], v[3]);
        const Complex near = PLUS(PLUS(v[0], SCALED(a, c1)), SCALED(b, c2));
        const Complex far = PLUS(PLUS(v[0], SCALED(a, c2)), SCALED(b, c1));
        const Complex near_turn = PLUS(SCALED(c, s1), SCALED(d, s2)), far_turn = MINUS(SCALED(c, s2), SCALED(d, s1));
        out[0] = PLUS(v[0], PLUS(a, b));
        out[span] = MINUS_I(near, near_turn), out[4 * span] = PLUS_I(near, near_turn);
        out[2 * span] = MINUS_I(far, far_turn), out[3 * span] = PLUS_I(far, far_turn);
    }
}

/* Joins transforms of length `span`, inner * outer at a time. Two factors in one pass spare a trip to the cache. */
INLINE void TYPED(join)(const int inner, const int outer, const Plan *plan, Complex *strip, Index span) {
    const Index radix = inner * outer, turn = plan->length / radix, step = turn / span;
    const real *cosine = plan->cosine, *sine = plan->sine;
    for (Complex *block = strip, *end = strip + plan->length; block < end; block += span * radix)
        for (Index j = 0; j < span; j++) {
            Complex v[5], part[9];
            UNROLLED for (int b = 0; b < outer; b++) {
                UNROLLED for (int a = 0, q = b; a < inner; a++, q += outer) {
                    const Complex in = {block[j + q * span].re, block[j + q * span].im};
                    v[a] = q && span > 1 ? TIMES(in, cosine[q * j * step], sine[q * j * step]) : in;
                }
                TYPED(butterfly)(inner, outer > 1 ? part + b * inner : block + j, outer > 1 ? 1 : span, v);
            }
            UNROLLED for (int a = 0; a < inner * (outer > 1); a++) {
                UNROLLED for (int b = 0, k = a; b < outer; b++, k += inner)
                    v[b] = a && b ? TIMES(part[k], cosine[a * b * turn], sine[a * b * turn]) : part[k];
                TYPED(butterfly)(outer, block + j + a * span, inner * span, v);
            }
        }
}

#ifndef __clang__ /* GCC would give each address a counter of its own, and run out of registers */
__attribute__((optimize("no-ivopts")))
#endif
static void TYPED(transform)(const Plan *plan, Complex *strip) {
#define JOIN(inner, outer) (span == 1 ? TYPED(join)(inner, outer, plan, strip, 1) : TYPED(join)(inner, outer, plan, strip, span))
    for (Index stage = 0, span = 1; stage < plan->stages; span *= plan->radix[stage++]) {
        const Index radix = plan->radix[stage];
        if (radix == 9) JOIN(3, 3);
        else if (radix == 8) JOIN(4, 2);
        else if (radix == 6) JOIN(3, 2);
        else if (radix == 5) JOIN(5, 1);
        else if (radix == 4) JOIN(4, 1);
        else if (radix == 3) JOIN(3, 1);
        else JOIN(2, 1);
    }
#undef JOIN
}

#define AT(pointer) (*(Vector *)(pointer))

/* A strip's rows lie too far apart for the processor to foresee, so each is asked for some rows early. */
INLINE void TYPED(fetch_ahead)(const real *pair, Index stride) {
    const real *later = pair + 12 * stride;
    __builtin_prefetch(later), __builtin_prefetch(later + LANES), __builtin_prefetch(later + 2 * LANES - 1);
}

/* Up to two vectors of neighbouring pixels, as the two parts of one complex vector. */
INLINE Complex TYPED(load_pair)(const real *from, Index count) {
    if (count >= 2 * LANES) return (Complex){AT(from), AT(from + LANES)};
    Complex pair = {{0}, {0}};
    if (count > 0) memcpy(&pair, from, (size_t)count * sizeof(real));
    return pair;
}

/* Two real columns go through one complex transform, and are told apart by their symmetry. */
KERNEL(fourier_down) {
    const Grid *spectrum = call->grid, *image = call->grid + 1;
    const Index blocks = blocks_of(image->cols, COLUMN_BLOCK), plane = lines_of(spectrum) * spectrum->cols;
    Plan plan;
    if (!TYPED(open_plan)(&plan, call->grid + 2)) return -1;
    Complex *strip = plan.strip;
    for (Index unit = first * COLUMN_BLOCK; unit < last * COLUMN_BLOCK; unit += 2 * LANES) {
        const Index z = unit / (blocks * COLUMN_BLOCK), j = unit % (blocks * COLUMN_BLOCK);
        const real *from = ROW(1, z * image->rows);
        for (Index y = 0; y < plan.length; y++) {
            TYPED(fetch_ahead)(from + y * image->cols + j, image->cols);
            strip[plan.place[y]] = y < image->rows && j < image->cols
                                       ? TYPED(load_pair)(from + y * image->cols + j, image->cols - j)
                                       : (Complex){{0}, {0}};
        }
        TYPED(transform)(&plan, strip);
        real *out = ROW(0, z * spectrum->rows) + j;
        for (Index k = 0; k < spectrum->rows; k++, out += spectrum->cols) {
            TYPED(fetch_ahead)(out, spectrum->cols), TYPED(fetch_ahead)(out + plane, spectrum->cols);
            const Complex a = SCALED(strip[k], (real)0.5), b = SCALED(strip[k ? plan.length - k : 0], (real)0.5);
            AT(out) = a.re + b.re, AT(out + plane) = a.im - b.im;
            AT(out + LANES) = a.im + b.im, AT(out + plane + LANES) = b.re - a.re;
        }
    }
    release(plan.strip);
    return 0;
}

KERNEL(fourier_up) {
    const Grid *image = call->grid, *spectrum = call->grid + 1;
    const Index blocks = blocks_of(image->cols, COLUMN_BLOCK), plane = lines_of(spectrum) * spectrum->cols;
    const real scale = NUMBER(0);
    Plan plan;
    if (!TYPED(open_plan)(&plan, call->grid + 3)) return -1;
    Complex *strip = plan.strip;
    for (Index unit = first * COLUMN_BLOCK; unit < last * COLUMN_BLOCK; unit += 2 * LANES) {
        const Index z = unit / (blocks * COLUMN_BLOCK), j = unit % (blocks * COLUMN_BLOCK), count = image->cols - j;
        if (count <= 0) continue;
        const real *from = ROW(1, z * spectrum->rows) + j;
        for (Index k = 0; k < spectrum->rows; k++, from += spectrum->cols) {
            TYPED(fetch_ahead)(from, spectrum->cols), TYPED(fetch_ahead)(from + plane, spectrum->cols);
            const Complex a = {AT(from), AT(from + plane)}, b = {AT(from + LANES), AT(from + plane + LANES)};
            if (k == 0 || 2 * k == plan.length) {
                strip[plan.place[k]] = (Complex){b.re, a.re};
                continue;
            }
            strip[plan.place[k]] = (Complex){a.im + b.re, a.re - b.im};
            strip[plan.place[plan.length - k]] = (Complex){b.re - a.im, a.re + b.im};
        }
        TYPED(transform)(&plan, strip);
        real *out = ROW(0, z * image->rows) + j;
        const real *weights = ROW(2, z * image->rows);
        for (Index y = 0; y < image->rows; y++, out += image->cols) {
            TYPED(fetch_ahead)(out, image->cols);
            Complex pair = SCALED(SWAPPED(strip[y]), scale);
            if (weights) {
                const Complex by = TYPED(load_pair)(weights + y * image->cols + j, count);
                pair.re *= by.re, pair.im *= by.im;
            }
            if (count >= 2 * LANES) AT(out) = pair.re, AT(out + LANES) = pair.im;
            else strip[y] = pair, memcpy(out, strip + y, (size_t)count * sizeof(real));
        }
    }
    release(plan.strip);
    return 0;
}

/* A whole row of every slice is read at once, since slices lie far apart in memory. */
KERNEL(fourier_deep) {
    const Grid *spectrum = call->grid;
    const Index n = spectrum->depth, inverse = call->number[2] != 0, slice = spectrum->rows * spectrum->cols;
    const Index read = inverse ? n : (Index)call->number[0], written = inverse ? (Index)call->number[0] : n;
    const Index vectors = blocks_of((Index)call->number[1], COLUMN_BLOCK) * COLUMN_BLOCK / LANES;
    Plan plan;
    if (!TYPED(open_plan)(&plan, call->grid + 1)) return -1;
    Complex *strips = (Complex *)TYPED(scratch)(vectors * (n + 1) * 2 * LANES);
    for (Index k = first; strips && k < last; k++) {
        real *re = PLANE_ROW(0, inverse, k), *im = PLANE_ROW(0, !inverse, k);
        for (Index z = 0; z < n; z++)
            for (Index v = 0, at = z * slice; v < vectors; v++, at += LANES) {
                __builtin_prefetch(re + at + 2 * slice), __builtin_prefetch(im + at + 2 * slice);
                strips[v * (n + 1) + plan.place[z]] = z < read ? (Complex){AT(re + at), AT(im + at)} : (Complex){{0}, {0}};
            }
        for (Index v = 0; v < vectors; v++) TYPED(transform)(&plan, strips + v * (n + 1));
        for (Index z = 0; z < written; z++)
            for (Index v = 0, at = z * slice; v < vectors; v++, at += LANES)
                AT(re + at) = strips[v * (n + 1) + z].re, AT(im + at) = strips[v * (n + 1) + z].im;
    }
    const int status = strips ? 0 : -1;
    release(plan.strip), release(strips);
    return status;
}

/* Transposes a square of vectors by swapping its off-diagonal blocks of each size. */
INLINE void TYPED(transpose)(Vector *square) {
    UNROLLED for (int half = LANES / 2; half > 0; half /= 2)
        UNROLLED for (int i = 0; i < LANES; i++) {
            if (i & half) continue;
            const Vector a = square[i], b = square[i + half];
#ifdef __clang__ /* which finds the shuffles itself, and has none with a variable mask */
            UNROLLED for (int lane = 0; lane < LANES; lane++) {
                square[i][lane] = lane & half ? b[lane ^ half] : a[lane];
                square[i + half][lane] = lane & half ? b[lane] : a[lane ^ half];
            }
#else
            Bits mask __attribute__((vector_size(VECTOR_BYTES))) = {0};
            UNROLLED for (int lane = 0; lane < LANES; lane++) mask[lane] = lane & half ? LANES + lane - half : lane;
            square[i] = __builtin_shuffle(a, b, mask), square[i + half] = __builtin_shuffle(a, b, mask + half);
#endif
        }
}

/* The transforms of LANES lines from line i on, of which the columns from `width` on count as zero. */
static void TYPED(transform_lines)(const Plan *plan, Complex *strip, const Grid *spectrum, Index i, Index width) {
    const Index lines = lines_of(spectrum) - i, read = MIN(blocks_of(width, COLUMN_BLOCK) * COLUMN_BLOCK, plan->length);
    for (int part = 0; part < 2; part++) {
        const real *from = TYPED(row_of)(spectrum, part, i);
        for (Index j = 0; j < read; j += LANES) {
            Vector square[LANES];
            UNROLLED for (Index l = 0; l < LANES; l++) square[l] = AT(from + MIN(l, lines - 1) * spectrum->cols + j);
            TYPED(transpose)(square);
            UNROLLED for (Index l = 0; l < LANES; l++)
                if (j + l < read) ((Vector *)(strip + plan->place[j + l]))[part] = square[l];
        }
    }
    for (Index j = read; j < plan->length; j++) strip[plan->place[j]] = (Complex){{0}, {0}};
    TYPED(transform)(plan, strip);
}

/* The reverse, from a strip that is in place with its parts swapped. */
static void TYPED(restore_lines)(const Plan *plan, Complex *strip, const Grid *spectrum, Index i, Index width) {
    const Index lines = lines_of(spectrum) - i, written = blocks_of(width, COLUMN_BLOCK) * COLUMN_BLOCK;
    TYPED(transform)(plan, strip);
    for (int part = 0; part < 2; part++) {
        real *out = TYPED(row_of)(spectrum, part, i);
        for (Index j = 0; j < written; j += LANES) {
            Vector square[LANES];
            UNROLLED for (Index l = 0; l < LANES; l++)
                square[l] = j + l < plan->length ? ((Vector *)(strip + j + l))[!part] : (Vector){0};
            TYPED(transpose)(square);
            UNROLLED for (Index l = 0; l < LANES; l++)
                if (l < lines) AT(out + l * spectrum->cols + j) = square[l];
        }
    }
}

/* Where line i's values start in a table laid out as blocks of lines, columns, parts, and lines within the block. */
INLINE const real *TYPED(blocked)(const Grid *table, Index i, Index length, Index parts) {
    return (const real *)table->data + i / LINE_BLOCK * length * parts * LINE_BLOCK + i % LINE_BLOCK;
}

KERNEL(fourier_across) {
    Plan plan;
    if (!TYPED(open_plan)(&plan, call->grid + 2)) return -1;
    const Index lines = lines_of(call->grid + 1);
    for (Index i = first * LINE_BLOCK; i < last * LINE_BLOCK; i += LANES) {
        real *out = (real *)TYPED(blocked)(call->grid, i, plan.length, 2);
        Vector inside = {0};
        for (Index lane = 0; lane < MIN(LANES, lines - i); lane++) inside[lane] = 1;
        TYPED(transform_lines)(&plan, plan.strip, call->grid + 1, MIN(i, lines - 1), plan.length);
        for (Index k = 0; k < plan.length; k++, out += 2 * LINE_BLOCK)
            AT(out) = inside * plan.strip[k].re, AT(out + LINE_BLOCK) = inside * plan.strip[k].im;
    }
    release(plan.strip);
    return 0;
}

KERNEL(fourier_filter) {
    const Index parts = call->grid[1].rows;
    const real sign = parts == 1 ? 0 : call->number[2] ? -1 : 1; /* of the imaginary part, if there is one */
    Plan plan;
    if (!TYPED(open_plan)(&plan, call->grid + 2)) return -1;
    Complex *strip = plan.strip, *product = strip + plan.length;
    for (Index i = first * LINE_BLOCK; i < MIN(last * LINE_BLOCK, lines_of(call->grid)); i += LANES) {
        const real *transfer = TYPED(blocked)(call->grid + 1, i, plan.length, parts);
        TYPED(transform_lines)(&plan, strip, call->grid, i, (Index)call->number[0]);
        for (Index k = 0; k < plan.length; k++, transfer += parts * LINE_BLOCK) {
            const Vector re = AT(transfer), im = sign * AT(transfer + (parts - 1) * LINE_BLOCK);
            product[plan.place[k]] = SWAPPED(TIMES(strip[k], re, im));
        }
        TYPED(restore_lines)(&plan, product, call->grid, i, (Index)call->number[1]);
    }
    release(plan.strip);
    return 0;
}

KERNEL(fourier_solve) {
    const Index width = (Index)call->number[0];
    Plan plan;
    if (!TYPED(open_plan)(&plan, call->grid + 4)) return -1;
    const Index n = plan.length;
    Complex *on_data = plan.strip, *on_x = on_data + n, *blurred = on_x + n, *x = blurred + n;
    for (Index i = first * LINE_BLOCK; i < MIN(last * LINE_BLOCK, lines_of(call->grid)); i += LANES) {
        const real *transfer = TYPED(blocked)(call->grid + 2, i, n, 2), *gains = TYPED(blocked)(call->grid + 3, i, n, 1);
        TYPED(transform_lines)(&plan, on_data, call->grid, i, width);
        TYPED(transform_lines)(&plan, on_x, call->grid + 1, i, n);
        for (Index k = 0; k < n; k++, transfer += 2 * LINE_BLOCK, gains += LINE_BLOCK) {
            const Vector re = AT(transfer), im = AT(transfer + LINE_BLOCK);
            const Complex solved = SCALED(PLUS(TIMES(on_data[k], re, -im), on_x[k]), AT(gains));
            x[plan.place[k]] = SWAPPED(solved), blurred[plan.place[k]] = SWAPPED(TIMES(solved, re, im));
        }
        TYPED(restore_lines)(&plan, blurred, call->grid, i, width);
        TYPED(restore_lines)(&plan, x, call->grid + 1, i, n);
    }
    release(plan.strip);
    return 0;
}
