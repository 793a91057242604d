/* The boundary with Python: checks every argument against the table in call.h, then releases the GIL. */
#define Py_LIMITED_API 0x030B0000
#include <Python.h>
#include <stdlib.h>
#include <string.h>

#include "call.h"

/* A further check returns what is wrong, or NULL. `numbers` counts the numbers passed. */
typedef const char *(*Check)(const Call *call, int numbers);

static const char *check_order(const Call *call, int numbers) {
    double order = call->number[numbers - 1];
    return order == 1 || order == 2 ? NULL : "the order must be 1 or 2";
}

static const char *check_curvature(const Call *call, int numbers) {
    Index planes = call->grid[2].planes;
    if (planes != 2 && !(planes == 3 && call->number[numbers - 1] == 1))
        return "the curvature must have 2 planes, or 3 for first differences";
    return check_order(call, numbers);
}

static int maps_onto(const Grid *map, Index count) {
    const int32_t *at = map->data;
    for (Index k = 0; k < map->cols; k++)
        if (at[k] < -1 || at[k] >= count) return 0;
    return map->rows == 1 && core_of(map, count) >= 0;
}

static const char *check_maps(const Call *call, Index tap_rows, Index tap_cols) {
    const Grid *out = call->grid, *source = out + 1, *map = out + 3;
    if (!maps_onto(map, source->rows) || !maps_onto(map + 1, source->cols) || !maps_onto(map + 2, out->rows) ||
        !maps_onto(map + 3, out->cols))
        return "a boundary map does not fit its array";
    if (map[0].cols != map[2].cols + tap_rows - 1 || map[1].cols != map[3].cols + tap_cols - 1)
        return "the boundary maps do not fit the taps";
    return NULL;
}

static const char *check_direct(const Call *call, int numbers) {
    return check_maps(call, call->grid[7].rows, call->grid[7].cols);
}

static const char *check_separable(const Call *call, int numbers) {
    if (call->grid[7].rows != call->grid[8].rows) return "the two sets of taps differ in rank";
    return check_maps(call, call->grid[7].cols, call->grid[8].cols);
}

static const char *check_pattern(const Grid *pattern, Index planes) {
    const int32_t *at = pattern->data;
    if (pattern->cols != 2 || pattern->rows != planes) return "the pattern needs one offset per plane of the factor";
    for (Index k = 0; k < planes; k++, at += 2) {
        if (at[0] < -64 || at[1] < -64 || at[1] > 64) return "an offset of the pattern is too far";
        int in_order = k + 1 < planes ? at[0] < at[2] || (at[0] == at[2] && at[1] < at[3]) : !at[0] && !at[1];
        if (!in_order) return "the pattern must ascend to (0, 0)";
    }
    return NULL;
}

static const char *check_fsip_apply(const Call *call, int numbers) {
    return check_pattern(call->grid + 3, call->grid[2].planes);
}

static const char *check_fsip_build(const Call *call, int numbers) {
    const Grid *pattern = call->grid + 4, *offsets = call->grid + 5;
    const char *fault = check_pattern(pattern, call->grid[0].planes);
    if (fault) return fault;
    if (offsets->cols != 2 || offsets->rows != call->grid[1].planes) return "each band needs one offset";
    const int32_t *at = pattern->data;
    for (Index a = 0; a < pattern->rows; a++)
        for (Index b = 0; b <= a; b++)
            if (find_offset(offsets, at[2 * b] - at[2 * a], at[2 * b + 1] - at[2 * a + 1]) < 0)
                return "a band that the pattern needs is missing";
    return check_curvature(call, numbers);
}

typedef struct {
    const char *name, *arguments, *totals;
    Check check;
} Signature;

#define SIGNATURE(name, arguments, totals, check) {#name, arguments, totals, check},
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

