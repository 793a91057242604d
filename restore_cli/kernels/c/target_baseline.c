/* The kernels for any processor: 16-byte vectors are SSE2 on x86-64 and NEON on ARM. */
#include "aligned.h"
#include "call.h"

#define TARGET target_baseline
#ifndef VECTOR_BYTES /* the tests define it, to try the code for wider vectors on any processor */
#define VECTOR_BYTES 16
#endif
#include "target.h"
