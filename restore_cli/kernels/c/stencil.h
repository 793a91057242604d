/* The finite differences G of a stencil, their adjoint G', and the product G'DG. The NumPy versions are in
 * ../stencil.py, which describes a stencil's tables and the matrix D.
 *
 * An image x has a plane for each channel. A "field", such as Gx, has a plane for each component of the stencil:
 *
 *     (Gx)[component, pixel] = sum over the component's taps of factor * x[channel, pixel + offset]
 *
 * A component is one kind of difference, and a "tap" is one of its terms. A component is zero outside its "box", the
 * pixels at which all its taps lie on the grid. A "group" is a run of components that share one norm in the penalty.
 *
 * checks.h accepts at most MAX_TAPS (256) taps, with offsets of at most LARGEST_TAP_OFFSET (2) pixels along each axis.
 *
 * The kernels work line by line, and a unit of work is always a line, in all the planes. A line's components are
 * computed in scratch rows that stay in the cache. The adjoint then adds each of those rows to the image lines that its
 * taps read, so that no whole field is stored. `add_field_adjoint` is that loop, and other headers use it too.
 *
 * A KERNEL is a function that Python calls. Each thread runs it on the units of work first <= unit < end. A "line" is
 * one row of pixels, and ROW(NAME, i) is line i of the argument NAME, or NULL if that argument was None. A macro named
 * *_ARGUMENTS declares the argument names that are listed above its kernel. `real` is float or double, and TYPED(name)
 * appends that type to a name. typed.h includes this file, and explains the other macros.
 *
 * In C, a KERNEL returns 0, or -1 if memory ran out. Where its comment says "return", the kernel stores each unit's
 * part of the result in call->totals, and module.c combines the parts for Python.
 */

/* A call's stencil, with one thread's scratch rows. */
typedef struct {
    const Grid *grid; /* the call's first array, which gives the depth, rows and columns */
    const Tap *tap;
    const Box *box;     /* one for each component */
    const real *factor; /* one for each tap */
    Index taps;
    Index components;
    Index stride;               /* the distance between scratch rows */
    Index before, after;        /* how many lines the taps reach before and after a pixel's line */
    int16_t by_line[MAX_TAPS];  /* the taps' indices, ordered so that taps on the same line are adjacent */
    real *memory;               /* the block that holds the scratch rows, which the kernel must release */
    real *field;                /* a row for each component, with zeros on both sides */
    real *spare;                /* a second set of such rows */
} TYPED(Stencil);
#define Stencil TYPED(Stencil)

/* Return the offset, in lines, from a pixel to the pixel that this tap reads. */
INLINE Index TYPED(line_offset)(const Stencil *stencil, const Tap *tap) {
    return tap->dz * stencil->grid->rows + tap->dy;
}

/* Say whether two taps read the same line of the same channel. */
INLINE int TYPED(on_same_line)(const Tap *a, const Tap *b) {
    return a->channel == b->channel && a->dz == b->dz && a->dy == b->dy;
}

/* Say whether a box has any pixel in row y of slice z. */
INLINE int TYPED(has_line)(const Box *box, Index z, Index y) {
    return z >= box->z0 && z < box->z1 && y >= box->y0 && y < box->y1 && box->x0 < box->x1;
}

/* Read the stencil of a call, and allocate its scratch rows. Return 1, or 0 if memory ran out. */
static int TYPED(open_stencil)(Stencil *stencil, const Call *call) {
    const Grid *tables = call->array + call->array_count - STENCIL_TABLE_COUNT;
    *stencil = (Stencil){
        .grid = call->array,
        .tap = tables[STENCIL_TAPS].data,
        .box = tables[STENCIL_BOXES].data,
        .factor = tables[STENCIL_FACTORS].data,
        .taps = tables[STENCIL_TAPS].rows,
        .components = tables[STENCIL_BOXES].rows,
        .stride = PADDED(call->array->cols),
    };
    /* Find how many lines the taps reach, and fill `by_line`. `placed` counts the filled entries. */
    for (Index t = 0, placed = 0; t < stencil->taps; t++) {
        stencil->before = MAX(stencil->before, -TYPED(line_offset)(stencil, stencil->tap + t));
        stencil->after = MAX(stencil->after, TYPED(line_offset)(stencil, stencil->tap + t));
        /* List each line's taps only once: the loop over u runs only if t is the earliest tap on its line. */
        Index earliest = 0;
        while (!TYPED(on_same_line)(stencil->tap + earliest, stencil->tap + t)) earliest++;
        for (Index u = t; earliest == t && u < stencil->taps; u++) {
            if (TYPED(on_same_line)(stencil->tap + u, stencil->tap + t)) {
                stencil->by_line[placed++] = (int16_t)u;
            }
        }
    }
    stencil->memory = TYPED(scratch)(2 * stencil->components * stencil->stride + CACHE_LINE_FLOATS);
    if (!stencil->memory) return 0;
    stencil->field = stencil->memory + CACHE_LINE_FLOATS;
    stencil->spare = stencil->field + stencil->components * stencil->stride;
    return 1;
}

