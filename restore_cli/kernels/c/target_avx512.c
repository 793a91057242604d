/* The kernels for x86-64 processors with AVX-512. */
#include "aligned.h"
#include "call.h"

#ifdef HAS_WIDE_TARGETS
#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx2,fma,avx512f,avx512dq,avx512vl"))), apply_to = function)
#else
#pragma GCC target("avx2,fma,avx512f,avx512dq,avx512vl,prefer-vector-width=512")
#endif

#define TARGET target_avx512
#define VECTOR_BYTES 64
#include "target.h"

#ifdef __clang__
#pragma clang attribute pop
#endif
#endif
