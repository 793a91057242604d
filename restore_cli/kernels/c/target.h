/* Compile every kernel for float and for double, and collect them in one `Target`.
 *
 * The including file defines TARGET, the name of that table, and VECTOR_BYTES, the width of its vectors. `Bits` is the
 * integer as wide as a `real`, and TYPED(name) gives each type its own copy of a name. typed.h uses the four macros
 * below, and undefines them at its end.
 */
#define real float
#define Bits int32_t
#define TYPED(name) name##_float32
#define SQRT __builtin_sqrtf
#include "typed.h"

#define real double
#define Bits int64_t
#define TYPED(name) name##_float64
#define SQRT __builtin_sqrt
#include "typed.h"

/* KERNELS(X), from signatures.h, expands X for each kernel, which lists the functions in order. */
#define FLOAT32(name, ...) name##_float32,
#define FLOAT64(name, ...) name##_float64,
const Target TARGET = {{KERNELS(FLOAT32)}, {KERNELS(FLOAT64)}};