/* The most lines that one pass sums. */
#define LINES_PER_PASS 4

/* Do one pass of `mix_lines`. Both `accumulate` and `count` must be constants. */
INLINE void TYPED(mix_few)(real *out, const int accumulate, const real *const *line, const real *factor,
                           const int count, Index cols) {
    const real *from[LINES_PER_PASS];
    real coefficient[LINES_PER_PASS];
    UNROLLED for (int t = 0; t < count; t++) {
        from[t] = line[t];
        coefficient[t] = factor[t];
    }
    SIMD for (Index j = 0; j < cols; j++) {
        real sum = coefficient[0] * from[0][j];
        UNROLLED for (int t = 1; t < count; t++) sum += coefficient[t] * from[t][j];
        out[j] = accumulate ? out[j] + sum : sum;
    }
}

/* Set `out` to the sum of factor[t] * line[t], or add that sum to it if `accumulate` is true. */
static void TYPED(mix_lines)(real *out, int accumulate, const real *const *line, const real *factor, Index count,
                             Index cols) {
/* Call `mix_few` with constant arguments, so that each case compiles to a loop of its own. */
#define MIX(n) \
    (accumulate ? TYPED(mix_few)(out, 1, line, factor, n, cols) : TYPED(mix_few)(out, 0, line, factor, n, cols))
    while (count > 0) {
        if (count == 1) {
            MIX(1);
        } else if (count == 2) {
            MIX(2);
        } else if (count == 3) {
            MIX(3);
        } else {
            MIX(LINES_PER_PASS);
        }
        count -= LINES_PER_PASS;
        line += LINES_PER_PASS;
        factor += LINES_PER_PASS;
        accumulate = 1; /* later passes add to the first */
    }
#undef MIX
}

/* Set a row to zero outside the columns from <= j < to. */
INLINE void TYPED(zero_outside)(real *row, Index from, Index to, Index cols) {
    for (Index j = 0; j < from; j++) row[j] = 0;
    for (Index j = to; j < cols; j++) row[j] = 0;
}

/* Compute the components of Gx on line i, into rows of `out` that lie `stride` apart. */
static void TYPED(difference_line)(const Stencil *stencil, const Grid *x, Index i, real *out, Index stride) {
    const Index z = i / x->rows;
    const Index y = i % x->rows;
    const real *line[MAX_TAPS];
    for (Index k = 0, t = 0; k < stencil->components; k++, out += stride) {
        const Box *box = stencil->box + k;
        /* Find component k's taps, which run from `start` up to t. */
        const Index start = t;
        while (t < stencil->taps && stencil->tap[t].component == k) t++;
        if (!TYPED(has_line)(box, z, y)) {
            memset(out, 0, (size_t)x->cols * sizeof(real));
            continue;
        }
        for (const Tap *tap = stencil->tap + start; tap < stencil->tap + t; tap++) {
            line[tap - stencil->tap] =
                TYPED(row_of)(x, tap->channel, i + TYPED(line_offset)(stencil, tap)) + box->x0 + tap->dx;
        }
        TYPED(mix_lines)(out + box->x0, /* accumulate */ 0, line + start, stencil->factor + start, t - start,
                         box->x1 - box->x0);
        TYPED(zero_outside)(out, box->x0, box->x1, x->cols);
    }
}

/* Apply G' to line i of the field in stencil->field. Add the result to `out`, but only on the lines from `first` up to
 * `end`, which belong to this thread.
 */
