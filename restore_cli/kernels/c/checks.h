/* What each kernel needs beyond the table in call.h, so that no argument can make it leave its arrays.
 * A check returns what is wrong, or NULL.
 */
#define REQUIRE(condition, fault) \
    if (!(condition)) return fault

static Index size_of(const Grid *grid) { return grid->planes * lines_of(grid) * grid->cols; }

static int is_table(const Grid *grid, Index cols) { return grid->planes * grid->depth == 1 && grid->cols == cols; }

static int within(double number, Index least, Index most) { return number >= least && number <= most; }

/* The units of work. */

static Index lines(const Call *call) { return lines_of(call->grid); }

static Index all_lines(const Call *call) { return call->grid->planes * lines_of(call->grid); }

static Index lines_of_factor(const Call *call) { return all_lines(call) / call->grid[6].rows; }

static Index slices_of_first(const Call *call) { return call->grid->depth; }
static Index rows_of_first(const Call *call) { return call->grid->rows; }

static Index line_blocks(const Call *call) { return blocks_of(lines(call), LINE_BLOCK); }

static Index line_blocks_of_second(const Call *call) { return blocks_of(lines_of(call->grid + 1), LINE_BLOCK); }
static Index column_blocks(const Grid *grid) { return grid->depth * blocks_of(grid->cols, COLUMN_BLOCK); }

static Index column_blocks_of_first(const Call *call) { return column_blocks(call->grid); }

static Index column_blocks_of_second(const Call *call) { return column_blocks(call->grid + 1); }

static const char *check_mixing(const Call *call) {
    const Index channels = call->grid->planes;
    return is_table(call->grid + 1, channels) && call->grid[1].rows == channels ? NULL : "the matrix does not fit";
}

static const char *check_around(const Call *call) { return within(call->number[0], 1, 1 << 20) ? NULL : "no such step"; }

/* Convolution. */

static int maps_onto(const Grid *map, Index count) {
    const int32_t *at = map->data;
    for (Index k = 0; k < map->cols; k++)
        if (at[k] < -1 || at[k] >= count) return 0;
    return size_of(map) == map->cols && core_of(map, count) >= 0;
}

static const char *check_maps(const Call *call, Index tap_rows, Index tap_cols) {
    const Grid *out = call->grid, *source = out + 1, *map = out + 3;
    REQUIRE(is_table(out, out->cols) && is_table(source, source->cols), "expected single planes");
    REQUIRE(maps_onto(map, source->rows) && maps_onto(map + 1, source->cols) && maps_onto(map + 2, out->rows) &&
                maps_onto(map + 3, out->cols),
            "a boundary map does not fit its array");
    REQUIRE(map[0].cols == map[2].cols + tap_rows - 1 && map[1].cols == map[3].cols + tap_cols - 1,
            "the boundary maps do not fit the taps");
    return NULL;
}

static const char *check_direct(const Call *call) { return check_maps(call, call->grid[7].rows, call->grid[7].cols); }

static const char *check_separable(const Call *call) {
    REQUIRE(call->grid[7].rows == call->grid[8].rows, "the two sets of taps differ in rank");
    return check_maps(call, call->grid[7].cols, call->grid[8].cols);
}

/* Fourier transforms. */

static const char *check_spectrum(const Grid *spectrum, const Grid *roots, double width) {
    Index rest = roots->cols;
    for (Index prime = 2; prime <= 5; prime++)
        while (rest % prime == 0) rest /= prime;
    REQUIRE(rest == 1 && size_of(roots) == 2 * roots->cols, "the length must have no prime factor above 5");
    REQUIRE(spectrum->planes == 2 && within(width, 1, spectrum->cols / COLUMN_BLOCK * COLUMN_BLOCK),
            "the spectrum is too narrow");
    return NULL;
}

static const char *check_columns(const Grid *spectrum, const Grid *image, const Grid *roots) {
    REQUIRE(image->planes == 1 && image->depth <= spectrum->depth && image->rows <= roots->cols &&
                spectrum->rows == roots->cols / 2 + 1,
            "the spectrum does not fit the image");
    return check_spectrum(spectrum, roots, (double)image->cols);
}

static const char *check_down(const Call *call) { return check_columns(call->grid, call->grid + 1, call->grid + 2); }

static const char *check_up(const Call *call) { return check_columns(call->grid + 1, call->grid, call->grid + 3); }

static const char *check_deep(const Call *call) {
    const Index depth = call->grid->depth;
    REQUIRE(call->grid[1].cols == depth && within(call->number[0], 1, depth), "the depth does not fit the spectrum");
    return check_spectrum(call->grid, call->grid + 1, call->number[1]);
}

static const char *check_across(const Call *call, const Grid *transfer, const Grid *roots, double width) {
    REQUIRE(size_of(transfer) == line_blocks(call) * roots->cols * transfer->rows * LINE_BLOCK &&
                transfer->rows <= 2 && within(width, 1, roots->cols),
            "the transfer function does not fit the spectrum");
    return check_spectrum(call->grid, roots, (double)roots->cols);
}

