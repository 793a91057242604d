/* The differences G, their adjoint, and the stencil G'DG. A difference that would leave the grid is zero. */

INLINE void TYPED(difference_row)(const Grid *image, Index i, Index order, real *down, real *across) {
    const Index cols = image->cols;
    const real *x = TYPED(row_of)(image, 0, i);
    if (i + order >= image->rows) memset(down, 0, (size_t)cols * sizeof(real));
    else if (order == 1) SIMD for (Index j = 0; j < cols; j++) down[j] = x[j + cols] - x[j];
    else SIMD for (Index j = 0; j < cols; j++) down[j] = (x[j + 2 * cols] - x[j + cols]) - (x[j + cols] - x[j]);
    if (order == 1) SIMD for (Index j = 0; j < cols - 1; j++) across[j] = x[j + 1] - x[j];
    else SIMD for (Index j = 0; j < cols - 2; j++) across[j] = (x[j + 2] - x[j + 1]) - (x[j + 1] - x[j]);
    for (Index j = MAX(cols - order, 0); j < cols; j++) across[j] = 0;
}

/* What G' needs for one row: the fluxes down of this row and the two above, and those across, which have
 * zeros before them. Rows are pushed from the top, starting `order` rows early. */
typedef struct {
    real *memory, *down[3], *across, *spare[2];
} TYPED(Fluxes);

static int TYPED(open_fluxes)(TYPED(Fluxes) *flux, Index cols) {
    const Index stride = PADDED(cols);
    real *at = TYPED(scratch)(6 * stride);
    if (at)
        *flux = (TYPED(Fluxes)){at, {at, at + stride, at + 2 * stride}, at + 3 * stride + 16,
                                {at + 4 * stride + 16, at + 5 * stride + 16}};
    return at != NULL;
}

/* Makes down[0] free for the next row's fluxes. */
INLINE void TYPED(shift_fluxes)(TYPED(Fluxes) *flux) {
    real *oldest = flux->down[2];
    flux->down[2] = flux->down[1], flux->down[1] = flux->down[0], flux->down[0] = oldest;
}

INLINE void TYPED(zero_outward_fluxes)(TYPED(Fluxes) *flux, const Grid *grid, Index i, Index order) {
    if (i + order >= grid->rows) memset(flux->down[0], 0, (size_t)grid->cols * sizeof(real));
    for (Index j = MAX(grid->cols - order, 0); j < grid->cols; j++) flux->across[j] = 0;
}

INLINE void TYPED(push_fluxes)(TYPED(Fluxes) *flux, const Grid *field, Index i, Index order) {
    TYPED(shift_fluxes)(flux);
    memcpy(flux->down[0], TYPED(row_of)(field, 0, i), (size_t)field->cols * sizeof(real));
    memcpy(flux->across, TYPED(row_of)(field, 1, i), (size_t)field->cols * sizeof(real));
    TYPED(zero_outward_fluxes)(flux, field, i, order);
}

/* out = base + G' fluxes for the row pushed last; out may be base. */
INLINE void TYPED(add_flux_row)(real *out, const real *base, const TYPED(Fluxes) *flux, Index cols, Index order) {
    const real *here = flux->down[0], *above = flux->down[1], *top = flux->down[2], *across = flux->across;
    if (order == 1)
        SIMD for (Index j = 0; j < cols; j++) out[j] = base[j] + ((above[j] - here[j]) + (across[j - 1] - across[j]));
    else
        SIMD for (Index j = 0; j < cols; j++)
            out[j] = base[j] + ((top[j] - 2 * above[j] + here[j]) + (across[j - 2] - 2 * across[j - 1] + across[j]));
}

KERNEL(differences) {
    for (Index i = first; i < last; i++)
        TYPED(difference_row)(call->grid + 1, i, (Index)NUMBER(0), PLANE_ROW(0, 0, i), PLANE_ROW(0, 1, i));
    return 0;
}

KERNEL(add_differences_adjoint) {
    const Index order = (Index)NUMBER(0), cols = call->grid->cols;
    TYPED(Fluxes) flux;
    if (!TYPED(open_fluxes)(&flux, cols)) return -1;
    for (Index i = MAX(first - order, 0); i < last; i++) {
        TYPED(push_fluxes)(&flux, call->grid + 1, i, order);
        if (i >= first) TYPED(add_flux_row)(ROW(0, i), ROW(0, i), &flux, cols, order);
    }
    free(flux.memory);
    return 0;
}

KERNEL(add_curvature) {
    const Index order = (Index)NUMBER(0), cols = call->grid->cols;
    TYPED(Fluxes) flux;
    if (!TYPED(open_fluxes)(&flux, cols)) return -1;
    for (Index i = MAX(first - order, 0); i < last; i++) {
        TYPED(shift_fluxes)(&flux);
        real *down = flux.down[0], *across = flux.across;
        const real *on_down = PLANE_ROW(2, 0, i), *on_across = PLANE_ROW(2, 1, i);
        TYPED(difference_row)(call->grid + 1, i, order, down, across);
        if (call->grid[2].planes == 3) {
            const real *mixed = PLANE_ROW(2, 2, i);
            SIMD for (Index j = 0; j < cols; j++) {
                real v = down[j], h = across[j];
                down[j] = on_down[j] * v + mixed[j] * h;
                across[j] = mixed[j] * v + on_across[j] * h;
            }
            TYPED(zero_outward_fluxes)(&flux, call->grid, i, order);
        } else {
            SIMD for (Index j = 0; j < cols; j++) down[j] *= on_down[j], across[j] *= on_across[j];
        }
        if (i < first) continue;
        real *out = ROW(0, i);
        const real *x = ROW(1, i), *diagonal = ROW(3, i);
        TYPED(add_flux_row)(out, out, &flux, cols, order);
        if (diagonal) SIMD for (Index j = 0; j < cols; j++) {
            real sum = out[j] + diagonal[j] * x[j];
            out[j] = diagonal[j] < INFINITE ? sum : 0;
        }
        call->totals[i][0] = TYPED(row_dot)(out, x, cols);
    }
    free(flux.memory);
    return 0;
}
