/* Circular convolution by fast Fourier transforms, one axis at a time. The NumPy versions are in ../fourier.py, which
 * gives the layout of a spectrum, of a "blocked" transfer function and of the roots of unity.
 *
 * Each pass gathers a "strip" into scratch memory in digit-reversed order, transforms it there by decimation in time
 * and puts it back. A strip holds LANES independent transforms, of neighbouring columns or lines, with one in each lane
 * of the vectors. Padding and cropping happen as a strip is gathered and put back, so they need no extra copy. The last
 * axis is transformed, multiplied and transformed back while it is in the cache.
 *
 * Only the forward transform is written out. Swapping the real and imaginary parts before and after it gives the
 * inverse. Neither is normalised.
 *
 * The passes are named for their axis: "down" the columns ("up" is the inverse), "deep" through the slices, and
 * "across" the lines. A "slice" is the 2-D image at one depth. A spectrum stores all its real parts, and then all its
 * imaginary parts. The variable `imag_offset` is the distance from a real part to its imaginary part.
 *
 * Source: Cooley and Tukey (1965), "An algorithm for the machine calculation of complex Fourier series",
 * doi:10.1090/S0025-5718-1965-0178586-1.
 *
 * A KERNEL is a function that Python calls. Each thread runs it on the units of work first <= unit < end. A "line" is
 * one row of pixels, and ROW(NAME, i) is line i of the argument NAME, or NULL if that argument was None. A macro named
 * *_ARGUMENTS declares the argument names that are listed above its kernel. `real` is float or double, and TYPED(name)
 * appends that type to a name. A `Vector` holds LANES reals. typed.h includes this file, and explains the other macros.
 */

/* One complex number in each lane. */
typedef struct {
    Vector re, im;
} TYPED(Complex);
#define Complex TYPED(Complex)

#define MAX_STAGES 64 /* a length is below 2^64, and each stage divides it by at least 2 */
#define PLAN_STRIPS 4 /* as many as `fourier_solve` needs */

/* The largest radix of a stage. Those above 5 need the 32 registers of AVX-512. */
#define LARGEST_RADIX (VECTOR_BYTES == 64 ? 9 : 5)

/* The factorisation of one length into stages, with one thread's scratch memory. */
typedef struct {
    Index length;
    Index stages;
    Index radix[MAX_STAGES];
    Index *place;              /* the digit-reversed position of each input in a strip */
    const real *cosine, *sine; /* the real and imaginary parts of exp(-2 pi i k / length) */
    Complex *strip;            /* room for PLAN_STRIPS strips. The kernel must release it, which also frees `place`. */
} TYPED(Plan);
#define Plan TYPED(Plan)

/* Plan the transforms for these roots of unity, with the largest radices first. Return 1, or 0 if memory ran out.
 * checks.h has ensured that the length has no prime factor above 5, so the radix 7 is never chosen. */
static int TYPED(open_plan)(Plan *plan, const Grid *roots) {
    const Index n = roots->cols;
    *plan = (Plan){.length = n, .cosine = roots->data, .sine = (const real *)roots->data + n};
    for (Index radix = LARGEST_RADIX, rest = n; radix > 1; radix--) {
        for (; rest % radix == 0; rest /= radix) plan->radix[plan->stages++] = radix;
    }
    plan->strip = allocate((size_t)n * (PLAN_STRIPS * sizeof(Complex) + sizeof(Index)));
    if (!plan->strip) return 0;
    Index *place = (Index *)(plan->strip + PLAN_STRIPS * n);
    plan->place = place;
    /* Build the digit reversal in place, one digit at a time. `span` is the product of the earlier stages' radices. For
     * the radices (2, 2), the result is (0, 2, 1, 3). */
    place[0] = 0;
    for (Index stage = 0, span = 1; stage < plan->stages; span *= plan->radix[stage++]) {
        for (Index i = span - 1, radix = plan->radix[stage]; i >= 0; i--) {
            for (Index q = radix - 1; q >= 0; q--) place[i * radix + q] = q * span + place[i];
        }
    }
    return 1;
}

