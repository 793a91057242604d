/* The functions that the table in signatures.h names: those that count a kernel's units of work, and its checks.
 *
 * module.c has already checked each array's type, and the shapes that the table states. A check tests the rest, so that
 * no argument can make a kernel read or write outside its arrays. It returns a description of the fault, or NULL if
 * there is none.
 *
 * A `Grid` is an array with planes, depth, rows and columns. A "line" is one row of pixels, and a "unit" is the least
 * work that a thread can take. A macro named *_ARGUMENTS, from signatures.h, declares the names of one kernel's
 * arguments, and ARRAY(NAME) fetches one of them. Each section below names the header that holds its kernels and
 * explains their terms.
 */

/* Limits that keep index arithmetic and scratch memory small. They are generous bounds, not measurements. */
enum {
    LARGEST_FILTER_STEP = 1 << 20, /* pixels between the samples of a 3x3 filter */
    LARGEST_TAP_OFFSET = 2,        /* pixels from a stencil's centre, as a second difference needs */
    LARGEST_PATTERN_OFFSET = 64,   /* pixels along each axis, for the preconditioner's pattern in fsip.h */
    LARGEST_PATCH_STRIDE = 16,     /* pixels */
    LARGEST_PATCH_REACH = 64,      /* pixels */
};

/* The columns of a stencil's two tables of int32. */
enum { TAP_COLUMNS = sizeof(Tap) / sizeof(int32_t), BOX_COLUMNS = sizeof(Box) / sizeof(int32_t) };

/* Return the fault from the calling function unless the condition holds. */
#define REQUIRE(condition, fault) \
    if (!(condition)) return fault

/* Count the elements of an array. */
static Index size_of(const Grid *grid) { return grid->planes * lines_of(grid) * grid->cols; }

/* Say whether an array is 2-D, with this many columns. */
static int is_table(const Grid *grid, Index cols) { return grid->planes * grid->depth == 1 && grid->cols == cols; }

/* Say whether a number is in a range that includes both its ends. NaN is in no range. */
static int within(double number, Index least, Index most) { return number >= least && number <= most; }

/* The units of work. They are counted in the first array, unless the name says otherwise. */

/* Count the lines of one plane, for a kernel that handles all the planes of a line together. */
static Index lines(const Call *call) { return lines_of(call->array); }

/* Count the lines of all the planes. */
static Index all_lines(const Call *call) { return call->array->planes * lines_of(call->array); }

/* Count the lines of the image for `fsip_build`. Its first array holds one such image for each row of PATTERN. */
static Index lines_of_factor(const Call *call) {
    FSIP_BUILD_ARGUMENTS;
    return all_lines(call) / ARRAY(PATTERN)->rows;
}

/* Count the first array's slices. In patches.h a slice stands for a row of reference patches, and in stamps.h for a
 * pair of stars.
 */
static Index slices_of_first(const Call *call) { return call->array->depth; }

/* Count the rows of one slice. */
static Index rows_of_first(const Call *call) { return call->array->rows; }

/* Count the blocks of LINE_BLOCK lines, for the Fourier transforms along the lines. */
static Index line_blocks(const Call *call) { return blocks_of(lines(call), LINE_BLOCK); }
static Index line_blocks_of_second(const Call *call) { return blocks_of(lines_of(call->array + 1), LINE_BLOCK); }

/* Count the blocks of COLUMN_BLOCK columns in all the slices, for the Fourier transforms down the columns. */
static Index column_blocks(const Grid *grid) { return grid->depth * blocks_of(grid->cols, COLUMN_BLOCK); }
static Index column_blocks_of_first(const Call *call) { return column_blocks(call->array); }
static Index column_blocks_of_second(const Call *call) { return column_blocks(call->array + 1); }

/* Channels and 3x3 filters (vectors.h and ranks.h). */

static const char *check_mixing(const Call *call) {
    MIX_CHANNELS_ARGUMENTS;
    const Index channels = ARRAY(IMAGE)->planes;
    REQUIRE(is_table(ARRAY(MATRIX), channels) && ARRAY(MATRIX)->rows == channels,
            "the matrix must have a row and a column for each channel");
    return NULL;
}

