"""Fill a Zarr array a few chunks at a time, so that even a huge array or shard takes little memory.

A chunk is the box of voxels that Zarr compresses as one, and a shard is a file of several chunks.

Here a window is a slice for each of the array's axes, and a block is a window of one chunk or of a few small ones.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from restore_cli.data.stack import Window
from restore_cli.files.storage import Pixels

# Small chunks are handled together, up to about this many voxels, since each call to zarr has its overhead.
BLOCK_VOXELS = 2**20

# A shard's index marks a missing chunk by giving this as both its offset and its length (Zarr 3, sharding codec).
_ABSENT = 2**64 - 1


def task_windows(array: Any) -> list[Window]:
    """Cut an array into windows that share no file, so that tasks can write them in parallel."""
    whole = tuple(slice(0, side) for side in array.shape)
    return list(blocks_of(whole, array.shards or array.chunks))


def blocks_of(window: Window, cell_shape: Sequence[int]) -> Iterator[Window]:
    """Cut a window along the array's grid of cells, which are chunks or shards. Small cells are joined in Y and X."""
    cells_per_side = max(1, math.isqrt(BLOCK_VOXELS // math.prod(cell_shape)))
    return cut(window, [*cell_shape[:-2], cells_per_side * cell_shape[-2], cells_per_side * cell_shape[-1]])


def cut(window: Window, sizes: Sequence[int]) -> Iterator[Window]:
    """Cut a window along a grid. On axis i, the grid's lines are at the multiples of `sizes[i]`."""
    parts = []
    for span, size in zip(window, sizes, strict=True):
        starts = range(span.start - span.start % size, span.stop, size)
        parts.append([slice(max(start, span.start), min(start + size, span.stop)) for start in starts])
    return itertools.product(*parts)


def strips_of(window: Window) -> Iterator[Window]:
    """Cut a window into bands of rows, of about BLOCK_VOXELS at most, so that a floating-point copy is small."""
    shape = shape_of(window)
    rows = max(1, BLOCK_VOXELS // (math.prod(shape) // shape[-2]))
    for top in range(window[-2].start, window[-2].stop, rows):
        yield (*window[:-2], slice(top, min(top + rows, window[-2].stop)), window[-1])


def shape_of(window: Window) -> tuple[int, ...]:
    """Return the shape of the array that a window selects."""
    return tuple(span.stop - span.start for span in window)


def within(inner: Window, outer: Window) -> Window:
    """Return the `inner` window in coordinates that start at the corner of the `outer`."""
    pairs = zip(inner, outer, strict=True)
    return tuple(slice(span.start - origin.start, span.stop - origin.start) for span, origin in pairs)


def fill(level: Path, window: Window, values_of: Callable[[Window], Pixels]) -> None:
    """Write one of the `task_windows` of the array in the folder `level`. `values_of` gives any block's values."""
    array = zarr.open_array(level, mode="r+")
    if not array.shards:
        array[window] = values_of(window)
        return
    for shard in cut(window, array.shards):
        _write_shard(level, array, shard, values_of)


def _write_shard(level: Path, array: Any, shard: Window, values_of: Callable[[Window], Pixels]) -> None:
    """Stream a shard to its file. The zarr package would hold the whole shard in memory, and that is often gigabytes.

    The file is the encoded chunks, and then an index of their offsets and lengths with a CRC-32C. That is the default
    form of the sharding codec, which the array was created with.
    """
    grid_index = tuple(span.start // size for span, size in zip(shard, array.shards, strict=True))
    file = level / array.metadata.encode_chunk_key(grid_index)
    file.parent.mkdir(parents=True, exist_ok=True)
    index = np.full((*np.floor_divide(array.shards, array.chunks), 2), _ABSENT, np.uint64)
    with file.open("wb") as stream:
        whole_shard = tuple(slice(0, side) for side in shape_of(shard))  # in the shard's own coordinates
        for block in blocks_of(whole_shard, array.chunks):
            pairs = zip(block, shard, strict=True)
            in_array = tuple(slice(origin.start + span.start, origin.start + span.stop) for span, origin in pairs)
            first_chunk = np.floor_divide([span.start for span in block], array.chunks)
            values = np.asarray(values_of(in_array), array.dtype)
            for chunk_in_block, encoded in _encoded_chunks(values, array.chunks, array.compressors or None):
                index[tuple(first_chunk + chunk_in_block)] = stream.tell(), len(encoded)
                stream.write(encoded)
        # Encode the index as a single chunk, whose only codec appends the checksum.
        for _, encoded in _encoded_chunks(index, index.shape, [zarr.codecs.Crc32cCodec()]):
            stream.write(encoded)


def _encoded_chunks(values: Pixels, chunks: Sequence[int], compressors: Any) -> list[tuple[list[int], bytes]]:
    """Return the grid index and the bytes of each chunk of the values, as Zarr 3 stores them.

    The values are written to an array in memory, which leaves out any chunk that is all zeros.
    """
    stored: dict[str, Any] = {}
    array = zarr.create_array(
        stored, shape=values.shape, dtype=values.dtype, chunks=chunks, compressors=compressors, fill_value=0
    )
    array[...] = values
    del stored["zarr.json"]
    encoded = []
    for key, chunk in stored.items():
        grid_index = [int(number) for number in key.split("/")[1:]]  # a key is "c/0/1/2"
        encoded.append((grid_index, chunk.to_bytes()))
    return sorted(encoded)