/* Complex arithmetic. PLUS_I is a + i b, MINUS_I is a - i b, and TIMES is a (c + i s). */
#define PLUS(a, b) ((Complex){(a).re + (b).re, (a).im + (b).im})
#define MINUS(a, b) ((Complex){(a).re - (b).re, (a).im - (b).im})
#define PLUS_I(a, b) ((Complex){(a).re - (b).im, (a).im + (b).re})
#define MINUS_I(a, b) ((Complex){(a).re + (b).im, (a).im - (b).re})
#define SCALED(a, by) ((Complex){(a).re * (by), (a).im * (by)})
#define TIMES(a, c, s) ((Complex){(a).re * (c) - (a).im * (s), (a).re * (s) + (a).im * (c)})
#define SWAPPED(a) ((Complex){(a).im, (a).re})

/* Compute the discrete Fourier transform of the 2, 3, 4 or 5 values in `v`, into places of `out` that
 * lie `span` apart.
 */
INLINE void TYPED(butterfly)(const int radix, Complex *out, Index span, const Complex *v) {
    if (radix == 2) {
        out[0] = PLUS(v[0], v[1]);
        out[span] = MINUS(v[0], v[1]);
    } else if (radix == 3) {
        const real sin_120 = (real)0.8660254037844386; /* the angles are in degrees */
        const Complex sum = PLUS(v[1], v[2]);
        const Complex even = MINUS(v[0], SCALED(sum, (real)0.5));
        const Complex odd = SCALED(MINUS(v[1], v[2]), sin_120);
        out[0] = PLUS(v[0], sum);
        out[span] = MINUS_I(even, odd);
        out[2 * span] = PLUS_I(even, odd);
    } else if (radix == 4) {
        const Complex a = PLUS(v[0], v[2]);
        const Complex b = MINUS(v[0], v[2]);
        const Complex c = PLUS(v[1], v[3]);
        const Complex d = MINUS(v[1], v[3]);
        out[0] = PLUS(a, c);
        out[span] = MINUS_I(b, d);
        out[2 * span] = MINUS(a, c);
        out[3 * span] = PLUS_I(b, d);
    } else {
        const real cos_72 = (real)0.30901699437494745;
        const real cos_144 = (real)-0.8090169943749475;
        const real sin_72 = (real)0.9510565162951535;
        const real sin_144 = (real)0.5877852522924731;
        const Complex a = PLUS(v[1], v[4]);
        const Complex b = PLUS(v[2], v[3]);
        const Complex c = MINUS(v[1], v[4]);
        const Complex d = MINUS(v[2], v[3]);
        const Complex even_1 = PLUS(PLUS(v[0], SCALED(a, cos_72)), SCALED(b, cos_144));
        const Complex even_2 = PLUS(PLUS(v[0], SCALED(a, cos_144)), SCALED(b, cos_72));
        const Complex odd_1 = PLUS(SCALED(c, sin_72), SCALED(d, sin_144));
        const Complex odd_2 = MINUS(SCALED(c, sin_144), SCALED(d, sin_72));
        out[0] = PLUS(v[0], PLUS(a, b));
        out[span] = MINUS_I(even_1, odd_1);
        out[4 * span] = PLUS_I(even_1, odd_1);
        out[2 * span] = MINUS_I(even_2, odd_2);
        out[3 * span] = PLUS_I(even_2, odd_2);
    }
}

/* Do one stage: join transforms of length `span` into transforms that are inner * outer times as long.
 *
 * With outer = 1 this is a plain stage of radix `inner`. Otherwise it does `outer` butterflies of radix `inner`, and
 * then `inner` butterflies of radix `outer` on their results. Handling two factors in one stage saves a pass over the
 * strip.
 */
