/* The differences G, their adjoint and G'DG, for any stencil. They go line by line: a line's components are made in
 * scratch rows that stay in the cache, and the adjoint adds them to the lines that their taps lie on.
 */

typedef struct {
    const Grid *grid;
    const Tap *tap;
    const Box *box;
    const real *factor;
    Index taps, components, stride;
    Index before, after;        /* how many lines the taps reach to each side */
    int16_t by_line[MOST_TAPS]; /* the taps, with those on one line of one channel together */
    real *memory, *flux, *spare; /* two sets of rows, each row with zeros on both sides */
} TYPED(Stencil);
#define Stencil TYPED(Stencil)

INLINE Index TYPED(line_offset)(const Stencil *s, const Tap *tap) { return tap->dz * s->grid->rows + tap->dy; }

INLINE int TYPED(on_one_line)(const Tap *a, const Tap *b) {
    return a->channel == b->channel && a->dz == b->dz && a->dy == b->dy;
}

INLINE int TYPED(has_line)(const Box *box, Index z, Index y) {
    return z >= box->z0 && z < box->z1 && y >= box->y0 && y < box->y1 && box->x0 < box->x1;
}

static int TYPED(open_stencil)(Stencil *s, const Call *call) {
    const Grid *tables = call->grid + call->grids - 3;
    *s = (Stencil){call->grid,     tables[0].data, tables[1].data, tables[2].data, tables[0].rows,
                   tables[1].rows, PADDED(call->grid->cols)};
    for (Index t = 0, placed = 0; t < s->taps; t++) {
        s->before = MAX(s->before, -TYPED(line_offset)(s, s->tap + t));
        s->after = MAX(s->after, TYPED(line_offset)(s, s->tap + t));
        Index earliest = 0;
        while (!TYPED(on_one_line)(s->tap + earliest, s->tap + t)) earliest++;
        for (Index u = t; earliest == t && u < s->taps; u++)
            if (TYPED(on_one_line)(s->tap + u, s->tap + t)) s->by_line[placed++] = (int16_t)u;
    }
    s->memory = TYPED(scratch)(2 * s->components * s->stride + 16);
    if (!s->memory) return 0;
    s->flux = s->memory + 16, s->spare = s->flux + s->components * s->stride;
    return 1;
}

INLINE void TYPED(mix_few)(real *out, const int adds, const real *const *line, const real *factor, const int count,
                           Index cols) {
    const real *from[4];
    real by[4];
    UNROLLED for (int t = 0; t < count; t++) from[t] = line[t], by[t] = factor[t];
    SIMD for (Index j = 0; j < cols; j++) {
        real sum = by[0] * from[0][j];
        UNROLLED for (int t = 1; t < count; t++) sum += by[t] * from[t][j];
        out[j] = adds ? out[j] + sum : sum;
    }
}

/* out (+)= the sum of factor[t] * line[t], four lines at a time. */
static void TYPED(mix_lines)(real *out, int adds, const real *const *line, const real *factor, Index count,
                             Index cols) {
#define MIX(n) (adds ? TYPED(mix_few)(out, 1, line, factor, n, cols) : TYPED(mix_few)(out, 0, line, factor, n, cols))
    for (; count > 0; count -= 4, line += 4, factor += 4, adds = 1)
        count == 1 ? MIX(1) : count == 2 ? MIX(2) : count == 3 ? MIX(3) : MIX(4);
#undef MIX
}

INLINE void TYPED(zero_outside)(real *row, Index from, Index to, Index cols) {
    for (Index j = 0; j < from; j++) row[j] = 0;
    for (Index j = to; j < cols; j++) row[j] = 0;
}

/* The components of Gx on line i, into rows that lie `stride` apart. */
static void TYPED(difference_line)(const Stencil *s, const Grid *x, Index i, real *out, Index stride) {
    const Index z = i / x->rows, y = i % x->rows;
    const real *line[MOST_TAPS];
    for (Index k = 0, t = 0; k < s->components; k++, out += stride) {
        const Box *box = s->box + k;
        const Index start = t;
        while (t < s->taps && s->tap[t].component == k) t++;
        if (!TYPED(has_line)(box, z, y)) {
            memset(out, 0, (size_t)x->cols * sizeof(real));
            continue;
        }
        for (const Tap *tap = s->tap + start; tap < s->tap + t; tap++)
            line[tap - s->tap] = TYPED(row_of)(x, tap->channel, i + TYPED(line_offset)(s, tap)) + box->x0 + tap->dx;
        TYPED(mix_lines)(out + box->x0, 0, line + start, s->factor + start, t - start, box->x1 - box->x0);
        TYPED(zero_outside)(out, box->x0, box->x1, x->cols);
    }
}

/* Adds G' of line i's fluxes to those of out's lines first..last that it touches. */
static void TYPED(spread_line)(const Stencil *s, const Grid *out, Index i, Index first, Index last) {
    const Index z = i / out->rows, y = i % out->rows;
    const real *line[MOST_TAPS];
    real factor[MOST_TAPS];
    for (Index k = 0; k < s->components; k++)
        TYPED(zero_outside)(s->flux + k * s->stride, s->box[k].x0, s->box[k].x1, out->cols);
    for (Index u = 0; u < s->taps;) {
        const Tap *leader = s->tap + s->by_line[u];
        const Index target = i + TYPED(line_offset)(s, leader);
        Index count = 0;
        for (; u < s->taps && TYPED(on_one_line)(s->tap + s->by_line[u], leader); u++) {
            const Tap *tap = s->tap + s->by_line[u];
            line[count] = s->flux + tap->component * s->stride - tap->dx, factor[count] = s->factor[s->by_line[u]];
            count += TYPED(has_line)(s->box + tap->component, z, y);
        }
        if (target >= first && target < last)
            TYPED(mix_lines)(TYPED(row_of)(out, leader->channel, target), 1, line, factor, count, out->cols);
    }
}