static void TYPED(add_line_adjoint)(const Stencil *stencil, const Grid *out, Index i, Index first, Index end) {
    const Index z = i / out->rows;
    const Index y = i % out->rows;
    const real *line[MAX_TAPS];
    real factor[MAX_TAPS];
    for (Index k = 0; k < stencil->components; k++) {
        TYPED(zero_outside)(stencil->field + k * stencil->stride, stencil->box[k].x0, stencil->box[k].x1, out->cols);
    }
    /* Each round takes all the taps that share a line with `first_tap`, and adds their terms to that line. */
    for (Index u = 0; u < stencil->taps;) {
        const Tap *first_tap = stencil->tap + stencil->by_line[u];
        const Index target = i + TYPED(line_offset)(stencil, first_tap);
        Index count = 0;
        for (; u < stencil->taps && TYPED(on_same_line)(stencil->tap + stencil->by_line[u], first_tap); u++) {
            const Tap *tap = stencil->tap + stencil->by_line[u];
            /* As |dx| <= LARGEST_TAP_OFFSET, the shifted row stays within the zeros that pad the scratch rows. */
            line[count] = stencil->field + tap->component * stencil->stride - tap->dx;
            factor[count] = stencil->factor[stencil->by_line[u]];
            /* Keep this entry only if the component's box includes this line. `has_line` returns 1 or 0. */
            count += TYPED(has_line)(stencil->box + tap->component, z, y);
        }
        if (target >= first && target < end) {
            real *target_row = TYPED(row_of)(out, first_tap->channel, target);
            TYPED(mix_lines)(target_row, /* accumulate */ 1, line, factor, count, out->cols);
        }
    }
}

/* A function that puts line i of a field in stencil->field, and returns that line's part of the kernel's total. */
typedef double (*TYPED(MakeField))(const Call *call, const Stencil *stencil, Index i);

/* A function that is called for line i once the adjoint is complete there. Its result replaces the total that
 * MakeField gave for the line. */
typedef double (*TYPED(Finish))(const Call *call, Index i);

/* Add G' field to the lines first <= i < end of `out`, where `make` computes the field a line at a time. `finish` may
 * be NULL. Two neighbouring threads both compute the field near their border, so that neither writes to the other's
 * lines.
 */
static int TYPED(add_field_adjoint)(const Call *call, const Grid *out, Index first, Index end, TYPED(MakeField) make,
                                    TYPED(Finish) finish) {
    Stencil stencil;
    if (!TYPED(open_stencil)(&stencil, call)) return -1;
    for (Index i = MAX(first - stencil.after, 0); i < end + stencil.before; i++) {
        if (i < lines_of(out)) {
            const double total = make(call, &stencil, i);
            if (i >= first && i < end) call->totals[i][0] = total;
            TYPED(add_line_adjoint)(&stencil, out, i, first, end);
        }
        /* No later line of the field reaches back to line i - before, so that line of `out` is complete. */
        if (finish && i - stencil.before >= first) {
            call->totals[i - stencil.before][0] = finish(call, i - stencil.before);
        }
    }
    release(stencil.memory);
    return 0;
}

/* Call an inlined function whose first argument is the number of components in a group. The usual sizes are passed as
 * constants, so that the loop over the group unrolls and the loop over the columns vectorises. */
#define BY_GROUP(group, function, ...)                 \
    ((group) == 1   ? TYPED(function)(1, __VA_ARGS__)  \
     : (group) == 2 ? TYPED(function)(2, __VA_ARGS__)  \
     : (group) == 3 ? TYPED(function)(3, __VA_ARGS__)  \
     : (group) == 6 ? TYPED(function)(6, __VA_ARGS__)  \
                    : TYPED(function)(group, __VA_ARGS__))

/* Loop over the components of a group, unrolled up to the largest constant size in BY_GROUP. */
#define FOR_EACH_COMPONENT(k, group) _Pragma("GCC unroll 6") for (Index k = 0; k < (group); k++)

/* Set out = Gx.
 *
 * Arrays: OUT, X.
 */
KERNEL(differences) {
    DIFFERENCES_ARGUMENTS;
    Stencil stencil;
    if (!TYPED(open_stencil)(&stencil, call)) return -1;
    for (Index i = first; i < end; i++) {
        TYPED(difference_line)(&stencil, ARRAY(X), i, ROW(OUT, i), lines_of(ARRAY(OUT)) * ARRAY(OUT)->cols);
    }
    release(stencil.memory);
    return 0;
}

/* Copy line i of a stored field into stencil->field, times a factor. */
INLINE void TYPED(load_field)(const Stencil *stencil, const Grid *stored, Index i, real factor) {
    for (Index k = 0; k < stencil->components; k++) {
        real *row = stencil->field + k * stencil->stride;
        const real *from = TYPED(row_of)(stored, k, i);
        SIMD for (Index j = 0; j < stored->cols; j++) row[j] = factor * from[j];
    }
}