INLINE void TYPED(do_stage)(const int inner, const int outer, const Plan *plan, Complex *strip, Index span) {
    const Index radix = inner * outer;
    const Index radix_step = plan->length / radix;
    const Index twiddle_step = radix_step / span;
    const real *cosine = plan->cosine;
    const real *sine = plan->sine;
    for (Complex *block = strip, *end = strip + plan->length; block < end; block += span * radix) {
        for (Index j = 0; j < span; j++) {
            Complex v[LARGEST_PRIME]; /* one butterfly's inputs */
            Complex partial[9];       /* the results of all the inner butterflies, at most 3 * 3 */
            /* The inner butterflies. Butterfly b takes the inputs q = a * outer + b. */
            UNROLLED for (int b = 0; b < outer; b++) {
                UNROLLED for (int a = 0, q = b; a < inner; a++, q += outer) {
                    const Complex in = {block[j + q * span].re, block[j + q * span].im};
                    /* The first input, and every input of the first stage, has the twiddle factor 1. */
                    v[a] = q && span > 1 ? TIMES(in, cosine[q * j * twiddle_step], sine[q * j * twiddle_step]) : in;
                }
                Complex *results = outer > 1 ? partial + b * inner : block + j;
                TYPED(butterfly)(inner, results, outer > 1 ? 1 : span, v);
            }
            if (outer == 1) continue;
            /* The outer butterflies. Butterfly a takes result a of each inner butterfly b, at k = b * inner + a. Its
             * twiddle factor is 1 if a or b is 0. */
            UNROLLED for (int a = 0; a < inner; a++) {
                UNROLLED for (int b = 0, k = a; b < outer; b++, k += inner) {
                    v[b] = a && b ? TIMES(partial[k], cosine[a * b * radix_step], sine[a * b * radix_step])
                                  : partial[k];
                }
                TYPED(butterfly)(outer, block + j + a * span, inner * span, v);
            }
        }
    }
}

/* Transform a strip in place. Its input is in digit-reversed order, and its output in natural order. */
#ifndef __clang__ /* GCC's induction-variable pass would keep a pointer for each address, and run out of registers */
__attribute__((optimize("no-ivopts")))
#endif
static void TYPED(transform)(const Plan *plan, Complex *strip) {
/* The first stage gets its span as a constant, which removes its twiddle factors. */
#define STAGE(inner, outer) \
    (span == 1 ? TYPED(do_stage)(inner, outer, plan, strip, 1) : TYPED(do_stage)(inner, outer, plan, strip, span))
    for (Index stage = 0, span = 1; stage < plan->stages; span *= plan->radix[stage++]) {
        const Index radix = plan->radix[stage];
        if (radix == 9) {
            STAGE(3, 3);
        } else if (radix == 8) {
            STAGE(4, 2);
        } else if (radix == 6) {
            STAGE(3, 2);
        } else if (radix == 5) {
            STAGE(5, 1);
        } else if (radix == 4) {
            STAGE(4, 1);
        } else if (radix == 3) {
            STAGE(3, 1);
        } else {
            STAGE(2, 1);
        }
    }
#undef STAGE
}

/* How many rows ahead to prefetch. The value is a heuristic. */
#define PREFETCH_ROWS 12

/* Prefetch the two vectors that lie PREFETCH_ROWS rows below `pair`. A strip's rows are too far apart in memory for the
 * hardware prefetcher.
 */
INLINE void TYPED(prefetch_pair)(const real *pair, Index stride) {
    const real *later = pair + PREFETCH_ROWS * stride;
    __builtin_prefetch(later);
    __builtin_prefetch(later + LANES);
    __builtin_prefetch(later + 2 * LANES - 1);
}

/* Load two vectors of neighbouring pixels as the real and imaginary parts of one `Complex`. Only `count` pixels are
 * left in the row, and any beyond those are zero.
 */
INLINE Complex TYPED(load_pair)(const real *from, Index count) {
    if (count >= 2 * LANES) {
        return (Complex){VECTOR_AT(from), VECTOR_AT(from + LANES)};
    }
    Complex pair = {{0}, {0}};
    if (count > 0) memcpy(&pair, from, (size_t)count * sizeof(real));
    return pair;
}

/* Transform each column of a real image, padded with zeros, into the first half of its frequencies.
 *
 * Two real columns go through one complex transform Z, as its real and imaginary parts. The two columns' transforms are
 * (Z[k] + conj Z[n - k]) / 2 and (Z[k] - conj Z[n - k]) / 2i. A unit is a block of columns in one slice.
 *
 * Arrays: SPECTRUM, IMAGE, ROOTS.
 */