/* Puts line i's fluxes in s->flux, and returns a figure of that line. */
typedef double (*TYPED(MakeFlux))(const Call *call, const Stencil *s, Index i);
/* Is told of each line once G' is complete there, and returns a figure of it. */
typedef double (*TYPED(Finish))(const Call *call, Index i);

/* out += G' fluxes on lines first..last. Neighbouring threads both make the fluxes near their border. */
static int TYPED(add_fluxes)(const Call *call, const Grid *out, Index first, Index last, TYPED(MakeFlux) make,
                             TYPED(Finish) finish) {
    Stencil s;
    if (!TYPED(open_stencil)(&s, call)) return -1;
    for (Index i = MAX(first - s.after, 0); i < last + s.before; i++) {
        if (i < lines_of(out)) {
            const double figure = make(call, &s, i);
            if (i >= first && i < last) call->totals[i][0] = figure;
            TYPED(spread_line)(&s, out, i, first, last);
        }
        if (finish && i - s.before >= first) call->totals[i - s.before][0] = finish(call, i - s.before);
    }
    release(s.memory);
    return 0;
}

/* Calls an inlined function with the usual sizes of group as constants, so that its loop vectorises. */
#define BY_GROUP(group, function, ...)                 \
    ((group) == 1   ? TYPED(function)(1, __VA_ARGS__)  \
     : (group) == 2 ? TYPED(function)(2, __VA_ARGS__)  \
     : (group) == 3 ? TYPED(function)(3, __VA_ARGS__)  \
     : (group) == 6 ? TYPED(function)(6, __VA_ARGS__)  \
                    : TYPED(function)(group, __VA_ARGS__))
#define EACH_OF_GROUP _Pragma("GCC unroll 6") for (Index k = 0; k < group; k++)

KERNEL(differences) {
    Stencil s;
    if (!TYPED(open_stencil)(&s, call)) return -1;
    for (Index i = first; i < last; i++)
        TYPED(difference_line)(&s, call->grid + 1, i, ROW(0, i), lines_of(call->grid) * call->grid->cols);
    release(s.memory);
    return 0;
}

INLINE void TYPED(load_fluxes)(const Stencil *s, const Grid *field, Index i, real factor) {
    for (Index k = 0; k < s->components; k++) {
        real *flux = s->flux + k * s->stride;
        const real *from = TYPED(row_of)(field, k, i);
        SIMD for (Index j = 0; j < field->cols; j++) flux[j] = factor * from[j];
    }
}

static double TYPED(scaled_field)(const Call *call, const Stencil *s, Index i) {
    TYPED(load_fluxes)(s, call->grid + 1, i, NUMBER(0));
    return 0;
}

KERNEL(add_differences_adjoint) { return TYPED(add_fluxes)(call, call->grid, first, last, TYPED(scaled_field), NULL); }

INLINE void TYPED(weigh_group)(const Index group, real *flux, Index stride, const real *stiffness, const real *dual,
                               const real *bend, Index plane, Index cols) {
    SIMD for (Index j = 0; j < cols; j++) {
        real along_dual = 0, along_bend = 0;
        EACH_OF_GROUP {
            along_dual += dual[k * plane + j] * flux[k * stride + j];
            along_bend += bend[k * plane + j] * flux[k * stride + j];
        }
        EACH_OF_GROUP flux[k * stride + j] =
            stiffness[j] * (flux[k * stride + j] - dual[k * plane + j] * along_bend - bend[k * plane + j] * along_dual);
    }
}

static double TYPED(weighed_differences)(const Call *call, const Stencil *s, Index i) {
    const Index cols = call->grid->cols, plane = lines_of(call->grid) * cols;
    const Index group = s->components / call->grid[2].planes, is_bent = call->grid[3].data != NULL;
    TYPED(difference_line)(s, call->grid + 1, i, s->flux, s->stride);
    for (Index k = 0; k < s->components; k += is_bent ? group : 1) {
        real *flux = s->flux + k * s->stride;
        const real *stiffness = PLANE_ROW(2, k / group, i), *dual = PLANE_ROW(3, k, i), *bend = PLANE_ROW(4, k, i);
        if (is_bent) BY_GROUP(group, weigh_group, flux, s->stride, stiffness, dual, bend, plane, cols);
        else SIMD for (Index j = 0; j < cols; j++) flux[j] *= stiffness[j];
    }
    return 0;
}

static double TYPED(add_diagonal)(const Call *call, Index i) {
    const Index cols = call->grid->cols;
    double product = 0;
    for (Index channel = 0; channel < call->grid->planes; channel++) {
        real *out = PLANE_ROW(0, channel, i);
        const real *x = PLANE_ROW(1, channel, i), *diagonal = PLANE_ROW(5, channel, i);
        if (diagonal) SIMD for (Index j = 0; j < cols; j++) {
            real sum = out[j] + diagonal[j] * x[j];
            out[j] = diagonal[j] < INFINITE ? sum : 0;
        }
        product += TYPED(row_dot)(out, x, cols);
    }
    return product;
}

KERNEL(add_curvature) {
    return TYPED(add_fluxes)(call, call->grid, first, last, TYPED(weighed_differences), TYPED(add_diagonal));
}
