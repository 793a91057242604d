"""Hold pixels in memory or, if they are too large for that, in a memory-mapped file.

A plane is a 2-D array, and a window is some of a plane's rows and columns.

The pages of a mapped file count towards the process's memory once they are touched. So the functions here work through
a mapped array in small pieces, and `release` its pages after each. Throughout, `memory` is the budget of --memory in
bytes. An error's message starts with its verb, as in "has no pixels", and the caller puts the file's name before it.
"""

import math
import mmap
import os
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import DTypeLike, NDArray

from restore_cli.errors import DataError, ShortOfMemory

Pixels = NDArray[Any]
Key = tuple[int, slice, slice]  # a plane's index, its rows and its columns

# The largest image that is accepted. A header that claims more is probably damaged.
_MOST_SAMPLES = 2**36
_MOST_PLANES = 10**6

# Heuristics that bound the resident memory.
_RESIDENT_SHARE = 1 / 4  # an array stays in memory if it takes no more than this share of the budget
_CHUNK_ITEMS = 2**18  # values that are converted or written at once
# The rows that are copied between calls of `release`. The limit counts rows and not values, because touching even a few
# values of a row loads whole pages of it.
_ROWS_AT_ONCE = 64

_longest_side = ContextVar("longest_side", default=math.inf)  # pixels; set by `sides_up_to`


class Planes:
    """A list of 2-D arrays of one shape, which is read and written as `planes[index, rows, columns]`.

    It implements the protocol `data.stack.Stack`. The list may repeat an array, as when one mask serves every plane.
    Reading gives a copy if the array is mapped, and otherwise a view.
    """

    def __init__(self, views: Sequence[Pixels]) -> None:
        self.views = views  # an array for each plane
        self.shape: tuple[int, ...] = (len(views), *views[0].shape)
        self.dtype: np.dtype[Any] = views[0].dtype.newbyteorder("=")

    def __len__(self) -> int:
        return len(self.views)

    @property
    def nbytes(self) -> int:
        """The size of the pixels in bytes. An array that stands for several planes counts once."""
        distinct = {id(view): view for view in self.views}
        return sum(view.nbytes for view in distinct.values())

    @property
    def is_resident(self) -> bool:
        """Whether the pixels are in memory, and not in a file."""
        return not is_mapped(self.views[0])

    def __getitem__(self, key: Key) -> Pixels:
        window = self.views[key[0]][key[1:]]
        if not is_mapped(window):
            return window
        copy = np.empty(window.shape, self.dtype)
        for band in _bands(window):
            copy[band] = window[band]
        return copy

    def __setitem__(self, key: Key, values: Pixels) -> None:
        window = self.views[key[0]][key[1:]]
        for band in _bands(window):
            window[band] = values[band]


class PlanesWindow(Planes):
    """The same window of each of some other planes. It is read-only, and fetches pixels only when asked for them."""

    def __init__(self, whole: Planes, rows: slice, columns: slice) -> None:
        self._whole = whole
        self._rows = range(whole.shape[1])[rows]
        self._columns = range(whole.shape[2])[columns]
        self.views = ()  # it has no arrays of its own, so the inherited `nbytes` is 0
        self.shape = len(whole), len(self._rows), len(self._columns)
        self.dtype = whole.dtype

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def is_resident(self) -> bool:
        """Whether the underlying planes are in memory, and not in a file."""
        return self._whole.is_resident

    def __getitem__(self, key: Key) -> Pixels:
        rows = self._rows[key[1]]
        columns = self._columns[key[2]]
        return self._whole[key[0], slice(rows.start, rows.stop), slice(columns.start, columns.stop)]


def new_planes(shape: tuple[int, ...], dtype: DTypeLike, memory: int) -> Planes:
    """Return zeros with the shape (planes, rows, columns), in memory if they fit and otherwise in a scratch file."""
    return Planes(list(zeros(shape, dtype, on_disk=not stays_in_memory(shape, dtype, memory))))


def stays_in_memory(shape: tuple[int, ...], dtype: DTypeLike, memory: int) -> bool:
    """Tell whether an array of this shape and type is small enough to stay in memory."""
    return math.prod(shape) * np.dtype(dtype).itemsize <= _RESIDENT_SHARE * memory


@contextmanager
def sides_up_to(longest: int) -> Iterator[None]:
    """Make every reader refuse, within this context, an image that is more than `longest` pixels a side."""
    token = _longest_side.set(longest)
    try:
        yield
    finally:
        _longest_side.reset(token)