KERNEL(fourier_down) {
    FOURIER_DOWN_ARGUMENTS;
    const Grid *spectrum = ARRAY(SPECTRUM);
    const Grid *image = ARRAY(IMAGE);
    const Index blocks = blocks_of(image->cols, COLUMN_BLOCK);
    const Index imag_offset = lines_of(spectrum) * spectrum->cols;
    Plan plan;
    if (!TYPED(open_plan)(&plan, ARRAY(ROOTS))) return -1;
    Complex *strip = plan.strip;
    for (Index column = first * COLUMN_BLOCK; column < end * COLUMN_BLOCK; column += 2 * LANES) {
        /* `column` counts through the padded columns of all the slices. */
        const Index z = column / (blocks * COLUMN_BLOCK);
        const Index j = column % (blocks * COLUMN_BLOCK);
        const real *from = ROW(IMAGE, z * image->rows);
        for (Index y = 0; y < plan.length; y++) {
            TYPED(prefetch_pair)(from + y * image->cols + j, image->cols);
            strip[plan.place[y]] = y < image->rows && j < image->cols
                                       ? TYPED(load_pair)(from + y * image->cols + j, image->cols - j)
                                       : (Complex){{0}, {0}};
        }
        TYPED(transform)(&plan, strip);
        real *out = ROW(SPECTRUM, z * spectrum->rows) + j;
        for (Index k = 0; k < spectrum->rows; k++, out += spectrum->cols) {
            TYPED(prefetch_pair)(out, spectrum->cols);
            TYPED(prefetch_pair)(out + imag_offset, spectrum->cols);
            const Complex a = SCALED(strip[k], (real)0.5);
            const Complex b = SCALED(strip[k ? plan.length - k : 0], (real)0.5);
            VECTOR_AT(out) = a.re + b.re;
            VECTOR_AT(out + imag_offset) = a.im - b.im;
            VECTOR_AT(out + LANES) = a.im + b.im;
            VECTOR_AT(out + imag_offset + LANES) = b.re - a.re;
        }
    }
    release(plan.strip);
    return 0;
}

/* Invert `fourier_down`, crop the result to the image, and multiply it by the scale and by any weights. A unit is a
 * block of columns in one slice.
 *
 * Arrays: IMAGE, SPECTRUM, WEIGHTS, ROOTS. Numbers: SCALE.
 */
KERNEL(fourier_up) {
    FOURIER_UP_ARGUMENTS;
    const Grid *image = ARRAY(IMAGE);
    const Grid *spectrum = ARRAY(SPECTRUM);
    const Index blocks = blocks_of(image->cols, COLUMN_BLOCK);
    const Index imag_offset = lines_of(spectrum) * spectrum->cols;
    const real scale = NUMBER(SCALE);
    Plan plan;
    if (!TYPED(open_plan)(&plan, ARRAY(ROOTS))) return -1;
    Complex *strip = plan.strip;
    for (Index column = first * COLUMN_BLOCK; column < end * COLUMN_BLOCK; column += 2 * LANES) {
        /* `column` counts through the padded columns of all the slices. */
        const Index z = column / (blocks * COLUMN_BLOCK);
        const Index j = column % (blocks * COLUMN_BLOCK);
        const Index count = image->cols - j;
        if (count <= 0) continue;
        const real *from = ROW(SPECTRUM, z * spectrum->rows) + j;
        for (Index k = 0; k < spectrum->rows; k++, from += spectrum->cols) {
            TYPED(prefetch_pair)(from, spectrum->cols);
            TYPED(prefetch_pair)(from + imag_offset, spectrum->cols);
            const Complex a = {VECTOR_AT(from), VECTOR_AT(from + imag_offset)};
            const Complex b = {VECTOR_AT(from + LANES), VECTOR_AT(from + imag_offset + LANES)};
            /* Rebuild Z = a + i b from two columns' half spectra, with its parts swapped for the inverse. At the
             * frequencies 0 and n / 2, both a and b are real. */
            if (k == 0 || 2 * k == plan.length) {
                strip[plan.place[k]] = (Complex){b.re, a.re};
                continue;
            }
            strip[plan.place[k]] = (Complex){a.im + b.re, a.re - b.im};
            strip[plan.place[plan.length - k]] = (Complex){b.re - a.im, a.re + b.im};
        }
        TYPED(transform)(&plan, strip);
        real *out = ROW(IMAGE, z * image->rows) + j;
        const real *weights = ROW(WEIGHTS, z * image->rows);
        for (Index y = 0; y < image->rows; y++, out += image->cols) {
            TYPED(prefetch_pair)(out, image->cols);
            Complex pair = SCALED(SWAPPED(strip[y]), scale);
            if (weights) {
                const Complex weight = TYPED(load_pair)(weights + y * image->cols + j, count);
                pair.re *= weight.re;
                pair.im *= weight.im;
            }
            if (count >= 2 * LANES) {
                VECTOR_AT(out) = pair.re;
                VECTOR_AT(out + LANES) = pair.im;
            } else {
                /* The row ends within this pair. Copy by way of the strip, because taking the address of `pair` would
                 * force it out of registers. */
                strip[y] = pair;
                memcpy(out, strip + y, (size_t)count * sizeof(real));
            }
        }
    }
    release(plan.strip);
    return 0;
}

