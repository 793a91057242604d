"""The hot loops of the solvers, which are called "kernels" here. They are unrelated to the kernel of a PSF.

Each kernel is written twice: in C under `c/`, and as a short NumPy "twin" in this package. The twin defines what the
kernel computes, is the reference for its tests, and runs instead if the C was not compiled. The decorator
`dispatch.kernel` chooses between them.

All kernels follow these rules:

- They write into their leading arguments, and return only sums or maxima.
- Arguments are passed by position. A tuple reaches the C as one argument for each of its items.
- The arrays of a call are C-contiguous, and are all float32 or all float64, except for int32 indices.
- No array that is written may overlap another array of the call.
- An image has the axes (channel, depth, row, column).

To add a kernel:

1. Write its twin in the module for its subject, with positional-only arguments, and decorate it with `@kernel`.
2. Add a row of the same name to the table in `c/signatures.h`. The row describes each argument's type and shape. If
   that is not enough to keep the kernel inside its arrays, add a check to `c/checks.h`.
3. Write `KERNEL(name)` in the header for that subject. `c/typed.h` has an example, and explains the macros. A new
   header must be included there.
4. Add random arguments for it to `CASES` in `tests/kernels/cases.py`.
5. Rebuild with `python setup.py build_ext --inplace`, and run `pytest tests/kernels`, which compares the C with the
   twin on every instruction set that the processor has.
"""

from restore_cli.kernels.dispatch import (
    Array,
    Indices,
    backend,
    copy,
    edge_padded,
    full,
    lacks_compiled,
    reuse_freed_memory,
    thread_count,
    threads,
    zeros,
)
