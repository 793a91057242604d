/* The Python extension module `_compiled`, which has a function for each kernel in signatures.h.
 *
 * A "kernel" is a compiled loop. Each function takes the number of threads, and then the same arguments as the kernel's
 * NumPy version. The function checks the arguments, borrows the arrays' memory through the buffer protocol, releases
 * the GIL, and runs the kernel. A faulty argument raises ValueError.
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
    MAX_ITEMS = 2 * MAX_ARGUMENTS, /* arrays and numbers together */
    MAX_REQUESTED_THREADS = 1024,  /* keeps the count within an int; pool.c has a lower limit */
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
    Py_buffer view[MAX_ARGUMENTS];
    int is_output[MAX_ARGUMENTS];
    int count;
} Borrowed;

/* Say whether two buffers share any memory. */
static int share_memory(const Py_buffer *a, const Py_buffer *b) {
    const char *one = a->buf;
    const char *other = b->buf;
    return one < other + b->len && other < one + a->len;
}

/* Return the kind of a buffer's items: 'i' for signed integers, 'f' for floats, or 0 for any other kind or byte order.
 * A format's letter names a C type, not a width: NumPy's int32 is "i" on Linux and "l" on Windows.
 */
static char kind_of(const Py_buffer *view) {
    const char *format = view->format ? view->format : "B"; /* a missing format means unsigned bytes */
    if (*format == '@') format++; /* native byte order */
    if (strlen(format) != 1) return 0;
    if (strchr("bhilqn", *format)) return 'i';
    return strchr("efdg", *format) ? 'f' : 0;
}

/* Say whether a buffer's items are of this kind and size. */
static int has_item_type(const Py_buffer *view, char kind, size_t item_size) {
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
    const int is_output = code[0] == 'w' || code[0] == 'W';
    held->is_output[held->count++] = is_output;
    if (is_output && view->readonly) return "an output is read-only";
    if (!PyBuffer_IsContiguous(view, 'C')) return "arrays must be C-contiguous";
    if (view->len == 0 || view->ndim < 1) return "arrays must have axes, none empty";
    if (code[0] == 'i') {
        if (!has_item_type(view, 'i', sizeof(int32_t))) return "indices must be int32";
    } else {
        const int is_real = has_item_type(view, 'f', sizeof(float)) || has_item_type(view, 'f', sizeof(double));
        if (!is_real || view->itemsize != held->view[0].itemsize) {
            return "arrays must be all float32 or all float64";
        }
    }
    const Py_ssize_t *shape_end = view->shape + view->ndim;
    *grid = (Grid){
        .data = view->buf,
        .planes = 1,
        .depth = view->ndim > 2 ? shape_end[-3] : 1,
        .rows = view->ndim > 1 ? shape_end[-2] : 1,
        .cols = shape_end[-1],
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
        if ((is_output || held->is_output[k]) && share_memory(view, held->view + k)) {
            return "an output overlaps another array";
        }
    }
    return NULL;
}

/* List the arguments, with each tuple replaced by its items. Return how many there are, or -1 if there are too many. */
static Py_ssize_t flatten_tuples(PyObject **list, PyObject *const *given, Py_ssize_t count) {
    Py_ssize_t total = 0;
    for (Py_ssize_t k = 0; k < count; k++) {
        const int is_tuple = PyTuple_Check(given[k]);
        const Py_ssize_t items = is_tuple ? PyTuple_Size(given[k]) : 1;
        for (Py_ssize_t item = 0; item < items; item++) {
            if (total == MAX_ITEMS) return -1;
            list[total++] = is_tuple ? PyTuple_GetItem(given[k], item) : given[k];
        }
    }
    return total;
}