/* Put line i of scale * FIELD in stencil->field. There is no total, so return 0. */
static double TYPED(scaled_field)(const Call *call, const Stencil *stencil, Index i) {
    ADJOINT_ARGUMENTS;
    TYPED(load_field)(stencil, ARRAY(FIELD), i, NUMBER(SCALE));
    return 0;
}

/* Add scale * G' field to `out`.
 *
 * Arrays: OUT, FIELD. Numbers: SCALE.
 */
KERNEL(add_differences_adjoint) {
    ADJOINT_ARGUMENTS;
    return TYPED(add_field_adjoint)(call, ARRAY(OUT), first, end, TYPED(scaled_field), NULL);
}

/* Multiply one group of scratch rows by D = stiffness (I - dual half_normal' - half_normal dual'). D is the curvature
 * of the penalty weight * n, where n = sqrt(|t|^2 + smoothing^2) and t is the group's part of Gx at one pixel.
 * smooth_norm.h computes stiffness = weight / n, half_normal = t / (2 n), and the dual, which is an estimate of t / n.
 *
 * The group's rows lie `stride` apart in `field`, and `plane` apart in `dual` and `half_normal`.
 */
INLINE void TYPED(apply_curvature)(const Index group, real *field, Index stride, const real *stiffness,
                                   const real *dual, const real *half_normal, Index plane, Index cols) {
    SIMD for (Index j = 0; j < cols; j++) {
        real along_dual = 0, along_normal = 0;
        FOR_EACH_COMPONENT (k, group) {
            along_dual += dual[k * plane + j] * field[k * stride + j];
            along_normal += half_normal[k * plane + j] * field[k * stride + j];
        }
        FOR_EACH_COMPONENT (k, group) {
            field[k * stride + j] = stiffness[j] * (field[k * stride + j] - dual[k * plane + j] * along_normal -
                                                    half_normal[k * plane + j] * along_dual);
        }
    }
}

/* Put line i of DGx in stencil->field, and return 0. Without a dual, D is the stiffness alone. */
static double TYPED(curvature_field)(const Call *call, const Stencil *stencil, Index i) {
    ADD_CURVATURE_ARGUMENTS;
    const Index cols = ARRAY(OUT)->cols;
    const Index plane = lines_of(ARRAY(OUT)) * cols;
    const Index group = stencil->components / ARRAY(STIFFNESS)->planes;
    const Index is_coupled = IS_GIVEN(DUAL);
    TYPED(difference_line)(stencil, ARRAY(X), i, stencil->field, stencil->stride);
    for (Index k = 0; k < stencil->components; k += is_coupled ? group : 1) {
        real *field = stencil->field + k * stencil->stride;
        const real *stiffness = PLANE_ROW(STIFFNESS, k / group, i);
        const real *dual = PLANE_ROW(DUAL, k, i);
        const real *half_normal = PLANE_ROW(HALF_NORMAL, k, i);
        if (is_coupled) {
            BY_GROUP(group, apply_curvature, field, stencil->stride, stiffness, dual, half_normal, plane, cols);
        } else {
            SIMD for (Index j = 0; j < cols; j++) field[j] *= stiffness[j];
        }
    }
    return 0;
}

/* Add diagonal * x to line i of `out`, but set `out` to zero where the diagonal is infinite. Return the line's dot
 * product of out and x. */
static double TYPED(add_diagonal)(const Call *call, Index i) {
    ADD_CURVATURE_ARGUMENTS;
    const Index cols = ARRAY(OUT)->cols;
    double product = 0;
    for (Index channel = 0; channel < ARRAY(OUT)->planes; channel++) {
        real *out = PLANE_ROW(OUT, channel, i);
        const real *x = PLANE_ROW(X, channel, i);
        const real *diagonal = PLANE_ROW(DIAGONAL, channel, i);
        if (diagonal) {
            SIMD for (Index j = 0; j < cols; j++) {
                real sum = out[j] + diagonal[j] * x[j];
                out[j] = diagonal[j] < INFINITE ? sum : 0;
            }
        }
        product += TYPED(row_dot)(out, x, cols);
    }
    return product;
}

/* Add G'DG x + diagonal * x to `out`, but set `out` to zero where the diagonal is infinite, which marks a pixel that
 * the solver holds at its bound. Return the dot product of out and x.
 *
 * Arrays: OUT, X, STIFFNESS, DUAL, HALF_NORMAL, DIAGONAL.
 */
KERNEL(add_curvature) {
    ADD_CURVATURE_ARGUMENTS;
    return TYPED(add_field_adjoint)(call, ARRAY(OUT), first, end, TYPED(curvature_field), TYPED(add_diagonal));
}
