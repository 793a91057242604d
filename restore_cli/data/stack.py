"""Planes of stored values, and the strips in which large ones are gone through."""

from collections.abc import Iterator
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

Window = tuple[slice, ...]
Stored = NDArray[Any]

WHOLE: Window = (slice(None), slice(None), slice(None))

_STRIP_PIXELS = 2**18


class Stack(Protocol):
    """Planes of stored values: an array, or something larger than memory."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype[Any]: ...

    def __len__(self) -> int: ...

    def __getitem__(self, key: tuple[int, slice, slice], /) -> Stored: ...

    def __setitem__(self, key: tuple[int, slice, slice], values: Stored, /) -> None: ...


def strips(shape: tuple[int, ...], margin: int = 0, overlap: int = 0) -> Iterator[tuple[slice, slice]]:
    """Rows and columns that cover a plane but for its `margin`. Each shares its last `overlap` rows with the next."""
    rows, cols = shape[-2:]
    height = max(_STRIP_PIXELS // cols, 4 * overlap, 1)
    for top in range(margin, rows - margin - overlap, height):
        yield slice(top, min(top + height + overlap, rows - margin)), slice(margin, cols - margin)


def slabs(shape: tuple[int, ...], margin: int = 0, overlap: int = 0) -> Iterator[Window]:
    """The same for each slice of a volume."""
    for z in range(shape[-3]):
        for rows, cols in strips(shape, margin, overlap):
            yield slice(z, z + 1), rows, cols