/* Fill `call` from a kernel's Python arguments, and check them. Return a description of the first fault, or NULL. */
static const char *parse(const Signature *signature, PyObject *const *given, Py_ssize_t count, Call *call,
                         Borrowed *held) {
    PyObject *list[MAX_ITEMS];
    PyObject **next = list;
    int numbers = 0;
    count = flatten_tuples(list, given, count);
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
            call->array_count++; /* skip a Grid, whose data stays NULL */
        } else {
            const char *fault = borrow(argument, code, held, call->array + call->array_count++, call->array);
            if (fault) return fault;
        }
        code += length;
        if (*code == ' ') code++;
    }
    if (count != 0) return "too many arguments";
    return signature->check ? signature->check(call) : NULL;
}

/* Combine the totals that the units of work have stored, in order, and return None, one float or a tuple. `kinds` has
 * 's' for each sum and 'm' for each maximum. A maximum starts from 0, so it is never negative. A NaN in any unit makes
 * the result NaN, even for a maximum, so that a failed solve is noticed.
 */
static PyObject *combine_totals(const char *kinds, const Call *call, Index units) {
    Py_ssize_t count = (Py_ssize_t)strlen(kinds);
    if (count == 0) Py_RETURN_NONE;
    double total[MAX_TOTALS] = {0};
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
        if (threads > MAX_REQUESTED_THREADS) threads = MAX_REQUESTED_THREADS;
        int status = -1;
        Py_BEGIN_ALLOW_THREADS
        call.totals = malloc((size_t)units * sizeof *call.totals);
        if (call.totals) status = run_units(kernel, &call, units, (int)threads);
        Py_END_ALLOW_THREADS
        result = status ? PyErr_NoMemory() : combine_totals(signature->totals, &call, units);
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
    /* The processor must have the instructions, and the operating system must save the wide registers. CPUID is read
     * directly, because __builtin_cpu_supports needs the compiler's runtime library. */
    const unsigned avx_features = bit_OSXSAVE | bit_AVX | bit_FMA;
    const unsigned avx512_features = bit_AVX512F | bit_AVX512DQ | bit_AVX512VL;
    unsigned eax, ebx, ecx = 0, edx, xcr0 = 0;
    __get_cpuid(CPUID_FEATURES, &eax, &ebx, &ecx, &edx);
    if ((ecx & avx_features) == avx_features) {
        __asm__ volatile("xgetbv" : "=a"(xcr0), "=d"(edx) : "c"(0));
    }
    const int avx2 = (xcr0 & XCR0_AVX) == XCR0_AVX &&
                     __get_cpuid_count(CPUID_EXTENDED_FEATURES, 0, &eax, &ebx, &ecx, &edx) && (ebx & bit_AVX2);
    const int avx512 = avx2 && (xcr0 & XCR0_AVX512) == XCR0_AVX512 && (ebx & avx512_features) == avx512_features;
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

/* Make glibc keep freed memory for reuse, because the page faults of fresh memory cost more than the arithmetic on that
 * memory. With any other C library, do nothing.
 */
static PyObject *reuse_freed_memory(PyObject *module, PyObject *nothing) {
#ifdef __GLIBC__
    const int mebibyte = 1 << 20;
    mallopt(M_ARENA_MAX, 1);                   /* one heap, so that a worker reuses what the main thread has freed */
    mallopt(M_MMAP_THRESHOLD, 32 * mebibyte);  /* use the heap for blocks up to this size, glibc's maximum */
    mallopt(M_TRIM_THRESHOLD, 256 * mebibyte); /* keep this much freed memory, enough for one image tile */
#endif
    Py_RETURN_NONE;
}

/* The cast through void (*)(void) avoids a warning: a METH_FASTCALL function is not a plain PyCFunction. */
#define METHOD(name, ...) {#name, (PyCFunction)(void (*)(void))name, METH_FASTCALL, NULL},
static PyMethodDef methods[] = {
    KERNELS(METHOD)
    {"select_target", select_target, METH_O, "Use this instruction set if the processor has it; say whether it has."},
    {"reuse_freed_memory", reuse_freed_memory, METH_NOARGS, "Make the process's allocator keep freed memory."},
    {NULL, NULL, 0, NULL},
};

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_compiled", "The hot loops.", 0, methods};

PyMODINIT_FUNC PyInit__compiled(void) { return PyModuleDef_Init(&definition); }
