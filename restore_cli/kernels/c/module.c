/* The boundary with Python: checks every argument against the table in call.h, then releases the GIL. */
#define Py_LIMITED_API 0x030B0000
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

typedef struct {
    const char *name, *arguments, *totals;
    Index (*units)(const Call *call);
    const char *(*check)(const Call *call);
} Signature;

#define SIGNATURE(name, ...) {#name, __VA_ARGS__},
static const Signature signatures[] = {KERNELS(SIGNATURE)};

static const Target *target = &target_baseline;

typedef struct {
    Py_buffer view[MOST_ARGUMENTS];
    int written[MOST_ARGUMENTS];
    int count;
} Borrowed;

static int overlap(const Py_buffer *a, const Py_buffer *b) {
    const char *one = a->buf, *other = b->buf;
    return one < other + b->len && other < one + a->len;
}

/* The kind of a buffer's items: 'i' for signed integers, 'f' for floats, or 0 for any other kind or byte order.
 * A format's letter names a C type, not a width: NumPy's int32 is "i" on Linux and "l" on Windows. */
static char kind_of(const Py_buffer *view) {
    const char *format = view->format ? view->format : "B";
    if (*format == '@') format++;
    if (strlen(format) != 1) return 0;
    if (strchr("bhilqn", *format)) return 'i';
    return strchr("efdg", *format) ? 'f' : 0;
}

static int holds(const Py_buffer *view, char kind, size_t item_size) {
    return kind_of(view) == kind && (size_t)view->itemsize == item_size;
}

/* Borrows an array's memory as `grid`; returns what is wrong with it, or NULL. */
static const char *borrow(PyObject *array, const char *code, Borrowed *held, Grid *grid, const Grid *first) {
    Py_buffer *view = held->view + held->count;
    if (PyObject_GetBuffer(array, view, PyBUF_RECORDS_RO)) {
        PyErr_Clear();
        return "expected an array";
    }
    int written = held->written[held->count++] = code[0] == 'w' || code[0] == 'W';
    if (written && view->readonly) return "an output is read-only";
    if (!PyBuffer_IsContiguous(view, 'C')) return "arrays must be C-contiguous";
    if (view->len == 0 || view->ndim < 1) return "arrays must have axes, none empty";
    if (code[0] == 'i') {
        if (!holds(view, 'i', sizeof(int32_t))) return "indices must be int32";
    } else {
        const int is_real = holds(view, 'f', sizeof(float)) || holds(view, 'f', sizeof(double));
        if (!is_real || view->itemsize != held->view[0].itemsize) return "arrays must be all float32 or all float64";
    }
    const Py_ssize_t *end = view->shape + view->ndim;
    *grid = (Grid){view->buf, 1, view->ndim > 2 ? end[-3] : 1, view->ndim > 1 ? end[-2] : 1, end[-1]};
    for (int axis = 0; axis < view->ndim - 3; axis++) grid->planes *= view->shape[axis];
    if (code[0] == 'w' || code[0] == 'r') {
        if (grid->depth != first->depth || grid->rows != first->rows || grid->cols != first->cols)
            return "arrays differ in shape";
        if (code[1] != '*' && grid->planes != (code[1] == '=' ? first->planes : code[1] - '0'))
            return "wrong number of planes";
    }
    for (int k = 0; k < held->count - 1; k++)
        if ((written || held->written[k]) && overlap(view, held->view + k)) return "an output overlaps another array";
    return NULL;
}

/* Lists the arguments with each tuple replaced by its items. Returns how many there are, or -1 if too many. */
static Py_ssize_t spread(PyObject **list, PyObject *const *given, Py_ssize_t count) {
    Py_ssize_t total = 0;
    for (Py_ssize_t k = 0; k < count; k++) {
        const int is_tuple = PyTuple_Check(given[k]);
        for (Py_ssize_t item = 0; item < (is_tuple ? PyTuple_Size(given[k]) : 1); item++) {
            if (total == 2 * MOST_ARGUMENTS) return -1;
            list[total++] = is_tuple ? PyTuple_GetItem(given[k], item) : given[k];
        }
    }
    return total;
}

static const char *parse(const Signature *signature, PyObject *const *given, Py_ssize_t count, Call *call,
                         Borrowed *held) {
    PyObject *list[2 * MOST_ARGUMENTS], **next = list;
    int numbers = 0;
    count = spread(list, given, count);
    for (const char *code = signature->arguments; *code && count >= 0; code += *code == ' ') {
        if (count-- == 0) return "too few arguments";
        PyObject *argument = *next++;
        size_t length = strcspn(code, " ");
        if (code[0] == 'n') {
            call->number[numbers++] = PyFloat_AsDouble(argument);
            if (PyErr_Occurred()) return PyErr_Clear(), "expected a number";
        } else if (argument == Py_None && code[length - 1] == '?') {
            call->grids++;
        } else {
            const char *fault = borrow(argument, code, held, call->grid + call->grids++, call->grid);
            if (fault) return fault;
        }
        code += length;
    }
    if (count) return "too many arguments";
    return signature->check ? signature->check(call) : NULL;
}

