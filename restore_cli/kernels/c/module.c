/* The Python extension module `_compiled`, which has a function for each kernel in signatures.h.
 *
 * Each function takes the number of threads, and then the arguments of the kernel's NumPy twin. It checks them, borrows
 * the arrays' memory through the buffer protocol, releases the GIL, and runs the kernel. A faulty argument raises
 * ValueError. A "kernel" is a compiled loop, and its "twin" is the NumPy function that computes the same result.
 *
 * Only Python's stable ABI is used, and nothing of NumPy's, so one build serves every version of both.
 */
#define Py_LIMITED_API 0x030B0000 /* Python 3.11 */
#include <Python.h>
#include <stdlib.h>
#include <string.h>

#include "call.h"
#include "checks.h"

#ifdef HAS_WIDE_TARGETS
#include <cpuid.h>
#endif
#ifdef __GLIBC__
#include <malloc.h>
#endif

enum {
    MOST_ITEMS = 2 * MOST_ARGUMENTS, /* arrays and numbers together */
    MOST_REQUESTED_THREADS = 1024,   /* it only keeps the count within an int; pool.c has the real limit */
};

/* One row of the table in signatures.h. */
typedef struct {
    const char *name, *arguments, *totals;
    Index (*units)(const Call *call);
    const char *(*check)(const Call *call);
} Signature;

#define SIGNATURE(name, ...) {#name, __VA_ARGS__},
static const Signature signatures[] = {KERNELS(SIGNATURE)};

/* The instruction set in use, which `select_target` changes. */
static const Target *target = &target_baseline;

/* The buffers that a call holds, and must release at its end. */
typedef struct {
    Py_buffer view[MOST_ARGUMENTS];
    int written[MOST_ARGUMENTS];
    int count;
} Borrowed;

/* Say whether two buffers share any memory. */
static int overlap(const Py_buffer *a, const Py_buffer *b) {
    const char *one = a->buf;
    const char *other = b->buf;
    return one < other + b->len && other < one + a->len;
}

/* Return the kind of a buffer's items: 'i' for signed integers, 'f' for floats, or 0 for any other kind or byte order.
 * A format's letter names a C type, not a width: NumPy's int32 is "i" on Linux and "l" on Windows.
 */
static char kind_of(const Py_buffer *view) {
    const char *format = view->format ? view->format : "B";
    if (*format == '@') format++;
    if (strlen(format) != 1) return 0;
    if (strchr("bhilqn", *format)) return 'i';
    return strchr("efdg", *format) ? 'f' : 0;
}

/* Say whether a buffer's items are of this kind and size. */
static int holds(const Py_buffer *view, char kind, size_t item_size) {
    return kind_of(view) == kind && (size_t)view->itemsize == item_size;
}

/* Borrow an array's memory as `grid`, and check it against its code in signatures.h and against the call's first array.
 * Return a description of the fault, or NULL. The codes are:
 *
 *     w, r   written or only read, with the first array's depth, rows and columns. The next character gives the planes:
 *            = for as many as the first array, * for any number, or a digit.
 *     W, R   written or only read, of any shape
 *     i      int32 indices
 *
 * `parse` handles the other two: n for a number, and ? after a code for an array that may be None.
 */
static const char *borrow(PyObject *array, const char *code, Borrowed *held, Grid *grid, const Grid *first) {
    Py_buffer *view = held->view + held->count;
    if (PyObject_GetBuffer(array, view, PyBUF_RECORDS_RO)) {
        PyErr_Clear();
        return "expected an array";
    }
    const int written = code[0] == 'w' || code[0] == 'W';
    held->written[held->count++] = written;
    if (written && view->readonly) return "an output is read-only";
    if (!PyBuffer_IsContiguous(view, 'C')) return "arrays must be C-contiguous";
    if (view->len == 0 || view->ndim < 1) return "arrays must have axes, none empty";
    if (code[0] == 'i') {
        if (!holds(view, 'i', sizeof(int32_t))) return "indices must be int32";
    } else {
        const int is_real = holds(view, 'f', sizeof(float)) || holds(view, 'f', sizeof(double));
        if (!is_real || view->itemsize != held->view[0].itemsize) {
            return "arrays must be all float32 or all float64";
        }
    }
    const Py_ssize_t *end = view->shape + view->ndim;
    *grid = (Grid){
        .data = view->buf,
        .planes = 1,
        .depth = view->ndim > 2 ? end[-3] : 1,
        .rows = view->ndim > 1 ? end[-2] : 1,
        .cols = end[-1],
    };
    for (int axis = 0; axis < view->ndim - 3; axis++) grid->planes *= view->shape[axis];
    /* A lower-case w or r must have the first array's shape, and the code's second character gives its planes. */
    if (code[0] == 'w' || code[0] == 'r') {
        if (grid->depth != first->depth || grid->rows != first->rows || grid->cols != first->cols) {
            return "arrays differ in shape";
        }
        if (code[1] != '*') {
            const Index planes = code[1] == '=' ? first->planes : code[1] - '0';
            if (grid->planes != planes) return "wrong number of planes";
        }
    }
    for (int k = 0; k < held->count - 1; k++) {
        if ((written || held->written[k]) && overlap(view, held->view + k)) {
            return "an output overlaps another array";
        }
    }
    return NULL;
}