/* Transform the first `width` columns of a spectrum along its depth, in place. The forward transform reads only the
 * first `depth` slices, and the inverse writes only those.
 *
 * A unit is a row, in all the slices. The whole row is read at once, because slices lie far apart in memory.
 *
 * Arrays: SPECTRUM, ROOTS. Numbers: DEPTH, WIDTH, IS_INVERSE.
 */
KERNEL(fourier_deep) {
    FOURIER_DEEP_ARGUMENTS;
    const Grid *spectrum = ARRAY(SPECTRUM);
    const Index n = spectrum->depth;
    const Index is_inverse = call->number[IS_INVERSE] != 0;
    const Index slice_size = spectrum->rows * spectrum->cols;
    const Index slices_read = is_inverse ? n : WHOLE_NUMBER(DEPTH);
    const Index slices_written = is_inverse ? WHOLE_NUMBER(DEPTH) : n;
    const Index vectors = blocks_of(WHOLE_NUMBER(WIDTH), COLUMN_BLOCK) * COLUMN_BLOCK / LANES;
    Plan plan;
    if (!TYPED(open_plan)(&plan, ARRAY(ROOTS))) return -1;
    /* Allocate a strip for each vector of the row. The strips are n + 1 apart, because with a power of two as their
     * spacing they would compete for the same cache sets. */
    Complex *strips = (Complex *)TYPED(scratch)(vectors * (n + 1) * 2 * LANES);
    for (Index k = first; strips && k < end; k++) {
        /* For the inverse, the real and imaginary parts swap roles. */
        real *re = PLANE_ROW(SPECTRUM, is_inverse ? 1 : 0, k);
        real *im = PLANE_ROW(SPECTRUM, is_inverse ? 0 : 1, k);
        for (Index z = 0; z < n; z++) {
            for (Index v = 0, at = z * slice_size; v < vectors; v++, at += LANES) {
                __builtin_prefetch(re + at + 2 * slice_size);
                __builtin_prefetch(im + at + 2 * slice_size);
                strips[v * (n + 1) + plan.place[z]] =
                    z < slices_read ? (Complex){VECTOR_AT(re + at), VECTOR_AT(im + at)} : (Complex){{0}, {0}};
            }
        }
        for (Index v = 0; v < vectors; v++) TYPED(transform)(&plan, strips + v * (n + 1));
        for (Index z = 0; z < slices_written; z++) {
            for (Index v = 0, at = z * slice_size; v < vectors; v++, at += LANES) {
                VECTOR_AT(re + at) = strips[v * (n + 1) + z].re;
                VECTOR_AT(im + at) = strips[v * (n + 1) + z].im;
            }
        }
    }
    const int status = strips ? 0 : -1;
    release(plan.strip);
    release(strips);
    return status;
}

/* Transpose a square of LANES vectors, by swapping its off-diagonal blocks of each size. */
INLINE void TYPED(transpose)(Vector *square) {
    UNROLLED for (int half = LANES / 2; half > 0; half /= 2) {
        UNROLLED for (int i = 0; i < LANES; i++) {
            if (i & half) continue;
            const Vector a = square[i];
            const Vector b = square[i + half];
#ifdef __clang__ /* Clang has no shuffle with a variable mask, but finds the shuffles in this loop */
            UNROLLED for (int lane = 0; lane < LANES; lane++) {
                square[i][lane] = lane & half ? b[lane ^ half] : a[lane];
                square[i + half][lane] = lane & half ? b[lane] : a[lane ^ half];
            }
#else
            Bits mask __attribute__((vector_size(VECTOR_BYTES))) = {0};
            UNROLLED for (int lane = 0; lane < LANES; lane++) mask[lane] = lane & half ? LANES + lane - half : lane;
            square[i] = __builtin_shuffle(a, b, mask);
            square[i + half] = __builtin_shuffle(a, b, mask + half);
#endif
        }
    }
}

/* One part of a `Complex` in a strip: 0 is the real part, and 1 the imaginary. */
#define PART_OF(complex, part) (((Vector *)(complex))[part])