static const char *check_filter_step(const Call *call) {
    NUMBERS(STEP);
    REQUIRE(within(call->number[STEP], 1, LARGEST_FILTER_STEP), "the step is out of range");
    return NULL;
}

/* Convolution (convolve.h). */

/* Say whether a boundary map suits an axis of `count` pixels. The map lists a source index, or -1, for each position on
 * the padded axis. It must be 1-D, have no index out of range, and contain the run 0, 1, ..., count - 1.
 */
static int is_valid_map(const Grid *map, Index count) {
    const int32_t *indices = map->data;
    for (Index k = 0; k < map->cols; k++) {
        if (indices[k] < -1 || indices[k] >= count) return 0;
    }
    return size_of(map) == map->cols && core_start(map, count) >= 0;
}

/* Check the four boundary maps against the arrays, and against a filter of this size. */
static const char *check_maps(const Call *call, Index tap_rows, Index tap_cols) {
    CONVOLVE_ARGUMENTS;
    const Grid *out = ARRAY(OUT);
    const Grid *source = ARRAY(SOURCE);
    REQUIRE(is_table(out, out->cols) && is_table(source, source->cols), "expected single planes");
    REQUIRE(is_valid_map(ARRAY(SOURCE_ROWS), source->rows) && is_valid_map(ARRAY(SOURCE_COLS), source->cols) &&
                is_valid_map(ARRAY(OUT_ROWS), out->rows) && is_valid_map(ARRAY(OUT_COLS), out->cols),
            "a boundary map does not fit its array");
    REQUIRE(ARRAY(SOURCE_ROWS)->cols == ARRAY(OUT_ROWS)->cols + tap_rows - 1 &&
                ARRAY(SOURCE_COLS)->cols == ARRAY(OUT_COLS)->cols + tap_cols - 1,
            "the boundary maps do not fit the taps");
    return NULL;
}

static const char *check_direct(const Call *call) {
    DIRECT_ARGUMENTS;
    return check_maps(call, ARRAY(TAPS)->rows, ARRAY(TAPS)->cols);
}

static const char *check_separable(const Call *call) {
    SEPARABLE_ARGUMENTS;
    REQUIRE(ARRAY(DOWN)->rows == ARRAY(ACROSS)->rows, "the two sets of taps differ in rank");
    return check_maps(call, ARRAY(DOWN)->cols, ARRAY(ACROSS)->cols);
}

/* Fourier transforms (fourier.h). */

/* Check that the transform's length has only small prime factors, and that the spectrum has room for `width` columns
 * rounded up to a multiple of COLUMN_BLOCK. `roots` holds the roots of unity, with the shape (2, length).
 */
static const char *check_spectrum(const Grid *spectrum, const Grid *roots, double width) {
    Index rest = roots->cols;
    for (Index prime = 2; prime <= LARGEST_PRIME; prime++) {
        while (rest % prime == 0) rest /= prime;
    }
    REQUIRE(rest == 1 && size_of(roots) == 2 * roots->cols, "the length must have no prime factor above 5");
    REQUIRE(spectrum->planes == 2 && within(width, 1, spectrum->cols / COLUMN_BLOCK * COLUMN_BLOCK),
            "the spectrum is too narrow");
    return NULL;
}

/* Check a transform down the columns, between an image and its half spectrum. */
static const char *check_columns(const Grid *spectrum, const Grid *image, const Grid *roots) {
    REQUIRE(image->planes == 1 && image->depth <= spectrum->depth && image->rows <= roots->cols &&
                spectrum->rows == roots->cols / 2 + 1,
            "the spectrum does not fit the image");
    return check_spectrum(spectrum, roots, (double)image->cols);
}

static const char *check_down(const Call *call) {
    FOURIER_DOWN_ARGUMENTS;
    return check_columns(ARRAY(SPECTRUM), ARRAY(IMAGE), ARRAY(ROOTS));
}

static const char *check_up(const Call *call) {
    FOURIER_UP_ARGUMENTS;
    return check_columns(ARRAY(SPECTRUM), ARRAY(IMAGE), ARRAY(ROOTS));
}

