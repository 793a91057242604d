"""A Zarr array as a stack of planes."""

import functools
import itertools
import math
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from restore_cli.errors import DataError, cause_of
from restore_cli.files.formats.ome_zarr.integrity import checked
from restore_cli.files.storage import Key, Pixels, Planes
from restore_cli.files.store_contents import zipped_root

_CACHE_BYTES = 2**24


def opened(path: Path, inner: str = "") -> Any:
    """The group or the array at this place within the store. A zipped one may lie in a folder of the archive."""
    if path.is_dir():
        return zarr.open(zarr.storage.LocalStore(path, read_only=True), mode="r", path=inner)
    with zipfile.ZipFile(path) as archive:
        root = zipped_root(archive.namelist())
    return zarr.open(zarr.storage.ZipStore(path, mode="r"), mode="r", path=(root + inner).strip("/"))


class ChunkedPlanes(Planes):
    """It travels to a worker as its path. The latest chunks are kept, since a chunk may hold many planes."""

    def __init__(self, path: Path, inner: str) -> None:
        self._place = path.absolute(), inner
        self.array = checked(opened(path, inner))
        *self._stack, rows, cols = self.array.shape
        self.shape, self.views = (math.prod(self._stack), rows, cols), ()
        self.dtype = np.dtype(np.uint8 if self.array.dtype.kind == "b" else self.array.dtype).newbyteorder("=")
        self.chunk_bytes: int = math.prod(self.array.chunks) * self.dtype.itemsize
        most = max(4, _CACHE_BYTES // max(self.chunk_bytes, 2**12))
        self._chunk: Callable[..., Pixels] = functools.lru_cache(most)(functools.partial(_decoded, path, self.array))

    def __reduce__(self) -> tuple[type, tuple[Path, str]]:
        return type(self), self._place

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def is_resident(self) -> bool:
        return False

    def __getitem__(self, key: Key) -> Pixels:
        *depths, height, width = self.array.chunks
        place = [divmod(int(at), size) for at, size in zip(np.unravel_index(key[0], self._stack), depths, strict=True)]
        down, across = (range(side)[part] for side, part in zip(self.shape[1:], key[1:], strict=True))
        window = np.empty((len(down), len(across)), self.dtype)
        for (row, own_rows, rows), (col, own_cols, cols) in itertools.product(
            _cuts(down, height), _cuts(across, width)
        ):
            chunk = self._chunk(*(number for number, _ in place), row, col)
            window[rows, cols] = chunk[*(within for _, within in place), own_rows, own_cols]
        return window


def _decoded(path: Path, array: Any, *numbers: int) -> Pixels:
    window = tuple(slice(at * size, (at + 1) * size) for at, size in zip(numbers, array.chunks, strict=True))
    try:
        return np.asarray(array[window])
    except MemoryError:
        raise
    except Exception as error:  # each codec has its own ways of failing
        raise DataError(f"{path} has a damaged chunk, number {numbers} ({cause_of(error)}). Copy it again.") from error


def _cuts(wanted: range, size: int) -> list[tuple[int, slice, slice]]:
    """For each chunk along an axis: its number, the part of it that is wanted, and where that goes."""
    cuts = []
    for number in range(wanted.start // size, -(-wanted.stop // size)) if wanted else ():
        first, last = max(wanted.start, number * size), min(wanted.stop, (number + 1) * size)
        cuts.append((number, *(slice(first - origin, last - origin) for origin in (number * size, wanted.start))))
    return cuts  # type: ignore[return-value]