/* Transform LANES lines of a spectrum, from line i on, into a strip. Only the blocks that cover the first `width`
 * columns are read, and the rest count as zero. Lanes beyond the last line get a copy of the last line.
 */
static void TYPED(transform_lines)(const Plan *plan, Complex *strip, const Grid *spectrum, Index i, Index width) {
    const Index lines_left = lines_of(spectrum) - i;
    const Index cols_read = MIN(blocks_of(width, COLUMN_BLOCK) * COLUMN_BLOCK, plan->length);
    for (int part = 0; part < 2; part++) {
        const real *from = TYPED(row_of)(spectrum, part, i);
        for (Index j = 0; j < cols_read; j += LANES) {
            Vector square[LANES];
            UNROLLED for (Index lane = 0; lane < LANES; lane++) {
                square[lane] = VECTOR_AT(from + MIN(lane, lines_left - 1) * spectrum->cols + j);
            }
            TYPED(transpose)(square);
            UNROLLED for (Index lane = 0; lane < LANES; lane++) {
                if (j + lane < cols_read) {
                    PART_OF(strip + plan->place[j + lane], part) = square[lane];
                }
            }
        }
    }
    for (Index j = cols_read; j < plan->length; j++) {
        strip[plan->place[j]] = (Complex){{0}, {0}};
    }
    TYPED(transform)(plan, strip);
}

/* Invert `transform_lines`, and write the blocks that cover the first `width` columns. The strip must be in
 * digit-reversed order, with its real and imaginary parts swapped.
 */
static void TYPED(inverse_lines)(const Plan *plan, Complex *strip, const Grid *spectrum, Index i, Index width) {
    const Index lines_left = lines_of(spectrum) - i;
    const Index cols_written = blocks_of(width, COLUMN_BLOCK) * COLUMN_BLOCK;
    TYPED(transform)(plan, strip);
    for (int part = 0; part < 2; part++) {
        real *out = TYPED(row_of)(spectrum, part, i);
        for (Index j = 0; j < cols_written; j += LANES) {
            Vector square[LANES];
            UNROLLED for (Index lane = 0; lane < LANES; lane++) {
                square[lane] = j + lane < plan->length ? PART_OF(strip + j + lane, !part) : (Vector){0};
            }
            TYPED(transpose)(square);
            UNROLLED for (Index lane = 0; lane < LANES; lane++) {
                if (lane < lines_left) VECTOR_AT(out + lane * spectrum->cols + j) = square[lane];
            }
        }
    }
}

/* Return where line i's values start in a blocked table, whose axes are (block of lines, column, part,
 * line in block).
 */
INLINE const real *TYPED(blocked_start)(const Grid *table, Index i, Index length, Index parts) {
    return (const real *)table->data + i / LINE_BLOCK * length * parts * LINE_BLOCK + i % LINE_BLOCK;
}

/* Transform each line of a spectrum, and store the result as a blocked transfer function. The last block is filled up
 * with zeros. A unit is a block of lines.
 *
 * Arrays: TRANSFER, SPECTRUM, ROOTS.
 */
KERNEL(fourier_across) {
    FOURIER_ACROSS_ARGUMENTS;
    Plan plan;
    if (!TYPED(open_plan)(&plan, ARRAY(ROOTS))) return -1;
    const Index lines = lines_of(ARRAY(SPECTRUM));
    for (Index i = first * LINE_BLOCK; i < end * LINE_BLOCK; i += LANES) {
        real *out = (real *)TYPED(blocked_start)(ARRAY(TRANSFER), i, plan.length, /* parts */ 2);
        Vector inside = {0}; /* 1 in the lanes that hold a line */
        for (Index lane = 0; lane < MIN(LANES, lines - i); lane++) inside[lane] = 1;
        TYPED(transform_lines)(&plan, plan.strip, ARRAY(SPECTRUM), MIN(i, lines - 1), plan.length);
        for (Index k = 0; k < plan.length; k++, out += 2 * LINE_BLOCK) {
            VECTOR_AT(out) = inside * plan.strip[k].re;
            VECTOR_AT(out + LINE_BLOCK) = inside * plan.strip[k].im;
        }
    }
    release(plan.strip);
    return 0;
}

/* Transform each line of a spectrum, multiply it by the transfer function or its conjugate, and transform it back. The
 * transfer function has two parts (real and imaginary), or one if it is real. The first WIDTH_IN columns are read, and
 * the first WIDTH_OUT are written, both rounded up to whole blocks. A unit is a block of lines.
 *
 * Arrays: SPECTRUM, TRANSFER, ROOTS. Numbers: WIDTH_IN, WIDTH_OUT, CONJUGATE.
 */