static const char *check_deep(const Call *call) {
    FOURIER_DEEP_ARGUMENTS;
    const Index depth = ARRAY(SPECTRUM)->depth;
    REQUIRE(ARRAY(ROOTS)->cols == depth && within(call->number[DEPTH], 1, depth),
            "the depth does not fit the spectrum");
    return check_spectrum(ARRAY(SPECTRUM), ARRAY(ROOTS), call->number[WIDTH]);
}

/* Check a transfer function, in the blocked layout of ../fourier.py, against the spectrum, which is the call's
 * first array. The transfer function has 1 row if it is real, and 2 if it is complex. */
static const char *check_transfer(const Call *call, const Grid *transfer, const Grid *roots, double width) {
    REQUIRE(size_of(transfer) == line_blocks(call) * roots->cols * transfer->rows * LINE_BLOCK && transfer->rows <= 2 &&
                within(width, 1, roots->cols),
            "the transfer function does not fit the spectrum");
    return check_spectrum(call->array, roots, (double)roots->cols);
}

/* Check `fourier_across`, which writes a transfer function. */
static const char *check_across(const Call *call) {
    FOURIER_ACROSS_ARGUMENTS;
    const Grid *roots = ARRAY(ROOTS);
    REQUIRE(size_of(ARRAY(TRANSFER)) == line_blocks_of_second(call) * roots->cols * 2 * LINE_BLOCK,
            "the transfer function does not fit the spectrum");
    return check_spectrum(ARRAY(SPECTRUM), roots, (double)roots->cols);
}

static const char *check_filter(const Call *call) {
    FOURIER_FILTER_ARGUMENTS;
    const char *fault = check_transfer(call, ARRAY(TRANSFER), ARRAY(ROOTS), call->number[WIDTH_IN]);
    return fault ? fault : check_transfer(call, ARRAY(TRANSFER), ARRAY(ROOTS), call->number[WIDTH_OUT]);
}

static const char *check_solve(const Call *call) {
    FOURIER_SOLVE_ARGUMENTS;
    REQUIRE(2 * size_of(ARRAY(GAINS)) == size_of(ARRAY(TRANSFER)) && ARRAY(TRANSFER)->rows == 2,
            "the gains do not fit the transfer function");
    return check_transfer(call, ARRAY(TRANSFER), ARRAY(ROOTS), call->number[WIDTH]);
}

/* Stencils (stencil.h, first_order.h and smooth_norm.h). */

/* Count the components (kinds of difference) of the call's stencil, which has one box for each. */
static Index component_count(const Call *call) {
    return call->array[call->array_count - STENCIL_TABLE_COUNT + STENCIL_BOXES].rows;
}

/* Say whether the range from `first` up to `end` lies on an axis of `count` pixels, and still does when moved by
 * `offset`. An offset beyond LARGEST_TAP_OFFSET is refused too.
 */
static int stays_inside(Index first, Index end, Index offset, Index count) {
    return first >= 0 && first <= end && end <= count && offset >= -LARGEST_TAP_OFFSET &&
           offset <= LARGEST_TAP_OFFSET && (first == end || (first + offset >= 0 && end + offset <= count));
}

/* Check the call's stencil, for an image with this many channels. `group` components share each norm of the penalty;
 * pass 1 if the kernel has no groups. `field` is an array that needs a plane for each component, or NULL, or an
 * argument that was None.
 */