static const char *check_table(const Call *call) {
    const Grid *roots = call->grid + 2;
    REQUIRE(size_of(call->grid) == line_blocks_of_second(call) * roots->cols * 2 * LINE_BLOCK,
            "the transfer function does not fit the spectrum");
    return check_spectrum(call->grid + 1, roots, (double)roots->cols);
}

static const char *check_filter(const Call *call) {
    const char *fault = check_across(call, call->grid + 1, call->grid + 2, call->number[0]);
    return fault ? fault : check_across(call, call->grid + 1, call->grid + 2, call->number[1]);
}

static const char *check_solve(const Call *call) {
    REQUIRE(2 * size_of(call->grid + 3) == size_of(call->grid + 2) && call->grid[2].rows == 2,
            "the gains do not fit the transfer function");
    return check_across(call, call->grid + 2, call->grid + 4, call->number[0]);
}

/* Stencils. */

static Index components(const Call *call) { return call->grid[call->grids - 2].rows; }

static int stays_inside(Index first, Index end, Index offset, Index count) {
    return first >= 0 && first <= end && end <= count && offset >= -2 && offset <= 2 &&
           (first == end || (first + offset >= 0 && end + offset <= count));
}

/* `field` may be NULL or None. */
static const char *check_stencil(const Call *call, Index channels, const Grid *field, double group) {
    const Grid *taps = call->grid + call->grids - 3, *boxes = taps + 1, *grid = call->grid;
    REQUIRE(is_table(taps, 5) && is_table(boxes, 6) && size_of(taps + 2) == taps->rows && taps->rows <= MOST_TAPS,
            "the stencil's tables do not fit each other");
    const Tap *tap = taps->data;
    for (Index t = 0, next = 0; t < taps->rows; next = tap[t++].component + 1) {
        const Index k = tap[t].component;
        REQUIRE((k == next || (t > 0 && k == next - 1)) && k < boxes->rows, "the taps must be in order");
        const Box *box = (const Box *)boxes->data + k;
        REQUIRE(within(tap[t].channel, 0, channels - 1) && stays_inside(box->z0, box->z1, tap[t].dz, grid->depth) &&
                    stays_inside(box->y0, box->y1, tap[t].dy, grid->rows) &&
                    stays_inside(box->x0, box->x1, tap[t].dx, grid->cols),
                "a tap leaves the grid");
    }
    REQUIRE(tap[taps->rows - 1].component == boxes->rows - 1, "a component has no tap");
    REQUIRE(!field || !field->data || field->planes == boxes->rows, "a field needs as many planes as components");
    REQUIRE(within(group, 1, boxes->rows) && boxes->rows % (Index)group == 0, "the groups must be of one size");
    return NULL;
}

static const char *check_differences(const Call *call) {
    return check_stencil(call, call->grid[1].planes, call->grid, 1);
}

static const char *check_adjoint(const Call *call) {
    return check_stencil(call, call->grid->planes, call->grid + 1, 1);
}

/* `curvature` points at the stiffness, which the dual and the bend follow. */
static const char *check_curvature(const Call *call, Index channels, const Grid *curvature) {
    REQUIRE(components(call) % curvature->planes == 0, "the stiffness needs a plane for each group");
    REQUIRE(curvature[1].planes == curvature[2].planes, "the dual and the bend go together");
    return check_stencil(call, channels, curvature + 1, 1);
}

static const char *check_add_curvature(const Call *call) {
    return check_curvature(call, call->grid->planes, call->grid + 2);
}

static const char *check_primal_step(const Call *call) {
    return check_stencil(call, call->grid->planes, call->grid + 3, 1);
}

static const char *check_penalty_dual_step(const Call *call) {
    REQUIRE(!call->grid[2].data || call->grid[2].planes * call->number[0] == components(call),
            "the height needs a plane for each group");
    return check_stencil(call, call->grid[1].planes, call->grid, call->number[0]);
}

static const char *check_norm_sum(const Call *call) {
    return check_stencil(call, call->grid->planes, call->grid + 1, call->number[0]);
}

static const char *check_norm_gradient(const Call *call) {
    return check_stencil(call, call->grid->planes, NULL, call->number[0]);
}

static const char *check_faint_edges(const Call *call) { return check_stencil(call, call->grid->planes, NULL, 1); }

static const char *check_norm_curvature(const Call *call) {
    REQUIRE(components(call) % call->grid->planes == 0, "the stiffness needs a plane for each group");
    return check_stencil(call, call->grid[2].planes, call->grid + 1, 1);
}

static const char *check_norm_dual_step(const Call *call) {
    REQUIRE(call->grid[1].planes == call->grid[2].planes, "the step must be like x");
    return check_stencil(call, call->grid[1].planes, call->grid, call->number[0]);
}

/* The factorised sparse inverse. */