KERNEL(fourier_filter) {
    FOURIER_FILTER_ARGUMENTS;
    const Index parts = ARRAY(TRANSFER)->rows;
    real sign = 0; /* multiplies the imaginary part: 1, or -1 to conjugate, or 0 if there is none */
    if (parts != 1) sign = call->number[CONJUGATE] ? -1 : 1;
    Plan plan;
    if (!TYPED(open_plan)(&plan, ARRAY(ROOTS))) return -1;
    Complex *strip = plan.strip;
    Complex *product = strip + plan.length;
    for (Index i = first * LINE_BLOCK; i < MIN(end * LINE_BLOCK, lines_of(ARRAY(SPECTRUM))); i += LANES) {
        const real *transfer = TYPED(blocked_start)(ARRAY(TRANSFER), i, plan.length, parts);
        TYPED(transform_lines)(&plan, strip, ARRAY(SPECTRUM), i, WHOLE_NUMBER(WIDTH_IN));
        for (Index k = 0; k < plan.length; k++, transfer += parts * LINE_BLOCK) {
            const Vector re = VECTOR_AT(transfer);
            /* A real transfer function has no second part: its first is read again, and multiplied by 0. */
            const Vector im = sign * VECTOR_AT(transfer + (parts - 1) * LINE_BLOCK);
            product[plan.place[k]] = SWAPPED(TIMES(strip[k], re, im));
        }
        TYPED(inverse_lines)(&plan, product, ARRAY(SPECTRUM), i, WHOLE_NUMBER(WIDTH_OUT));
    }
    release(plan.strip);
    return 0;
}

/* Solve the circulant system A x = K'u + v, where K is the blur and H is its transfer function. GAINS holds the
 * reciprocals of the eigenvalues of A. On entry ON_DATA is the spectrum of u, and ON_X is the spectrum of v. They are
 * overwritten with the spectra of Kx and of x. Both spectra arrive with their last axis not yet transformed. The kernel
 * transforms each line, computes the following, and transforms back:
 *
 *     on_x = gains (conj(H) on_data + on_x),   and then   on_data = H on_x.
 *
 * ON_DATA fills only its first WIDTH columns. A unit is a block of lines.
 *
 * Arrays: ON_DATA, ON_X, TRANSFER, GAINS, ROOTS. Numbers: WIDTH.
 */
KERNEL(fourier_solve) {
    FOURIER_SOLVE_ARGUMENTS;
    const Index width = WHOLE_NUMBER(WIDTH);
    Plan plan;
    if (!TYPED(open_plan)(&plan, ARRAY(ROOTS))) return -1;
    const Index n = plan.length;
    Complex *on_data = plan.strip;
    Complex *on_x = on_data + n;
    Complex *blurred = on_x + n;
    Complex *x = blurred + n;
    for (Index i = first * LINE_BLOCK; i < MIN(end * LINE_BLOCK, lines_of(ARRAY(ON_DATA))); i += LANES) {
        const real *transfer = TYPED(blocked_start)(ARRAY(TRANSFER), i, n, /* parts */ 2);
        const real *gains = TYPED(blocked_start)(ARRAY(GAINS), i, n, /* parts */ 1);
        TYPED(transform_lines)(&plan, on_data, ARRAY(ON_DATA), i, width);
        TYPED(transform_lines)(&plan, on_x, ARRAY(ON_X), i, n);
        for (Index k = 0; k < n; k++, transfer += 2 * LINE_BLOCK, gains += LINE_BLOCK) {
            const Vector re = VECTOR_AT(transfer);
            const Vector im = VECTOR_AT(transfer + LINE_BLOCK);
            const Complex solved = SCALED(PLUS(TIMES(on_data[k], re, -im), on_x[k]), VECTOR_AT(gains));
            x[plan.place[k]] = SWAPPED(solved);
            blurred[plan.place[k]] = SWAPPED(TIMES(solved, re, im));
        }
        TYPED(inverse_lines)(&plan, blurred, ARRAY(ON_DATA), i, width);
        TYPED(inverse_lines)(&plan, x, ARRAY(ON_X), i, n);
    }
    release(plan.strip);
    return 0;
}