/* Borrows an array's memory as `grid`; returns what is wrong with it, or NULL. */
static const char *borrow(PyObject *array, const char *code, Borrowed *held, Grid *grid, const Grid *first) {
    Py_buffer *view = held->view + held->count;
    if (PyObject_GetBuffer(array, view, PyBUF_RECORDS_RO)) {
        PyErr_Clear();
        return "expected an array";
    }
    int written = held->written[held->count++] = code[0] == 'w';
    if (written && view->readonly) return "an output is read-only";
    if (!PyBuffer_IsContiguous(view, 'C')) return "arrays must be C-contiguous";
    if (view->len == 0 || view->ndim < 1 || view->ndim > 3) return "arrays must have 1 to 3 axes, none empty";
    if (code[0] == 'i' && strcmp(view->format, "i")) return "indices must be int32";
    if (code[0] != 'i' && (strcmp(view->format, held->view[0].format) ||
                           (strcmp(view->format, "f") && strcmp(view->format, "d"))))
        return "arrays must be all float32 or all float64";
    const Py_ssize_t *end = view->shape + view->ndim;
    *grid = (Grid){view->buf, view->ndim > 2 ? end[-3] : 1, view->ndim > 1 ? end[-2] : 1, end[-1]};
    int framed = written || code[0] == 'r';
    if (framed && (grid->rows != first->rows || grid->cols != first->cols)) return "arrays differ in shape";
    if (code[1] != '*' && grid->planes != (framed ? code[1] - '0' : 1)) return "wrong number of planes";
    for (int k = 0; k < held->count - 1; k++)
        if ((written || held->written[k]) && overlap(view, held->view + k)) return "an output overlaps another array";
    return NULL;
}

static const char *parse(const Signature *signature, PyObject *const *given, Py_ssize_t count, Call *call,
                         Borrowed *held) {
    int grids = 0, numbers = 0;
    for (const char *code = signature->arguments; *code; code += *code == ' ') {
        if (count-- == 0) return "too few arguments";
        PyObject *argument = *given++;
        size_t length = strcspn(code, " ");
        if (code[0] == 'n') {
            call->number[numbers++] = PyFloat_AsDouble(argument);
            if (PyErr_Occurred()) return PyErr_Clear(), "expected a number";
        } else if (argument == Py_None && code[length - 1] == '?') {
            grids++;
        } else {
            const char *fault = borrow(argument, code, held, call->grid + grids++, call->grid);
            if (fault) return fault;
        }
        code += length;
    }
    if (count) return "too many arguments";
    return signature->check ? signature->check(call, numbers) : NULL;
}

/* None, one number or a tuple. A NaN in any row survives, so that a failed solve is noticed. */
static PyObject *collect(const char *kinds, const Call *call) {
    Py_ssize_t count = (Py_ssize_t)strlen(kinds);
    if (count == 0) Py_RETURN_NONE;
    double total[MOST_TOTALS] = {0};
    for (Index i = 0; i < call->grid[0].rows; i++)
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
        Kernel kernel = (held.view[0].itemsize == sizeof(float) ? target->single : target->twice)[index];
        Index rows = call.grid[0].rows;
        int status = -1;
        Py_BEGIN_ALLOW_THREADS
        call.totals = malloc((size_t)rows * sizeof *call.totals);
        if (call.totals) status = run_rows(kernel, &call, rows, threads > 1024 ? 1024 : (int)threads);
        Py_END_ALLOW_THREADS
        result = status ? PyErr_NoMemory() : collect(signature->totals, &call);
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
    int avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
    int avx512 = avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
                 __builtin_cpu_supports("avx512vl");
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

#define METHOD(name, ...) {#name, (PyCFunction)(void (*)(void))name, METH_FASTCALL, NULL},
static PyMethodDef methods[] = {
    KERNELS(METHOD)
    {"select_target", select_target, METH_O, "Use this instruction set if the processor has it; say whether it has."},
    {NULL, NULL, 0, NULL},
};

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_compiled", "The hot loops.", 0, methods};

PyMODINIT_FUNC PyInit__compiled(void) { return PyModuleDef_Init(&definition); }
