/* Compiles every kernel for float and for double. The including file sets TARGET and VECTOR_BYTES. */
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

#define FLOAT32(name, ...) name##_float32,
#define FLOAT64(name, ...) name##_float64,
const Target TARGET = {{KERNELS(FLOAT32)}, {KERNELS(FLOAT64)}};
