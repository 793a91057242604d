/* Allocate memory that starts on a cache line, for which Windows and POSIX have different calls.
 *
 * `allocate` returns NULL if it fails. Pass `release` only a pointer from `allocate`, or NULL.
 */
#ifndef RESTORE_ALIGNED_H
#define RESTORE_ALIGNED_H

#include <stdlib.h>
#include <string.h>

enum { CACHE_LINE = 64 }; /* bytes */

#ifdef _WIN32
#include <malloc.h>

static inline void *allocate(size_t bytes) { return _aligned_malloc(bytes, CACHE_LINE); }
static inline void release(void *memory) { _aligned_free(memory); }
#else
static inline void *allocate(size_t bytes) {
    void *memory;
    return posix_memalign(&memory, CACHE_LINE, bytes) ? NULL : memory;
}
static inline void release(void *memory) { free(memory); }
#endif

#endif