/* None, one number or a tuple. A NaN in any unit survives, so that a failed solve is noticed. */
static PyObject *collect(const char *kinds, const Call *call, Index units) {
    Py_ssize_t count = (Py_ssize_t)strlen(kinds);
    if (count == 0) Py_RETURN_NONE;
    double total[MOST_TOTALS] = {0};
    for (Index i = 0; i < units; i++)
        for (Py_ssize_t k = 0; k < count; k++) {
            double part = call->totals[i][k];
            total[k] = kinds[k] == 's' ? total[k] + part : part > total[k] || part != part ? part : total[k];
        }
    if (count == 1) return PyFloat_FromDouble(total[0]);
    PyObject *result = PyTuple_New(count);
    for (Py_ssize_t k = 0; result && k < count; k++) {
        PyObject *value = PyFloat_FromDouble(total[k]);
        if (!value || PyTuple_SetItem(result, k, value)) Py_CLEAR(result);
    }
    return result;
}

/* The first argument is the number of threads; the rest are the kernel's. */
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
        int status = -1;
        Py_BEGIN_ALLOW_THREADS
        call.totals = malloc((size_t)units * sizeof *call.totals);
        if (call.totals) status = run_units(kernel, &call, units, threads > 1024 ? 1024 : (int)threads);
        Py_END_ALLOW_THREADS
        result = status ? PyErr_NoMemory() : collect(signature->totals, &call, units);
        free(call.totals);
    }
    while (held.count) PyBuffer_Release(held.view + --held.count);
    return result;
}

#define ENTRY(name, ...)                                                                 \
    static PyObject *name(PyObject *module, PyObject *const *given, Py_ssize_t count) { \
        return run(KERNEL_##name, given, count);                                         \
    }
KERNELS(ENTRY)

static const Target *supported_target(const char *name) {
#ifdef HAS_WIDE_TARGETS
    /* The system must also save the wide registers. __builtin_cpu_supports would need a compiler's own library. */
    const unsigned avx = bit_OSXSAVE | bit_AVX | bit_FMA, wide = bit_AVX512F | bit_AVX512DQ | bit_AVX512VL;
    unsigned a, b, c = 0, d, saved = 0;
    __get_cpuid(1, &a, &b, &c, &d);
    if ((c & avx) == avx) __asm__ volatile("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));
    const int avx2 = (saved & 0x6) == 0x6 && __get_cpuid_count(7, 0, &a, &b, &c, &d) && (b & bit_AVX2);
    const int avx512 = avx2 && (saved & 0xe0) == 0xe0 && (b & wide) == wide;
    if (avx512 && !strcmp(name, "avx512")) return &target_avx512;
    if (avx2 && !strcmp(name, "avx2")) return &target_avx2;
#endif
    return strcmp(name, "baseline") ? NULL : &target_baseline;
}

static PyObject *select_target(PyObject *module, PyObject *name) {
    const char *text = PyUnicode_AsUTF8AndSize(name, NULL);
    if (!text) return NULL;
    const Target *chosen = supported_target(text);
    if (chosen) target = chosen;
    return PyBool_FromLong(chosen != NULL);
}

/* A fresh page costs more than the arithmetic on it. So large blocks come from the heap, up to the most that glibc
 * allows, and the heap keeps as much as a tile needs. There is one heap, so that a worker reuses what the main thread
 * has freed. */
static PyObject *reuse_freed_memory(PyObject *module, PyObject *nothing) {
#ifdef __GLIBC__
    mallopt(M_ARENA_MAX, 1), mallopt(M_MMAP_THRESHOLD, 32 << 20), mallopt(M_TRIM_THRESHOLD, 256 << 20);
#endif
    Py_RETURN_NONE;
}

#define METHOD(name, ...) {#name, (PyCFunction)(void (*)(void))name, METH_FASTCALL, NULL},
static PyMethodDef methods[] = {
    KERNELS(METHOD)
    {"select_target", select_target, METH_O, "Use this instruction set if the processor has it; say whether it has."},
    {"reuse_freed_memory", reuse_freed_memory, METH_NOARGS, "Set the allocator of the whole process."},
    {NULL, NULL, 0, NULL},
};

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_compiled", "The hot loops.", 0, methods};

PyMODINIT_FUNC PyInit__compiled(void) { return PyModuleDef_Init(&definition); }
