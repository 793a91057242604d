"""Choose between the compiled kernels and their NumPy twins, limit their threads, and allocate their arrays.

A "kernel" here is a hot loop that is written in C, and not a PSF. Its "twin" is a NumPy function that computes the same
result.

The compiled kernels use the widest instruction set that the processor has. The environment variable RESTORE_KERNELS can
limit that to `avx512`, `avx2` or `baseline`, or choose the twins with `numpy`. An empty value counts as unset, and any
other value is ignored with a warning.

The arrays from `zeros`, `full`, `copy` and `edge_padded` start on a cache line, where vector loads are quickest.
"""

import functools
import importlib
import math
import os
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from types import ModuleType
from typing import Any, ParamSpec, TypeVar, cast

import numpy as np
from numpy.typing import DTypeLike, NDArray

Array = NDArray[np.floating[Any]]
Indices = NDArray[np.int32]

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

TARGETS = ("avx512", "avx2", "baseline")  # the instruction sets, from the widest
_CACHE_LINE = 64  # bytes


def _load() -> tuple[ModuleType | None, str]:
    """Return the compiled module, or None if the twins are to run, and a description of that choice."""
    wanted = os.environ.get("RESTORE_KERNELS")
    valid_values = (*TARGETS, "numpy")
    if wanted and wanted not in valid_values:
        warnings.warn(
            f"RESTORE_KERNELS={wanted!r} is not valid and is ignored. Unset it, or set it to one of these values: "
            f"{', '.join(valid_values)}.",
            RuntimeWarning,
            stacklevel=1,
        )
    if wanted == "numpy":
        return None, "numpy"
    try:
        module = importlib.import_module("restore_cli.kernels._compiled")
    except ImportError:
        return None, "numpy"
    widest = TARGETS.index(wanted) if wanted in TARGETS else 0
    for target in TARGETS[widest:]:
        if module.select_target(target):  # false if the processor lacks it; every processor has the baseline
            break
    return module, f"compiled ({target})"


compiled, _backend = _load()


class _ThreadLimit(threading.local):
    """The number of threads that a kernel may use. Each calling thread has its own number."""

    threads = 1


_thread_limit = _ThreadLimit()


def backend() -> str:
    """Describe the kernels in use: "numpy", or "compiled" with the instruction set."""
    return _backend


def lacks_compiled() -> bool:
    """Say whether the twins are in use because the compiled kernels are missing, and not by request."""
    return compiled is None and os.environ.get("RESTORE_KERNELS") != "numpy"


def reuse_freed_memory() -> None:
    """Make glibc keep freed memory for reuse, because faulting in a new page takes longer than computing on it.

    This affects the whole process, so the command line calls this function and the Python interface does not.
    """
    if compiled:
        compiled.reuse_freed_memory()


@contextmanager
def threads(count: int) -> Iterator[None]:
    """Let the kernels called from this thread use `count` cores. Their results do not depend on the count."""
    before = _thread_limit.threads
    _thread_limit.threads = max(1, count)
    try:
        yield
    finally:
        _thread_limit.threads = before


def thread_count() -> int:
    """Return how many cores the kernels that are called from this thread may use."""
    return _thread_limit.threads


def kernel(twin: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Replace a NumPy twin by the compiled kernel of the same name, if the compiled kernels are in use.

    The twin then stays available as the attribute `__wrapped__`.
    """
    if compiled is None:
        return twin
    compiled_kernel = getattr(compiled, twin.__name__)

    @functools.wraps(twin)
    def run(*arguments: Any) -> Any:
        return compiled_kernel(_thread_limit.threads, *arguments)

    return cast(Callable[_Arguments, _Result], run)


def zeros(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Return an aligned array of zeros, whose pages the system supplies when they are first used."""
    return _aligned(np.zeros, shape, dtype)


def full(shape: tuple[int, ...], value: float, dtype: DTypeLike) -> Array:
    """Return an aligned array that is filled with a value.

    Prefer this function to `zeros` for an array that a kernel updates in place. `zeros` leaves its memory untouched.
    Each page then faults once when it is first read and again when it is first written, which stalls the threads.
    """
    result = _aligned(np.empty, shape, dtype)
    result.fill(value)
    return result


def copy(array: NDArray[Any], dtype: DTypeLike | None = None) -> Array:
    """Return an aligned, C-contiguous copy of an array, converted to `dtype` if that is given."""
    result = _aligned(np.empty, array.shape, dtype or array.dtype)
    result[...] = array
    return result


def edge_padded(array: Array, margins: Sequence[tuple[int, int]]) -> Array:
    """Return an aligned copy of an array, padded by repeating its outermost values.

    `margins` has a pair (before, after) of pixel counts for each axis. This is `np.pad` with the mode "edge".
    """
    spans = [slice(before, before + side) for side, (before, _) in zip(array.shape, margins, strict=True)]
    shape = tuple(span.stop + after for span, (_, after) in zip(spans, margins, strict=True))
    result = _aligned(np.empty, shape, array.dtype)
    result[tuple(spans)] = array
    for axis, span in enumerate(spans):
        view = result.swapaxes(0, axis)  # with this axis first
        view[: span.start] = view[span.start]
        view[span.stop :] = view[span.stop - 1]
    return result


def _aligned(allocate: Callable[..., NDArray[np.uint8]], shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Return an array that starts on a cache line, in memory from `np.zeros` or `np.empty`."""
    size = np.dtype(dtype).itemsize * math.prod(shape)
    memory = allocate(size + _CACHE_LINE, np.uint8)
    address = memory.__array_interface__["data"][0]
    start = -address % _CACHE_LINE  # the bytes up to the next cache line
    return cast(Array, memory[start : start + size].view(dtype).reshape(shape))