static const char *check_stencil(const Call *call, Index channels, const Grid *field, double group) {
    const Grid *tables = call->array + call->array_count - STENCIL_TABLE_COUNT;
    const Grid *taps = tables + STENCIL_TAPS;
    const Grid *boxes = tables + STENCIL_BOXES;
    const Grid *factors = tables + STENCIL_FACTORS;
    const Grid *grid = call->array;
    REQUIRE(is_table(taps, TAP_COLUMNS) && is_table(boxes, BOX_COLUMNS) && size_of(factors) == taps->rows &&
                taps->rows <= MAX_TAPS,
            "the stencil's tables do not fit each other, or it has more than 256 taps");
    const Tap *tap = taps->data;
    Index next = 0; /* the first component that has had no tap yet */
    for (Index t = 0; t < taps->rows; t++) {
        const Index k = tap[t].component;
        /* A tap must start the next component, or continue the current one. */
        REQUIRE((k == next || (t > 0 && k == next - 1)) && k < boxes->rows, "the taps must be in order");
        next = k + 1;
        const Box *box = (const Box *)boxes->data + k;
        REQUIRE(within(tap[t].channel, 0, channels - 1) && stays_inside(box->z0, box->z1, tap[t].dz, grid->depth) &&
                    stays_inside(box->y0, box->y1, tap[t].dy, grid->rows) &&
                    stays_inside(box->x0, box->x1, tap[t].dx, grid->cols),
                "a tap leaves the grid, or lies more than 2 pixels from the stencil's centre");
    }
    REQUIRE(tap[taps->rows - 1].component == boxes->rows - 1, "a component has no tap");
    REQUIRE(!field || !field->data || field->planes == boxes->rows, "a field needs as many planes as components");
    REQUIRE(within(group, 1, boxes->rows) && boxes->rows % (Index)group == 0, "the groups must be of one size");
    return NULL;
}

static const char *check_differences(const Call *call) {
    DIFFERENCES_ARGUMENTS;
    return check_stencil(call, ARRAY(X)->planes, ARRAY(OUT), /* group */ 1);
}

static const char *check_adjoint(const Call *call) {
    ADJOINT_ARGUMENTS;
    return check_stencil(call, ARRAY(OUT)->planes, ARRAY(FIELD), /* group */ 1);
}

/* Check the three arrays of the penalty's curvature, and then the stencil. The three are consecutive arguments:
 * `stiffness`, the dual and the half normal.
 */
static const char *check_curvature(const Call *call, Index channels, const Grid *stiffness) {
    const Grid *dual = stiffness + 1;
    const Grid *half_normal = stiffness + 2;
    REQUIRE(component_count(call) % stiffness->planes == 0, "the stiffness needs a plane for each group");
    REQUIRE(dual->planes == half_normal->planes, "the dual and the half normal must have one shape, or both be None");
    return check_stencil(call, channels, dual, /* group */ 1);
}

static const char *check_add_curvature(const Call *call) {
    ADD_CURVATURE_ARGUMENTS;
    return check_curvature(call, ARRAY(OUT)->planes, ARRAY(STIFFNESS));
}

static const char *check_primal_step(const Call *call) {
    PRIMAL_STEP_ARGUMENTS;
    return check_stencil(call, ARRAY(X)->planes, ARRAY(DUAL), /* group */ 1);
}

static const char *check_penalty_dual_step(const Call *call) {
    PENALTY_DUAL_ARGUMENTS;
    REQUIRE(!IS_GIVEN(HEIGHT) || ARRAY(HEIGHT)->planes * call->number[GROUP] == component_count(call),
            "the height needs a plane for each group");
    return check_stencil(call, ARRAY(X)->planes, ARRAY(DUAL), call->number[GROUP]);
}

static const char *check_norm_sum(const Call *call) {
    NORM_SUM_ARGUMENTS;
    return check_stencil(call, ARRAY(X)->planes, ARRAY(DUAL), call->number[GROUP]);
}

static const char *check_norm_gradient(const Call *call) {
    NORM_GRADIENT_ARGUMENTS;
    return check_stencil(call, ARRAY(OUT)->planes, NULL, call->number[GROUP]);
}

static const char *check_faint_edges(const Call *call) {
    FAINT_EDGES_ARGUMENTS;
    return check_stencil(call, ARRAY(OUT)->planes, NULL, /* group */ 1);
}

static const char *check_norm_curvature(const Call *call) {
    NORM_CURVATURE_ARGUMENTS;
    REQUIRE(component_count(call) % ARRAY(STIFFNESS)->planes == 0, "the stiffness needs a plane for each group");
    return check_stencil(call, ARRAY(X)->planes, ARRAY(HALF_NORMAL), /* group */ 1);
}