def require_size(shape: tuple[int, ...], planes: int = 1, *, decoded_bytes: int = 0, memory: int = 0) -> None:
    """Refuse an image that is empty or too large. Readers call this with the header's shape, before they decode.

    `planes` is the number of planes. The reader of a format that must be decoded whole also passes `decoded_bytes`,
    which is the memory that decoding takes, and the budget `memory`.
    """
    size = " x ".join(f"{side:,}" for side in shape)
    if min(shape, default=0) < 1:
        raise DataError(f"has no pixels (its size is {size or 'empty'}). Name an image.")
    longest = _longest_side.get()
    if len(shape) > 1 and max(shape) > longest:
        raise DataError(f"has a size of {size}, and the limit is {longest} a side. Crop it.")
    if math.prod(shape) > _MOST_SAMPLES or planes > _MOST_PLANES:
        raise DataError(
            f"claims a size of {size}, beyond the limits of {_MOST_SAMPLES:,} values and {_MOST_PLANES:,} planes. "
            "If it is not damaged, split it."
        )
    if decoded_bytes > memory:
        raise ShortOfMemory(
            f"({size}) takes {decoded_bytes / 1e6:,.0f} MB to decode, more than the memory allows. "
            "Raise --memory, or convert it to TIFF, which is read piece by piece."
        )


def zeros(shape: tuple[int, ...], dtype: DTypeLike, *, on_disk: bool) -> Pixels:
    """Return an array of zeros. `on_disk` maps it from a scratch file in TMPDIR, which disappears with the array."""
    if not on_disk:
        return np.zeros(shape, dtype)
    size = math.prod(shape) * np.dtype(dtype).itemsize
    try:
        with tempfile.TemporaryFile() as scratch:
            scratch.truncate(size)
            if hasattr(os, "posix_fallocate"):  # reserve the space, or a full disk would later kill the process
                os.posix_fallocate(scratch.fileno(), 0, size)
            return np.ndarray(shape, dtype, mmap.mmap(scratch.fileno(), size))
    except OSError as error:
        raise DataError(
            f"needs {size / 1e6:,.0f} MB of scratch space in {tempfile.gettempdir()} ({error.strerror}). "
            "Set TMPDIR to a roomier place, or raise --memory."
        ) from error


def mapped(path: Path, offset: int, shape: tuple[int, ...], dtype: DTypeLike) -> Pixels:
    """Return a read-only array that is mapped from a file's own bytes, from `offset` on."""
    with path.open("rb") as file:
        return np.ndarray(shape, dtype, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ), offset)


def is_mapped(array: Pixels) -> bool:
    """Tell whether an array, or the array of which it is a view, is mapped from a file."""
    return _mapping(array) is not None


def release(*arrays: Pixels) -> None:
    """Hand the pages of mapped arrays back to the system. What was written to them is kept."""
    for mapping in map(_mapping, arrays):
        if mapping is not None and hasattr(mmap, "MADV_DONTNEED"):
            mapping.madvise(mmap.MADV_DONTNEED)


def transformed(array: Pixels, function: Callable[[Pixels], Pixels], *, on_disk: bool | None = None) -> Pixels:
    """Return a new array with `function` applied to every value, a chunk at a time.

    The function may change the type, and may add axes at the end. By default the result is on disk if the array is.
    """
    sample = function(array[(slice(0, 1),) * array.ndim])  # one value, to learn the result's type and further axes
    shape = array.shape + sample.shape[array.ndim :]
    if on_disk is None:
        on_disk = is_mapped(array)
    result = zeros(shape, sample.dtype, on_disk=on_disk)
    for chunk in _chunks(array.shape):
        result[chunk] = function(array[chunk])
        release(array, result)
    return result


def write_raw(file: BinaryIO, array: Pixels, dtype: DTypeLike) -> None:
    """Write an array's values to a file as this type, in C order and a chunk at a time."""
    for chunk in _chunks(array.shape):
        file.write(np.ascontiguousarray(array[chunk], dtype).data)
        release(array)


def _chunks(shape: tuple[int, ...]) -> Iterator[tuple[int | slice, ...]]:
    """Yield the indices of pieces of at most `_CHUNK_ITEMS` values that cover an array in C order."""
    # Cut along the first axis whose sub-arrays each fit in a chunk, and loop over the earlier axes.
    axis = next(axis for axis in range(len(shape)) if math.prod(shape[axis + 1 :]) <= _CHUNK_ITEMS)
    step = _CHUNK_ITEMS // math.prod(shape[axis + 1 :])
    for outer in np.ndindex(shape[:axis]):
        for start in range(0, shape[axis], step):
            yield (*outer, slice(start, start + step))


def _bands(window: Pixels) -> Iterator[tuple[slice, ...]]:
    """Yield the indices of bands of a 2-D window, and release each band's pages when the next is asked for.

    The bands are cut along the axis with the longer stride, so that each lies close together in the file.
    """
    is_transposed = abs(window.strides[1]) > abs(window.strides[0])
    length = window.shape[1] if is_transposed else window.shape[0]
    for start in range(0, length, _ROWS_AT_ONCE):
        band = slice(start, start + _ROWS_AT_ONCE)
        yield (slice(None), band) if is_transposed else (band,)
        release(window)


def _mapping(array: Pixels) -> mmap.mmap | None:
    """Return the memory map that holds an array's data, or None if the array is in ordinary memory."""
    owner: object = array
    while isinstance(owner, np.ndarray):
        owner = owner.base
    return owner if isinstance(owner, mmap.mmap) else None
