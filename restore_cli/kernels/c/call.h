/* The records that the binding (module.c), the thread pool (pool.c) and the kernels share.
 *
 * A "kernel" here is a compiled loop over an image, and not a PSF. A call from Python goes through three steps:
 *
 *     1. module.c checks the arguments against the table in signatures.h, and puts them in a `Call`.
 *     2. pool.c divides the work into "units", and gives each thread a range of them.
 *     3. The kernel works on the units from `first` up to, but not including, `end`.
 *
 * A unit is usually a "line", which is one row of pixels. A kernel that returns sums or maxima stores them for each
 * unit, and module.c combines them in order. No result therefore depends on the number of threads.
 *
 * typed.h explains the macros with which the kernels are written.
 */
#ifndef RESTORE_CALL_H
#define RESTORE_CALL_H

#include <stddef.h>
#include <stdint.h>

#include "signatures.h"

typedef ptrdiff_t Index; /* a signed index or count, as wide as a pointer */

/* The sizes of fixed tables. Each is large enough for every kernel. */
enum {
    MAX_ARGUMENTS = 12, /* arrays in one call, and also numbers in one call */
    MAX_TOTALS = 8,     /* numbers that a kernel returns */
    MAX_TAPS = 256,     /* terms ("taps") of a finite-difference stencil */
};

/* The denoiser filters groups of similar square patches. Both sizes are fixed, so that its loops unroll. */
enum {
    PATCH_SIDE = 6,  /* pixels */
    GROUP_SIZE = 16, /* patches */
};

/* The columns of stamps.h's table of overlapping stars: the two stars' indices, and their offset down and across. */
enum { PAIR_COLUMNS = 4 };

/* The Fourier kernels' units of work, which must equal those in ../fourier.py. Both are multiples of 16, the number of
 * floats in the widest vector, so that a spectrum has one layout on every processor.
 */
enum {
    COLUMN_BLOCK = 32, /* columns */
    LINE_BLOCK = 16,   /* lines */
};

/* The largest prime factor that an FFT's length may have. fourier.h has butterflies for the primes 2, 3 and 5. */
enum { LARGEST_PRIME = 5 };

/* A C-contiguous array. Its last three axes are the depth, rows and columns, and a missing axis has the length 1. All
 * earlier axes are merged into "planes", so the planes of an image are its channels. A "slice" is the 2-D image at one
 * depth.
 */
typedef struct {
    void *data; /* NULL if the argument was None */
    Index planes, depth, rows, cols;
} Grid;

/* The arguments of one call. Arrays and numbers are counted separately, each in the order of the Python signature. */
typedef struct {
    Grid array[MAX_ARGUMENTS];
    double number[MAX_ARGUMENTS];
    int array_count;              /* how many array arguments there are, including any None */
    double (*totals)[MAX_TOTALS]; /* totals[unit][k] is one unit's part of the k-th result */
} Call;

/* ARRAYS and NUMBERS name the positions of the arguments within one function. After
 *
 *     ARRAYS(OUT, OTHER);
 *
 * OUT is 0 and OTHER is 1. The next three macros take such a name, and need a variable `call` in scope.
 */
#define ARRAYS(...) enum { __VA_ARGS__ }
#define NUMBERS(...) enum { __VA_ARGS__ }
#define ARRAY(name) (call->array + (name))              /* a pointer to the array's Grid */
#define IS_GIVEN(name) (call->array[name].data != NULL) /* false if the array was None */
#define WHOLE_NUMBER(name) ((Index)call->number[name])

/* A finite-difference stencil is passed as the last three arrays of a call: its `Tap`s, its `Box`es, and a coefficient
 * for each tap. STENCIL_TABLE_COUNT is therefore 3.
 */
enum { STENCIL_TAPS, STENCIL_BOXES, STENCIL_FACTORS, STENCIL_TABLE_COUNT };