static const char *check_norm_dual_step(const Call *call) {
    NORM_DUAL_ARGUMENTS;
    REQUIRE(ARRAY(X)->planes == ARRAY(STEP)->planes, "the step must have the shape of x");
    return check_stencil(call, ARRAY(X)->planes, ARRAY(DUAL), call->number[GROUP]);
}

/* The factorised sparse inverse (fsip.h). */

/* Check that a pattern fits the factor, and that its offsets are in ascending order and end with (0, 0). */
static const char *check_pattern(const Grid *pattern, const Grid *factor, Index channels) {
    const int32_t *pairs = pattern->data;
    REQUIRE(is_table(pattern, 2) && channels && pattern->rows * channels == factor->planes,
            "the pattern needs one offset per part of the factor");
    for (Index k = 0; k < pattern->rows; k++) {
        const Index down = DOWN_OF(pairs, k);
        const Index across = ACROSS_OF(pairs, k);
        REQUIRE(down >= -LARGEST_PATTERN_OFFSET && within(across, -LARGEST_PATTERN_OFFSET, LARGEST_PATTERN_OFFSET),
                "an offset of the pattern is too far");
        if (k + 1 < pattern->rows) {
            const Index next_down = DOWN_OF(pairs, k + 1);
            const Index next_across = ACROSS_OF(pairs, k + 1);
            REQUIRE(down < next_down || (down == next_down && across < next_across),
                    "the pattern must ascend to (0, 0)");
        } else {
            REQUIRE(down == 0 && across == 0, "the pattern must ascend to (0, 0)");
        }
    }
    return NULL;
}

static const char *check_fsip_apply(const Call *call) {
    FSIP_APPLY_ARGUMENTS;
    return check_pattern(ARRAY(PATTERN), ARRAY(FACTOR), ARRAY(OUT)->planes);
}

static const char *check_fsip_build(const Call *call) {
    FSIP_BUILD_ARGUMENTS;
    const Grid *pattern = ARRAY(PATTERN);
    const Grid *offsets = ARRAY(OFFSETS);
    const Grid *diagonal = ARRAY(DIAGONAL);
    const Index channels = ARRAY(FACTOR)->planes / pattern->rows;
    const char *fault = check_pattern(pattern, ARRAY(FACTOR), channels);
    if (fault) return fault;
    REQUIRE(is_table(offsets, 2) && offsets->rows * channels == ARRAY(BANDS)->planes, "each band needs one offset");
    REQUIRE(!diagonal->data || diagonal->planes == channels, "the diagonal must have the shape of x");
    /* The difference of any two offsets of the pattern must be the offset of a band. */
    const int32_t *pairs = pattern->data;
    for (Index a = 0; a < pattern->rows; a++) {
        for (Index b = 0; b <= a; b++) {
            const Index down = DOWN_OF(pairs, b) - DOWN_OF(pairs, a);
            const Index across = ACROSS_OF(pairs, b) - ACROSS_OF(pairs, a);
            REQUIRE(find_offset(offsets, down, across) >= 0, "a band that the pattern needs is missing");
        }
    }
    return check_curvature(call, channels, ARRAY(STIFFNESS));
}

/* Overlapping windows (overlap.h). */

/* Check either kernel of overlap.h. Both take the starts for z, y and x, and then the weights ("shares") for z, y and
 * x, in the same positions. CUT_ARGUMENTS therefore serves for both.
 */
static const char *check_windows(const Call *call, const Grid *pieces, const Grid *volume) {
    CUT_ARGUMENTS;
    const Grid *starts = ARRAY(Z_STARTS);
    const Grid *shares = ARRAY(Z_SHARES);
    const Index sides[] = {pieces->depth, pieces->rows, pieces->cols};
    REQUIRE(volume->planes == 1 && pieces->planes == starts[0].cols * starts[1].cols * starts[2].cols,
            "expected one volume, and a piece for each window");
    for (int axis = 0; axis < 3; axis++) {
        REQUIRE(shares[axis].rows == starts[axis].cols && shares[axis].cols == sides[axis],
                "the shares do not fit the windows");
    }
    return NULL;
}

