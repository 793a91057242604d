"""Writes a store in blocks of whole chunks, each of which is a task. The pyramid is made from the result."""

import itertools
import math
import shutil
import tempfile
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray

from restore_cli.data.pieces import Perform, Pieces
from restore_cli.data.stack import Stack, Window
from restore_cli.errors import DataError, cause_of
from restore_cli.files.atomic import atomic_path, atomic_store
from restore_cli.files.formats.ome_zarr import layout
from restore_cli.files.light import Light
from restore_cli.files.picture import Picture
from restore_cli.files.values import Encoder

_BLOCK_VOXELS = 2**20


def rehearse(picture: Picture, dtype: np.dtype[Any]) -> None:
    """Find out before the solve whether the input's attributes and codecs can make a store."""
    try:
        with tempfile.TemporaryDirectory() as folder:
            for level in layout.create(Path(folder), picture, dtype)[0]:
                array = zarr.open_array(level, mode="r+")
                array[(0,) * array.ndim] = 1
    except (OSError, MemoryError):
        raise
    except Exception as error:  # each codec has its own ways of failing
        raise DataError(
            f"The input's metadata make no valid store ({cause_of(error)}). Save it as .ome.tif."
        ) from error


def write_store(path: Path, picture: Picture, restored: Stack, encoder: Encoder, perform: Perform) -> None:
    """The `encoder` learns what was clamped."""
    is_zipped = path.suffix.lower() != ".zarr"
    with atomic_store(path, replaces=not is_zipped) as folder:
        levels, planes = layout.create(folder, picture, encoder.dtype)

        def task(block: Window) -> partial[Encoder]:
            own = planes[block[:-2]]
            part = restored.within(own.ravel().tolist(), *block[-2:]) if isinstance(restored, Pieces) else restored
            return partial(_write_block, levels[0], block, own, part, picture.planes, blank)

        blank, blocks = replace(encoder, light=Light()), list(_blocks(levels[0]))
        for counted in perform(map(task, blocks), len(blocks)):
            encoder.absorb(counted)
        for finer, coarser in itertools.pairwise(levels):
            blocks = list(_blocks(coarser, _BLOCK_VOXELS // 4))
            list(perform((partial(_shrink_block, finer, coarser, block) for block in blocks), len(blocks)))
        if is_zipped:
            with atomic_path(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
                for file in sorted(folder.rglob("*"), key=lambda file: (len(file.parts), file)):
                    if file.is_file():
                        archive.write(file, file.relative_to(folder))
            shutil.rmtree(folder)


def _blocks(level: Path, voxels: int = _BLOCK_VOXELS) -> Iterator[Window]:
    array = zarr.open_array(level, mode="r")
    sizes = list(array.shards or array.chunks)
    sizes[-2:] = (size * max(1, math.isqrt(voxels // math.prod(sizes))) for size in sizes[-2:])
    cuts = (
        [slice(start, min(start + size, side)) for start in range(0, side, size)]
        for side, size in zip(array.shape, sizes, strict=True)
    )
    return itertools.product(*cuts)


def _write_block(
    level: Path, block: Window, planes: NDArray[np.intp], restored: Stack, original: Stack, encoder: Encoder
) -> Encoder:
    encoder, (rows, cols) = replace(encoder, light=Light()), block[-2:]
    stored = [encoder(restored[at, rows, cols], original[at, rows, cols]) for at in planes.ravel().tolist()]
    zarr.open_array(level, mode="r+")[block] = np.reshape(stored, (*planes.shape, *stored[0].shape))
    return encoder


def _shrink_block(finer: Path, coarser: Path, block: Window) -> None:
    """Each pixel is the mean of those that it covers."""
    source, target = zarr.open_array(finer, mode="r"), zarr.open_array(coarser, mode="r+")
    firsts = [
        np.minimum(np.arange(part.start, part.stop + 1) * max(1, round(side / own)), side)
        for part, side, own in zip(block, source.shape, target.shape, strict=True)
    ]
    firsts = [np.r_[np.minimum(at[:-1], at[-1] - 1), at[-1]] for at in firsts]
    values: Any = source[tuple(slice(at[0], at[-1]) for at in firsts)]
    for axis, at in enumerate(firsts):
        counts = np.maximum(np.diff(at), 1).reshape(-1, *[1] * (len(firsts) - 1 - axis))
        values = np.add.reduceat(values, at[:-1] - at[0], axis, np.float64) / counts
    target[block] = values if target.dtype.kind == "f" else np.rint(values)