/* List the arguments, with each tuple replaced by its items. Return how many there are, or -1 if there are too many. */
static Py_ssize_t spread(PyObject **list, PyObject *const *given, Py_ssize_t count) {
    Py_ssize_t total = 0;
    for (Py_ssize_t k = 0; k < count; k++) {
        const int is_tuple = PyTuple_Check(given[k]);
        const Py_ssize_t items = is_tuple ? PyTuple_Size(given[k]) : 1;
        for (Py_ssize_t item = 0; item < items; item++) {
            if (total == MOST_ITEMS) return -1;
            list[total++] = is_tuple ? PyTuple_GetItem(given[k], item) : given[k];
        }
    }
    return total;
}

/* Fill `call` from a kernel's Python arguments, and check them. Return a description of the first fault, or NULL. */
static const char *parse(const Signature *signature, PyObject *const *given, Py_ssize_t count, Call *call,
                         Borrowed *held) {
    PyObject *list[MOST_ITEMS];
    PyObject **next = list;
    int numbers = 0;
    count = spread(list, given, count);
    if (count < 0) return "too many arguments";
    const char *code = signature->arguments;
    while (*code) {
        if (count == 0) return "too few arguments";
        count--;
        PyObject *argument = *next++;
        size_t length = strcspn(code, " ");
        if (code[0] == 'n') {
            call->number[numbers++] = PyFloat_AsDouble(argument);
            if (PyErr_Occurred()) {
                PyErr_Clear();
                return "expected a number";
            }
        } else if (argument == Py_None && code[length - 1] == '?') {
            call->grids++; /* its Grid stays zero */
        } else {
            const char *fault = borrow(argument, code, held, call->grid + call->grids++, call->grid);
            if (fault) return fault;
        }
        code += length;
        if (*code == ' ') code++;
    }
    if (count) return "too many arguments";
    return signature->check ? signature->check(call) : NULL;
}

/* Combine the totals that the units of work have stored, in order, and return None, one float or a tuple. `kinds` has
 * 's' for each sum and 'm' for each maximum. A maximum starts from 0, so it is never negative. A NaN survives even in a
 * maximum, so that a failed solve is noticed.
 */
static PyObject *collect(const char *kinds, const Call *call, Index units) {
    Py_ssize_t count = (Py_ssize_t)strlen(kinds);
    if (count == 0) Py_RETURN_NONE;
    double total[MOST_TOTALS] = {0};
    for (Index i = 0; i < units; i++) {
        for (Py_ssize_t k = 0; k < count; k++) {
            double part = call->totals[i][k];
            const int is_nan = part != part;
            if (kinds[k] == 's') {
                total[k] += part;
            } else if (part > total[k] || is_nan) {
                total[k] = part;
            }
        }
    }
    if (count == 1) return PyFloat_FromDouble(total[0]);
    PyObject *result = PyTuple_New(count);
    for (Py_ssize_t k = 0; result && k < count; k++) {
        PyObject *value = PyFloat_FromDouble(total[k]);
        if (!value || PyTuple_SetItem(result, k, value)) Py_CLEAR(result);
    }
    return result;
}

/* Run the kernel with this index. The first Python argument is the number of threads, and the rest are the kernel's. */
static PyObject *run(int index, PyObject *const *given, Py_ssize_t count) {
    const Signature *signature = signatures + index;
    long threads = count ? PyLong_AsLong(given[0]) : 0;
    if (PyErr_Occurred()) return NULL;
    Call call = {0};
    Borrowed held = {.count = 0};
    PyObject *result = NULL;
    const char *fault = threads < 1 ? "no threads to run on" : parse(signature, given + 1, count - 1, &call, &held);
    if (fault) {
        PyErr_Format(PyExc_ValueError, "%s: %s", signature->name, fault);
    } else {
        Kernel kernel = (held.view[0].itemsize == sizeof(float) ? target->float32 : target->float64)[index];
        Index units = signature->units(&call);
        if (threads > MOST_REQUESTED_THREADS) threads = MOST_REQUESTED_THREADS;
        int status = -1;
        Py_BEGIN_ALLOW_THREADS
        call.totals = malloc((size_t)units * sizeof *call.totals);
        if (call.totals) status = run_units(kernel, &call, units, (int)threads);
        Py_END_ALLOW_THREADS
        result = status ? PyErr_NoMemory() : collect(signature->totals, &call, units);
        free(call.totals);
    }
    while (held.count) PyBuffer_Release(held.view + --held.count);
    return result;
}

