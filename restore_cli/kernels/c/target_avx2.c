/* The kernels for x86-64 processors with AVX2. */
#include "aligned.h"
#include "call.h"

#ifdef HAS_WIDE_TARGETS
#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx2,fma"))), apply_to = function)
#else
#pragma GCC target("avx2,fma")
#endif

#define TARGET target_avx2
#define VECTOR_BYTES 32
#include "target.h"

#ifdef __clang__
#pragma clang attribute pop
#endif
#endif
