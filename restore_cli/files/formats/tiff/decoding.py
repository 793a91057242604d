"""Turn TIFF pages into one array of their stored numbers.

Uncompressed pixels that lie in one block are mapped from the file. Others are decoded a strip or a tile at a time, into
memory, or into a scratch file if they do not fit. tifffile calls a strip or a tile a "segment". A page's
"keyframe" is the page whose tags describe it: either the page itself, or an earlier one that is stored in the same way.
"""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
from tifffile import COMPRESSION

from restore_cli.files import storage
from restore_cli.files.formats.tiff import codes
from restore_cli.files.storage import Pixels

_BUFFER_BYTES = 2**22  # of segments that are read at once


def decode(
    path: Path,
    pages: Sequence[Any],
    shape: tuple[int, ...],
    memory: int,
    *,
    block_offset: int | None = None,
    fill: float | None = None,
) -> Pixels:
    """Return the stored numbers of pages of one shape and type, as an array of `shape`.

    `block_offset` is where the pixels start in the file, if they lie in one uncompressed block. `fill` is the value of
    any segment that a sparse file has left out. An array that does not fit in `memory` bytes stays on disk.
    """
    keyframe = pages[0].keyframe
    plane_count = math.prod(shape) // max(keyframe.imagelength * keyframe.imagewidth, 1)
    storage.require_size(shape, plane_count)
    dtype = np.dtype(keyframe.dtype)
    fits_in_memory = storage.stays_in_memory(shape, keyframe.dtype, memory)
    end = max(map(_end_offset, pages)) if block_offset is None else block_offset + math.prod(shape) * dtype.itemsize
    if end > path.stat().st_size:
        raise EOFError("it ends before its last pixel")

    if block_offset is not None:
        mapped = storage.mapped(path, block_offset, shape, dtype.newbyteorder(keyframe.parent.byteorder))
        if fits_in_memory:
            return storage.transformed(mapped, lambda piece: piece.astype(dtype), on_disk=False)
        return mapped

    pixels = storage.zeros(shape, dtype, on_disk=not fits_in_memory)
    # tifffile's `shaped` has the axes (separate sample, depth, row, column, interleaved sample).
    for page, target in zip(pages, pixels.reshape(-1, *keyframe.shaped), strict=True):
        whole_page = _decode_old_jpeg(page)
        if whole_page is not None:
            target[...] = whole_page.reshape(target.shape)
            continue
        for segment, (sample, front, top, left, _), (depth, rows, columns, _) in _decode_segments(page):
            window = target[sample, front : front + depth, top : top + rows, left : left + columns]
            if segment is None:
                window[...] = np.array(fill or 0).astype(dtype)
            else:
                window[...] = segment[*map(slice, window.shape)]  # trim a tile that reaches beyond the page
            storage.release(pixels)  # if the array is on disk, free the memory that it has just used
    return pixels


def _decode_segments(page: Any) -> Iterator[Any]:
    """Yield each segment's pixels, its position in the page and its shape. A missing segment has None for pixels."""
    keyframe = page.keyframe
    jpeg_options = {"jpegtables": page.jpegtables, "jpegheader": keyframe.jpegheader}
    segments = page.parent.filehandle.read_segments(
        page.dataoffsets, page.databytecounts, length=math.prod(keyframe.chunked), buffersize=_BUFFER_BYTES, flat=True
    )
    for data, index in segments:
        try:
            yield keyframe.decode(data, index, **jpeg_options)
        except (RuntimeError, ValueError):
            if keyframe.is_tiled:
                raise
            # Some programs pad the last strip to the height of the others. So decode it as strip 0, which has that
            # full height. Given None for the data, tifffile returns only a strip's position and shape.
            padded, _, _ = keyframe.decode(data, 0, **jpeg_options)
            _, position, shape = keyframe.decode(None, index)
            yield padded, position, shape


def _decode_old_jpeg(page: Any) -> Pixels | None:
    """Decode a page that is one whole JPEG stream, in TIFF 6.0's obsolete scheme. Return None for any other page."""
    if page.keyframe.compression != COMPRESSION.OJPEG:
        return None
    offsets = page.aspage().tags.valueof(codes.JPEG_INTERCHANGE_FORMAT)
    if not offsets:
        return None
    start = int(np.ravel(offsets)[0])
    file = page.parent.filehandle
    file.seek(start)
    pixels: Pixels = imagecodecs.jpeg8_decode(file.read(max(_end_offset(page) - start, 0)))
    return pixels


def _end_offset(page: Any) -> int:
    """Return the size that the file must have to hold all of a page's pixels."""
    keyframe = page.keyframe
    offsets = page.dataoffsets
    if keyframe.is_contiguous and offsets:
        return int(offsets[0] + page.nbytes)
    if keyframe.compression == COMPRESSION.NONE and not keyframe.is_tiled and len(offsets) > 1:
        # Some programs declare the last strip as long as the others, although they write only its real rows.
        *other_sizes, declared_size = page.databytecounts
        last_size = min(declared_size, page.nbytes - sum(other_sizes))
        return int(max(*np.add(offsets[:-1], other_sizes), offsets[-1] + last_size))
    return max((offset + size for offset, size in zip(offsets, page.databytecounts, strict=True)), default=0)
