"""From pages to an array: in memory, mapped from the file, or decoded piece by piece into scratch space."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from restore_cli.files import storage
from restore_cli.files.storage import Pixels

_BUFFER_BYTES = 2**22


def decode(
    path: Path, pages: Sequence[Any], shape: tuple[int, ...], block: int | None, fill: float | None, memory: int
) -> Pixels:
    """The stored numbers of pages of one shape and type. `fill` goes where a sparse file has left out a tile."""
    key, size = pages[0].keyframe, path.stat().st_size
    storage.require_size(shape, math.prod(shape) // max(key.imagelength * key.imagewidth, 1))
    dtype, fits = np.dtype(key.dtype), storage.fits(shape, key.dtype, memory)
    ends = map(_end_of, pages) if block is None else [block + math.prod(shape) * dtype.itemsize]
    if max(ends) > size:
        raise EOFError("it ends before its last pixel")
    if block is not None:
        stored = storage.mapped(path, block, shape, dtype.newbyteorder(key.parent.byteorder))
        return storage.transformed(stored, lambda part: part.astype(dtype), on_disk=False) if fits else stored
    pixels = storage.zeros(shape, dtype, on_disk=not fits)
    for page, target in zip(pages, pixels.reshape(-1, *key.shaped), strict=True):
        if fits and (fill is None or all(page.databytecounts)):
            target[...] = page.asarray(maxworkers=1).reshape(target.shape)
            continue
        for piece, (sample, depth, top, left, _), extent in page.segments(maxworkers=1, buffersize=_BUFFER_BYTES):
            window = target[sample, depth : depth + extent[0], top : top + extent[1], left : left + extent[2]]
            window[...] = np.array(fill or 0).astype(dtype) if piece is None else piece[*map(slice, window.shape)]
            storage.release(pixels)
    return pixels


def _end_of(page: Any) -> int:
    if page.keyframe.is_contiguous and page.dataoffsets:
        return int(page.dataoffsets[0] + page.nbytes)
    return max((at + length for at, length in zip(page.dataoffsets, page.databytecounts, strict=True)), default=0)
