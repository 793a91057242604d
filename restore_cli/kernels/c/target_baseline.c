/* The kernels for any processor: 16-byte vectors are SSE2 on x86-64 and NEON on ARM. */
#include <stdlib.h>
#include <string.h>

#include "call.h"

#define TARGET target_baseline
#define VECTOR_BYTES 16
#include "target.h"