static const char *check_pattern(const Grid *pattern, const Grid *factor, Index channels) {
    const int32_t *at = pattern->data;
    REQUIRE(is_table(pattern, 2) && channels && pattern->rows * channels == factor->planes,
            "the pattern needs one offset per part of the factor");
    for (Index k = 0; k < pattern->rows; k++, at += 2) {
        REQUIRE(at[0] >= -64 && within(at[1], -64, 64), "an offset of the pattern is too far");
        REQUIRE(k + 1 < pattern->rows ? at[0] < at[2] || (at[0] == at[2] && at[1] < at[3]) : !at[0] && !at[1],
                "the pattern must ascend to (0, 0)");
    }
    return NULL;
}

static const char *check_fsip_apply(const Call *call) {
    return check_pattern(call->grid + 3, call->grid + 2, call->grid->planes);
}

static const char *check_fsip_build(const Call *call) {
    const Grid *pattern = call->grid + 6, *offsets = call->grid + 7, *diagonal = call->grid + 5;
    const Index channels = call->grid->planes / pattern->rows;
    const char *fault = check_pattern(pattern, call->grid, channels);
    if (fault) return fault;
    REQUIRE(is_table(offsets, 2) && offsets->rows * channels == call->grid[1].planes, "each band needs one offset");
    REQUIRE(!diagonal->data || diagonal->planes == channels, "the diagonal must be like x");
    const int32_t *at = pattern->data;
    for (Index a = 0; a < pattern->rows; a++)
        for (Index b = 0; b <= a; b++)
            REQUIRE(find_offset(offsets, at[2 * b] - at[2 * a], at[2 * b + 1] - at[2 * a + 1]) >= 0,
                    "a band that the pattern needs is missing");
    return check_curvature(call, channels, call->grid + 2);
}

/* Windows. */

static const char *check_windows(const Call *call, const Grid *pieces, const Grid *volume) {
    const Grid *starts = call->grid + 2, *shares = call->grid + 5;
    const Index sides[] = {pieces->depth, pieces->rows, pieces->cols};
    REQUIRE(volume->planes == 1 && pieces->planes == starts[0].cols * starts[1].cols * starts[2].cols,
            "expected one volume, and a piece for each window");
    for (int axis = 0; axis < 3; axis++)
        REQUIRE(shares[axis].rows == starts[axis].cols && shares[axis].cols == sides[axis],
                "the shares do not fit the windows");
    return NULL;
}

static const char *check_cut(const Call *call) { return check_windows(call, call->grid, call->grid + 1); }
static const char *check_join(const Call *call) { return check_windows(call, call->grid + 1, call->grid); }

/* Patches. `strips` or `matches` may be NULL. */

static const char *check_patches(const Call *call, const Grid *image, const Grid *strips, const Grid *matches) {
    REQUIRE(call->number[0] == PATCH_SIDE && within(call->number[1], 1, 16) && within(call->number[2], 0, 64),
            "the patches' side, stride or reach is out of range");
    const Patches patches = patches_of(call);
    REQUIRE(image->depth == 1 && image->rows >= patches.side && image->cols >= patches.side,
            "expected a plane that holds a patch");
    const Index down = blocks_of(image->rows - patches.side, patches.stride) + 1;
    const Index across = blocks_of(image->cols - patches.side, patches.stride) + 1;
    REQUIRE(!strips || (strips->planes == image->planes && strips->depth == down && strips->cols == image->cols &&
                        strips->rows == patches.side + 2 * patches.reach),
            "the strips do not fit the image");
    REQUIRE(!matches || (matches->planes == 1 && matches->depth == down && matches->rows == across &&
                         matches->cols == GROUP_SIZE),
            "the matches do not fit the image");
    return NULL;
}

static const char *check_matches(const Call *call) { return check_patches(call, call->grid + 1, NULL, call->grid); }
static const char *check_gather(const Call *call) { return check_patches(call, call->grid, call->grid + 1, NULL); }

static const char *check_groups(const Call *call) {
    return check_patches(call, call->grid + 1, call->grid, call->grid + 2);
}

/* The stamps of stars. */

static const char *check_add_stamps(const Call *call) {
    const Grid *plane = call->grid, *stamps = plane + 1, *corners = plane + 2;
    REQUIRE(is_table(plane, plane->cols), "expected a single plane");
    REQUIRE(stamps->planes == 1 && is_table(corners, 2) && corners->rows == stamps->depth,
            "each stamp needs one corner");
    return NULL;
}

static const char *check_stamp_products(const Call *call) {
    const Grid *blocks = call->grid, *left = blocks + 1, *right = blocks + 2, *pairs = blocks + 3;
    REQUIRE(left->rows == left->cols && right->rows == left->rows && right->cols == left->cols &&
                right->depth == left->depth && right->planes == left->planes,
            "the stamps must be squares of one size");
    REQUIRE(blocks->planes == 1 && blocks->rows == left->depth && blocks->cols == left->depth && is_table(pairs, 4) &&
                pairs->rows == blocks->depth,
            "each pair needs one block");
    const int32_t *entry = pairs->data;
    for (Index pair = 0; pair < pairs->rows; pair++, entry += 4)
        REQUIRE(within(entry[0], 0, left->planes - 1) && within(entry[1], 0, left->planes - 1), "no such star");
    return NULL;
}
