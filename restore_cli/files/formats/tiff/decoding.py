"""From pages to an array: in memory, mapped from the file, or decoded piece by piece into scratch space."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np

from restore_cli.files import storage
from restore_cli.files.storage import Pixels

_BUFFER_BYTES, _OLD_JPEG, _JPEG_START = 2**22, 6, 513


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
        if (whole := _old_jpeg(page)) is not None:
            target[...] = whole.reshape(target.shape)
            continue
        for piece, (sample, depth, top, left, _), extent in _segments(page):
            window = target[sample, depth : depth + extent[0], top : top + extent[1], left : left + extent[2]]
            window[...] = np.array(fill or 0).astype(dtype) if piece is None else piece[*map(slice, window.shape)]
            storage.release(pixels)
    return pixels


def _segments(page: Any) -> Iterator[Any]:
    """Some writers fill the last strip up to the height of the others. It is then decoded as one of those."""
    key, decode = page.keyframe, page.keyframe.decode
    codes = {"jpegtables": page.jpegtables, "jpegheader": key.jpegheader}
    file, places = page.parent.filehandle, (page.dataoffsets, page.databytecounts)
    for data, index in file.read_segments(*places, length=math.prod(key.chunked), buffersize=_BUFFER_BYTES, flat=True):
        try:
            yield decode(data, index, **codes)
        except (RuntimeError, ValueError):
            if key.is_tiled:
                raise
            yield decode(data, 0, **codes)[0], *decode(None, index)[1:]


def _old_jpeg(page: Any) -> Pixels | None:
    """The first way to put JPEG in a TIFF: often one whole stream, whatever the page says of strips."""
    if page.keyframe.compression != _OLD_JPEG or not (start := page.aspage().tags.valueof(_JPEG_START)):
        return None
    page.parent.filehandle.seek(start := int(np.ravel(start)[0]))
    pixels: Pixels = imagecodecs.jpeg8_decode(page.parent.filehandle.read(max(_end_of(page) - start, 0)))
    return pixels


def _end_of(page: Any) -> int:
    if page.keyframe.is_contiguous and page.dataoffsets:
        return int(page.dataoffsets[0] + page.nbytes)
    if page.keyframe.compression == 1 and not page.keyframe.is_tiled and len(page.dataoffsets) > 1:
        *others, last = page.databytecounts  # which may be counted as long as the others
        return int(
            max(*np.add(page.dataoffsets[:-1], others), page.dataoffsets[-1] + min(last, page.nbytes - sum(others)))
        )
    return max((at + length for at, length in zip(page.dataoffsets, page.databytecounts, strict=True)), default=0)
