/* Compiles every kernel for float and for double. The including file sets TARGET and VECTOR_BYTES. */
#define real float
#define TYPED(name) name##_single
#define SQRT __builtin_sqrtf
#include "typed.h"

#define real double
#define TYPED(name) name##_twice
#define SQRT __builtin_sqrt
#include "typed.h"

#define SINGLE(name, ...) name##_single,
#define TWICE(name, ...) name##_twice,
const Target TARGET = {{KERNELS(SINGLE)}, {KERNELS(TWICE)}};