/* One term of a finite difference. `component` says which difference (such as d/dx) the term belongs to. The other
 * fields give the channel and offset of the pixel that the term reads.
 */
typedef struct {
    int32_t component, channel, dz, dy, dx;
} Tap;

/* The pixels at which a component is defined: z0 <= z < z1, y0 <= y < y1 and x0 <= x < x1. */
typedef struct {
    int32_t z0, z1, y0, y1, x0, x1;
} Box;

/* The geometry of the denoiser's patches, in pixels, as in `Patches` of ../patches.py: a patch's side, the distance
 * between reference patches, and how far from a reference patch similar ones are sought. */
typedef struct {
    Index side, stride, reach;
} Patches;

/* A kernel processes the units first <= unit < end. It returns 0, or -1 if it runs out of memory. */
typedef int (*Kernel)(const Call *call, Index first, Index end);

/* Give each kernel in signatures.h an index, named KERNEL_dot and so on. */
#define KERNEL_INDEX(name, ...) KERNEL_##name,
enum { KERNELS(KERNEL_INDEX) KERNEL_COUNT };

/* Every kernel for float and for double, compiled for one instruction set. */
typedef struct {
    Kernel float32[KERNEL_COUNT], float64[KERNEL_COUNT];
} Target;

/* Defined if the AVX2 and AVX-512 kernels are built. GCC on Windows is excluded, because it does not align the stack
 * for such wide vectors.
 */
#if defined(__x86_64__) && (defined(__clang__) || !defined(_WIN32)) && !defined(BASELINE_ONLY)
#define HAS_WIDE_TARGETS 1
extern const Target target_avx2, target_avx512;
#endif
extern const Target target_baseline;

/* Run a kernel on up to `threads` threads, including the caller's. Return 0, or -1 if memory ran out. */
int run_units(Kernel kernel, const Call *call, Index units, int threads);

/* Count the lines in one plane of an array. */
static inline Index lines_of(const Grid *grid) { return grid->depth * grid->rows; }

/* Count the blocks of size `block` that are needed to cover `count` items. */
static inline Index blocks_of(Index count, Index block) { return (count + block - 1) / block; }

/* Return the patches' geometry, which is the first three numbers of each kernel in patches.h. */
static inline Patches patches_of(const Call *call) {
    NUMBERS(SIDE, STRIDE, REACH);
    return (Patches){WHOLE_NUMBER(SIDE), WHOLE_NUMBER(STRIDE), WHOLE_NUMBER(REACH)};
}

/* Return where reference patch k starts along an axis of this length. The last patch is flush with the edge. */
static inline Index patch_start(Patches patches, Index k, Index length) {
    return k * patches.stride < length - patches.side ? k * patches.stride : length - patches.side;
}

/* A boundary map lists the source index of each position on a padded axis. Its "core" is the run 0, 1, ..., count - 1.
 * Return where the core starts, or -1 if there is none. For the map (1, 0, 0, 1, 2, 2, 1) and count = 3, that is 2.
 */
static inline Index core_start(const Grid *map, Index count) {
    const int32_t *indices = map->data;
    for (Index start = 0; start + count <= map->cols; start++) {
        Index matched = 0;
        while (matched < count && indices[start + matched] == matched) matched++;
        if (matched == count) return start;
    }
    return -1;
}

/* The two parts of row k in a table of (down, across) offsets. */
#define DOWN_OF(offsets, k) ((offsets)[2 * (k)])
#define ACROSS_OF(offsets, k) ((offsets)[2 * (k) + 1])

/* Return the row that holds (down, across) in a table of offsets with two columns, or -1 if none does. */
static inline Index find_offset(const Grid *offsets, Index down, Index across) {
    const int32_t *pairs = offsets->data;
    for (Index k = 0; k < offsets->rows; k++) {
        if (DOWN_OF(pairs, k) == down && ACROSS_OF(pairs, k) == across) return k;
    }
    return -1;
}

#endif