/* Define the Python function of each kernel. */
#define ENTRY(name, ...)                                                                 \
    static PyObject *name(PyObject *module, PyObject *const *given, Py_ssize_t count) {  \
        return run(KERNEL_##name, given, count);                                         \
    }
KERNELS(ENTRY)

/* The leaves of the CPUID instruction that list the processor's features. */
enum { CPUID_FEATURES = 1, CPUID_EXTENDED_FEATURES = 7 };

/* The bits of the register XCR0 which say that the operating system saves a set of vector registers. */
enum {
    XCR0_AVX = 0x06,    /* XMM and YMM */
    XCR0_AVX512 = 0xe0, /* the masks, the upper halves of ZMM0-15, and ZMM16-31 */
};

/* Return the kernels for the instruction set of this name, or NULL if this machine cannot run them. */
static const Target *supported_target(const char *name) {
#ifdef HAS_WIDE_TARGETS
    /* The system must also save the wide registers. __builtin_cpu_supports would need a compiler's own library. */
    const unsigned avx_features = bit_OSXSAVE | bit_AVX | bit_FMA;
    const unsigned avx512_features = bit_AVX512F | bit_AVX512DQ | bit_AVX512VL;
    unsigned eax, ebx, ecx = 0, edx, saved = 0;
    __get_cpuid(CPUID_FEATURES, &eax, &ebx, &ecx, &edx);
    if ((ecx & avx_features) == avx_features) {
        __asm__ volatile("xgetbv" : "=a"(saved), "=d"(edx) : "c"(0));
    }
    const int avx2 = (saved & XCR0_AVX) == XCR0_AVX &&
                     __get_cpuid_count(CPUID_EXTENDED_FEATURES, 0, &eax, &ebx, &ecx, &edx) && (ebx & bit_AVX2);
    const int avx512 = avx2 && (saved & XCR0_AVX512) == XCR0_AVX512 && (ebx & avx512_features) == avx512_features;
    if (avx512 && !strcmp(name, "avx512")) return &target_avx512;
    if (avx2 && !strcmp(name, "avx2")) return &target_avx2;
#endif
    return strcmp(name, "baseline") ? NULL : &target_baseline;
}

/* Use the instruction set of this name if the machine supports it, and return whether it does. */
static PyObject *select_target(PyObject *module, PyObject *name) {
    const char *text = PyUnicode_AsUTF8AndSize(name, NULL);
    if (!text) return NULL;
    const Target *chosen = supported_target(text);
    if (chosen) target = chosen;
    return PyBool_FromLong(chosen != NULL);
}

/* Make glibc keep freed memory for reuse, because a fresh page costs more than the arithmetic on it. With any other C
 * library, do nothing.
 */
static PyObject *reuse_freed_memory(PyObject *module, PyObject *nothing) {
#ifdef __GLIBC__
    const int mebibyte = 1 << 20;
    mallopt(M_ARENA_MAX, 1);                   /* one heap, so that a worker reuses what the main thread has freed */
    mallopt(M_MMAP_THRESHOLD, 32 * mebibyte);  /* blocks come from the heap, up to the most that glibc allows */
    mallopt(M_TRIM_THRESHOLD, 256 * mebibyte); /* the heap keeps as much as a tile needs */
#endif
    Py_RETURN_NONE;
}

#define METHOD(name, ...) {#name, (PyCFunction)(void (*)(void))name, METH_FASTCALL, NULL},
static PyMethodDef methods[] = {
    KERNELS(METHOD)
    {"select_target", select_target, METH_O, "Use this instruction set if the processor has it; say whether it has."},
    {"reuse_freed_memory", reuse_freed_memory, METH_NOARGS, "Make the process's allocator keep freed memory."},
    {NULL, NULL, 0, NULL},
};

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_compiled", "The hot loops.", 0, methods};

PyMODINIT_FUNC PyInit__compiled(void) { return PyModuleDef_Init(&definition); }
