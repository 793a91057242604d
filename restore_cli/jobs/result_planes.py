"""Allocate the planes that receive a result, and count the memory that they leave for the solver."""

from pathlib import Path
from typing import Any

import numpy as np

from restore_cli import files
from restore_cli.data.stack import Stack
from restore_cli.data.tile_files import TileFiles
from restore_cli.files import ImageFile, Planes


def blank_result(image_file: ImageFile, dtype: str | None, memory: int) -> Planes:
    """Make zeros in the shape of the input's planes. They lie in a scratch file if they are too large for `memory`."""
    return files.new_planes(image_file.planes.shape, _result_type(image_file, dtype), memory)


def scratch_planes(image_file: ImageFile, dtype: str | None, shape: tuple[int, ...]) -> Stack:
    """Make zeros of this shape in a scratch file, to receive a result."""
    return files.new_planes(shape, _result_type(image_file, dtype), memory=0)


def blank_tile_files(image_file: ImageFile, dtype: str | None, folder: Path, *, is_shared: bool) -> TileFiles:
    """Make a result that is kept in `folder` as one file for each tile, which is a separately solved piece.

    `is_shared` says that a cluster's workers can write to that folder.
    """
    return TileFiles(folder, image_file.planes, _result_type(image_file, dtype), image_file.no_data, is_shared)


def memory_left(memory: int, *held: object, is_share: bool) -> int:
    """Return `memory` minus the bytes of each `Planes` in `held` that lies in memory. Other objects are ignored.

    `is_share` says that `memory` is one file's share in a batch. Planes on disk are then subtracted too, because they
    might lie in memory if the file were restored alone. A batch must not choose larger tiles than a lone run does.
    """
    held_planes = [planes for planes in held if isinstance(planes, Planes)]
    return memory - sum(planes.nbytes for planes in held_planes if is_share or planes.is_resident)


def _result_type(image_file: ImageFile, dtype: str | None) -> np.dtype[Any]:
    """Return a floating-point type that is precise enough for both the input and an output of type `dtype`."""
    return np.result_type(image_file.dtype, dtype or np.float32, np.float32)
