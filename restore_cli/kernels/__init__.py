"""The hot loops. Each is written twice: in C under `c/`, and as the short NumPy twin that documents it.

Kernels write into their leading arguments. All arrays of a call are C-contiguous and of one floating-point type.
An image has the axes channel, depth, row and column.
"""

from restore_cli.kernels.dispatch import (
    Array,
    Indices,
    backend,
    continued,
    copy,
    full,
    lacks_compiled,
    reuse_freed_memory,
    thread_count,
    threads,
    zeros,
)
