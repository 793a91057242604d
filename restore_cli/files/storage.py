"""Where pixels are held: in memory or, if they are too large, in a file of which only a window is resident."""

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
Key = tuple[int, slice, slice]

_RESIDENT_SHARE = 4  # an array stays in memory if it takes no more than a quarter of it
_MOST_SAMPLES, _MOST_PLANES = 2**36, 10**6
_CHUNK_ITEMS = 2**18
_ROWS_AT_ONCE = 64  # the system maps far more than is touched of each row
_longest_side = ContextVar("longest_side", default=math.inf)


class Planes:
    """A stack of 2-D arrays, read and written as `planes[index, rows, columns]`."""

    def __init__(self, views: Sequence[Pixels]) -> None:
        self.views = views
        self.shape: tuple[int, ...] = (len(views), *views[0].shape)
        self.dtype: np.dtype[Any] = views[0].dtype.newbyteorder("=")

    def __len__(self) -> int:
        return len(self.views)

    @property
    def nbytes(self) -> int:
        return sum({id(view): view.nbytes for view in self.views}.values())

    @property
    def is_resident(self) -> bool:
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
    """These rows and columns of other planes, which are read only as they are asked for."""

    def __init__(self, whole: Planes, rows: slice, columns: slice) -> None:
        self._whole = whole
        self._rows = range(whole.shape[1])[rows]
        self._columns = range(whole.shape[2])[columns]
        self.views = ()
        self.shape = len(whole), len(self._rows), len(self._columns)
        self.dtype = whole.dtype

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def is_resident(self) -> bool:
        return self._whole.is_resident

    def __getitem__(self, key: Key) -> Pixels:
        rows = self._rows[key[1]]
        columns = self._columns[key[2]]
        return self._whole[key[0], slice(rows.start, rows.stop), slice(columns.start, columns.stop)]


def new_planes(shape: tuple[int, ...], dtype: DTypeLike, memory: int) -> Planes:
    return Planes(list(zeros(shape, dtype, on_disk=not fits(shape, dtype, memory))))


def fits(shape: tuple[int, ...], dtype: DTypeLike, memory: int) -> bool:
    return math.prod(shape) * np.dtype(dtype).itemsize <= memory // _RESIDENT_SHARE


@contextmanager
def sides_up_to(longest: int) -> Iterator[None]:
    """A further limit for `require_size`, which every reader calls."""
    token = _longest_side.set(longest)
    try:
        yield
    finally:
        _longest_side.reset(token)


def require_size(shape: tuple[int, ...], planes: int = 1, *, decoded_bytes: int = 0, memory: int = 0) -> None:
    """From the header, before decoding. `decoded_bytes` is for the formats that cannot be read piece by piece."""
    size = " x ".join(f"{side:,}" for side in shape)
    if min(shape, default=0) < 1:
        raise DataError(f"has no pixels (its size is {size or 'empty'}). Name an image.")
    if len(shape) > 1 and max(shape) > (longest := _longest_side.get()):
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
    if not on_disk:
        return np.zeros(shape, dtype)
    size = math.prod(shape) * np.dtype(dtype).itemsize
    try:
        with tempfile.TemporaryFile() as scratch:
            scratch.truncate(size)
            if hasattr(os, "posix_fallocate"):  # a mapped file that outgrows its disk would kill the process
                os.posix_fallocate(scratch.fileno(), 0, size)
            return np.ndarray(shape, dtype, mmap.mmap(scratch.fileno(), size))
    except OSError as error:
        raise DataError(
            f"needs {size / 1e6:,.0f} MB of scratch space in {tempfile.gettempdir()} ({error.strerror}). "
            "Set TMPDIR to a roomier place, or raise --memory."
        ) from error


def mapped(path: Path, offset: int, shape: tuple[int, ...], dtype: DTypeLike) -> Pixels:
    """The file's own bytes, read-only."""
    with path.open("rb") as file:
        return np.ndarray(shape, dtype, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ), offset)


def is_mapped(array: Pixels) -> bool:
    return _mapping(array) is not None


def release(*arrays: Pixels) -> None:
    """Hand the pages of mapped arrays back to the system. What was written to them is kept."""
    for mapping in map(_mapping, arrays):
        if mapping is not None and hasattr(mmap, "MADV_DONTNEED"):
            mapping.madvise(mmap.MADV_DONTNEED)


def transformed(array: Pixels, function: Callable[[Pixels], Pixels], *, on_disk: bool | None = None) -> Pixels:
    """`function` of every value, a chunk at a time. It may change the type, and add axes at the end."""
    sample = function(array[(slice(0, 1),) * array.ndim])
    shape = array.shape + sample.shape[array.ndim :]
    result = zeros(shape, sample.dtype, on_disk=is_mapped(array) if on_disk is None else on_disk)
    for chunk in _chunks(array.shape):
        result[chunk] = function(array[chunk])
        release(array, result)
    return result


def write_raw(file: BinaryIO, array: Pixels, dtype: DTypeLike) -> None:
    for chunk in _chunks(array.shape):
        file.write(np.ascontiguousarray(array[chunk], dtype).data)
        release(array)


def _chunks(shape: tuple[int, ...]) -> Iterator[tuple[int | slice, ...]]:
    """Small pieces that cover an array in C order."""
    axis = next(axis for axis in range(len(shape)) if math.prod(shape[axis + 1 :]) <= _CHUNK_ITEMS)
    step = _CHUNK_ITEMS // math.prod(shape[axis + 1 :])
    for outer in np.ndindex(shape[:axis]):
        for start in range(0, shape[axis], step):
            yield (*outer, slice(start, start + step))


def _bands(window: Pixels) -> Iterator[tuple[slice, ...]]:
    """Pieces that lie close together in the file, each released when the next is asked for."""
    axis = int(abs(window.strides[1]) > abs(window.strides[0]))
    for start in range(0, window.shape[axis], _ROWS_AT_ONCE):
        yield (*[slice(None)] * axis, slice(start, start + _ROWS_AT_ONCE))
        release(window)


def _mapping(array: Pixels) -> mmap.mmap | None:
    owner: object = array
    while isinstance(owner, np.ndarray):
        owner = owner.base
    return owner if isinstance(owner, mmap.mmap) else None
