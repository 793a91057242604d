"""The interface to an image's stored planes, and the strips in which a large image is read with little memory."""

from collections.abc import Iterator
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

Window = tuple[slice, ...]  # a part of a volume: slices of its depth, rows and columns
Stored = NDArray[Any]  # values in the type and the units of their file

WHOLE: Window = (slice(None), slice(None), slice(None))

_STRIP_PIXELS = 2**18  # 2 MiB for each channel, in double precision
# Strips start at least this many overlaps apart, so the overlaps add at most a quarter to the rows that are read.
_MIN_STRIDE_IN_OVERLAPS = 4


class Stack(Protocol):
    """Planes of stored values with the shape (planes, rows, columns): an array, or something larger than memory.

    Each read or write covers a rectangle of one plane, as `stack[plane, rows, columns]`.
    """

    @property
    def shape(self) -> tuple[int, ...]:
        """The numbers of planes, rows and columns."""

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type of the stored values."""

    def __len__(self) -> int: ...

    def __getitem__(self, key: tuple[int, slice, slice], /) -> Stored: ...

    def __setitem__(self, key: tuple[int, slice, slice], values: Stored, /) -> None: ...


def strips(shape: tuple[int, ...], margin: int = 0, overlap: int = 0) -> Iterator[tuple[slice, slice]]:
    """Yield the rows and columns of horizontal strips that cover a plane, without `margin` pixels along each edge.

    Each strip shares its last `overlap` rows with the next, as a filter of `overlap` + 1 rows needs.
    """
    rows, cols = shape[-2:]
    stride = max(_STRIP_PIXELS // cols, _MIN_STRIDE_IN_OVERLAPS * overlap, 1)
    end = rows - margin
    for top in range(margin, end - overlap, stride):
        bottom = min(top + stride + overlap, end)
        yield slice(top, bottom), slice(margin, cols - margin)


def slabs(shape: tuple[int, ...], margin: int = 0, overlap: int = 0) -> Iterator[Window]:
    """Yield windows that cover a volume: the `strips` of each of its slices in turn."""
    for z in range(shape[-3]):
        for rows, cols in strips(shape, margin, overlap):
            yield slice(z, z + 1), rows, cols
