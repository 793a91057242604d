"""Open a Zarr store, and read one of its arrays as a stack of planes, decoding only the chunks that a window needs.

A store is a folder or a zip archive in which an array is cut into boxes, or chunks, that are compressed one by one. A
window is some rows and columns of one plane.
"""

import functools
import itertools
import math
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import zarr

from restore_cli.errors import DataError, cause_of
from restore_cli.files.formats.ome_zarr.integrity import checked
from restore_cli.files.storage import Key, Pixels, Planes
from restore_cli.files.store_contents import zipped_root

# The cache of decoded chunks. Its sizes are heuristics.
_CACHE_BYTES = 2**24
_FEWEST_CACHED_CHUNKS = 4  # as many as meet at a corner
_LEAST_ENTRY_BYTES = 2**12  # a smaller chunk counts as this size, which limits the number of entries


def opened(path: Path, inner: str = "") -> Any:
    """Open the group or the array at the path `inner` within a store, for reading.

    A zipped store may lie in a folder of its archive.
    """
    if path.is_dir():
        return zarr.open(zarr.storage.LocalStore(path, read_only=True), mode="r", path=inner)
    with zipfile.ZipFile(path) as archive:
        root = zipped_root(archive.namelist())
    return zarr.open(zarr.storage.ZipStore(path, mode="r"), mode="r", path=(root + inner).strip("/"))


class ChunkedPlanes(Planes):
    """The planes of a Zarr array, numbered in C order over all the axes but the last two.

    The most recently used chunks are cached, since a chunk may hold many planes. The object is pickled as its path
    alone, so a worker opens the store for itself.
    """

    def __init__(self, path: Path, inner: str) -> None:
        self._location = path.absolute(), inner
        self.array = checked(opened(path, inner))  # raises an error on a truncated chunk
        *self._stack_shape, rows, columns = self.array.shape
        self.shape = math.prod(self._stack_shape), rows, columns
        self.views = ()  # the base class keeps an array for each plane here, but these planes stay in their chunks
        self.dtype = np.dtype(np.uint8 if self.array.dtype.kind == "b" else self.array.dtype).newbyteorder("=")
        self.chunk_bytes: int = math.prod(self.array.chunks) * self.dtype.itemsize
        capacity = max(_FEWEST_CACHED_CHUNKS, _CACHE_BYTES // max(self.chunk_bytes, _LEAST_ENTRY_BYTES))
        decode = functools.partial(_decoded, path, self.array)
        self._chunk: Callable[..., Pixels] = functools.lru_cache(capacity)(decode)

    def __reduce__(self) -> tuple[type, tuple[Path, str]]:
        return type(self), self._location

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def is_resident(self) -> bool:
        """False, because the pixels stay on disk."""
        return False

    def __getitem__(self, key: Key) -> Pixels:
        plane, rows, columns = key
        *stack_sizes, chunk_height, chunk_width = self.array.chunks
        stack_chunk = []  # along each stack axis, the number of the chunk that holds the plane
        plane_in_chunk = []
        for index, size in zip(np.unravel_index(plane, self._stack_shape), stack_sizes, strict=True):
            stack_chunk.append(int(index) // size)
            plane_in_chunk.append(int(index) % size)

        wanted_rows = range(self.shape[1])[rows]
        wanted_columns = range(self.shape[2])[columns]
        window = np.empty((len(wanted_rows), len(wanted_columns)), self.dtype)
        row_overlaps = _overlaps(wanted_rows, chunk_height)
        column_overlaps = _overlaps(wanted_columns, chunk_width)
        for down, across in itertools.product(row_overlaps, column_overlaps):
            chunk = self._chunk(*stack_chunk, down.number, across.number)
            window[down.in_window, across.in_window] = chunk[*plane_in_chunk, down.in_chunk, across.in_chunk]
        return window


def _decoded(path: Path, array: Any, *numbers: int) -> Pixels:
    """Read the chunk that has these numbers along the array's axes. `path` is only for the error message."""
    window = tuple(
        slice(number * size, (number + 1) * size) for number, size in zip(numbers, array.chunks, strict=True)
    )
    try:
        return np.asarray(array[window])
    except MemoryError:
        raise
    except Exception as error:  # each codec has its own ways of failing
        raise DataError(f"{path} has a damaged chunk, number {numbers} ({cause_of(error)}). Copy it again.") from error


class _Overlap(NamedTuple):
    """The pixels that one chunk and a window share along one axis."""

    number: int  # of the chunk
    in_chunk: slice
    in_window: slice


def _overlaps(wanted: range, size: int) -> list[_Overlap]:
    """Divide the `wanted` pixels of an axis among its chunks, which are `size` pixels long."""
    if not wanted:
        return []
    overlaps = []
    for number in range(wanted.start // size, (wanted.stop + size - 1) // size):
        origin = number * size
        start = max(wanted.start, origin)
        stop = min(wanted.stop, origin + size)
        in_chunk = slice(start - origin, stop - origin)
        in_window = slice(start - wanted.start, stop - wanted.start)
        overlaps.append(_Overlap(number, in_chunk, in_window))
    return overlaps
