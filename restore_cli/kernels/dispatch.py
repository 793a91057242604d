"""Chooses between a compiled kernel and its NumPy twin, and says how many threads it may use."""

import functools
import importlib
import math
import os
import threading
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

TARGETS = ("avx512", "avx2", "baseline")
_CACHE_LINE = 64


def _load() -> tuple[ModuleType | None, str]:
    wanted = os.environ.get("RESTORE_KERNELS")
    if wanted == "numpy":
        return None, "numpy"
    try:
        module = importlib.import_module("restore_cli.kernels._compiled")
    except ImportError:
        return None, "numpy"
    widest = TARGETS.index(wanted) if wanted in TARGETS else 0
    return module, f"compiled ({next(filter(module.select_target, TARGETS[widest:]))})"


compiled, _backend = _load()


class _Allowance(threading.local):
    threads = 1


_allowance = _Allowance()


def backend() -> str:
    """Which kernels are in use: "numpy", or "compiled" and the instruction set."""
    return _backend


def lacks_compiled() -> bool:
    """Whether the twins serve although nobody has asked for them."""
    return compiled is None and os.environ.get("RESTORE_KERNELS") != "numpy"


def reuse_freed_memory() -> None:
    """For the whole process, so only the command line asks for it."""
    if compiled:
        compiled.reuse_freed_memory()


@contextmanager
def threads(count: int) -> Iterator[None]:
    """Let the kernels called from this thread use `count` cores. Their results do not depend on it."""
    before, _allowance.threads = _allowance.threads, max(1, count)
    try:
        yield
    finally:
        _allowance.threads = before


def thread_count() -> int:
    return _allowance.threads


def kernel(twin: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Replace a NumPy function by the compiled kernel of its name, if there is one. It stays as `__wrapped__`."""
    if compiled is None:
        return twin
    fast = getattr(compiled, twin.__name__)

    @functools.wraps(twin)
    def run(*arguments: Any) -> Any:
        return fast(_allowance.threads, *arguments)

    return cast(Callable[_Arguments, _Result], run)


def zeros(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    return _aligned(np.zeros, shape, dtype)


def full(shape: tuple[int, ...], value: float, dtype: DTypeLike) -> Array:
    """Also for zeros that kernels update in place: a fresh page that is read first faults twice, and stalls threads."""
    result = _aligned(np.empty, shape, dtype)
    result.fill(value)
    return result


def copy(array: NDArray[Any], dtype: DTypeLike | None = None) -> Array:
    result = _aligned(np.empty, array.shape, dtype or array.dtype)
    result[...] = array
    return result


def continued(array: Array, margins: Sequence[tuple[int, int]]) -> Array:
    """A copy whose outermost values go on into the margins."""
    spans = [slice(before, before + side) for side, (before, _) in zip(array.shape, margins, strict=True)]
    shape = tuple(span.stop + after for span, (_, after) in zip(spans, margins, strict=True))
    result = _aligned(np.empty, shape, array.dtype)
    result[tuple(spans)] = array
    for axis, span in enumerate(spans):
        lines = result.swapaxes(0, axis)
        lines[: span.start], lines[span.stop :] = lines[span.start], lines[span.stop - 1]
    return result


def _aligned(allocate: Callable[..., NDArray[np.uint8]], shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """It starts on a cache line, where vector loads are quickest."""
    size = np.dtype(dtype).itemsize * math.prod(shape)
    memory = allocate(size + _CACHE_LINE, np.uint8)
    start = -memory.__array_interface__["data"][0] % _CACHE_LINE
    return cast(Array, memory[start : start + size].view(dtype).reshape(shape))