static const char *check_cut(const Call *call) {
    CUT_ARGUMENTS;
    return check_windows(call, ARRAY(PIECES), ARRAY(VOLUME));
}

static const char *check_join(const Call *call) {
    JOIN_ARGUMENTS;
    return check_windows(call, ARRAY(PIECES), ARRAY(VOLUME));
}

/* Patches (patches.h). */

/* Check any kernel of patches.h. They all begin with the same three numbers, so MATCH_ARGUMENTS serves for all.
 * `strips` or `matches` may be NULL.
 */
static const char *check_patches(const Call *call, const Grid *image, const Grid *strips, const Grid *matches) {
    MATCH_ARGUMENTS;
    REQUIRE(call->number[SIDE] == PATCH_SIDE && within(call->number[STRIDE], 1, LARGEST_PATCH_STRIDE) &&
                within(call->number[REACH], 0, LARGEST_PATCH_REACH),
            "the patches' side, stride or reach is out of range");
    const Patches patches = patches_of(call);
    REQUIRE(image->depth == 1 && image->rows >= patches.side && image->cols >= patches.side,
            "expected a plane that holds a patch");
    const Index reference_rows = blocks_of(image->rows - patches.side, patches.stride) + 1;
    const Index reference_cols = blocks_of(image->cols - patches.side, patches.stride) + 1;
    REQUIRE(!strips || (strips->planes == image->planes && strips->depth == reference_rows &&
                        strips->cols == image->cols && strips->rows == patches.side + 2 * patches.reach),
            "the strips do not fit the image");
    REQUIRE(!matches || (matches->planes == 1 && matches->depth == reference_rows && matches->rows == reference_cols &&
                         matches->cols == GROUP_SIZE),
            "the matches do not fit the image");
    return NULL;
}

static const char *check_matches(const Call *call) {
    MATCH_ARGUMENTS;
    return check_patches(call, ARRAY(IMAGE), NULL, ARRAY(MATCHES));
}

static const char *check_gather(const Call *call) {
    GATHER_ARGUMENTS;
    return check_patches(call, ARRAY(IMAGE), ARRAY(STRIPS), NULL);
}

static const char *check_groups(const Call *call) {
    SHRINK_ARGUMENTS;
    return check_patches(call, ARRAY(IMAGE), ARRAY(STRIPS), ARRAY(MATCHES));
}

/* The stamps of stars (stamps.h). */

static const char *check_add_stamps(const Call *call) {
    ADD_STAMPS_ARGUMENTS;
    const Grid *plane = ARRAY(PLANE);
    const Grid *stamps = ARRAY(STAMPS);
    const Grid *corners = ARRAY(CORNERS);
    REQUIRE(is_table(plane, plane->cols), "expected a single plane");
    REQUIRE(stamps->planes == 1 && is_table(corners, 2) && corners->rows == stamps->depth,
            "each stamp needs one corner");
    return NULL;
}

static const char *check_stamp_products(const Call *call) {
    STAMP_PRODUCTS_ARGUMENTS;
    const Grid *blocks = ARRAY(BLOCKS);
    const Grid *left = ARRAY(LEFT);
    const Grid *right = ARRAY(RIGHT);
    const Grid *pairs = ARRAY(PAIRS);
    REQUIRE(left->rows == left->cols && right->rows == left->rows && right->cols == left->cols &&
                right->depth == left->depth && right->planes == left->planes,
            "the stamps must be squares of one size");
    REQUIRE(blocks->planes == 1 && blocks->rows == left->depth && blocks->cols == left->depth &&
                is_table(pairs, PAIR_COLUMNS) && pairs->rows == blocks->depth,
            "each pair needs one block");
    const int32_t *entry = pairs->data;
    for (Index pair = 0; pair < pairs->rows; pair++, entry += PAIR_COLUMNS) {
        REQUIRE(within(entry[0], 0, left->planes - 1) && within(entry[1], 0, left->planes - 1),
                "a star's index is out of range");
    }
    return NULL;
}
