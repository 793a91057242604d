"""NumPy's .npy. Pickles are never loaded."""

import math
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from restore_cli.errors import DataError
from restore_cli.files import storage
from restore_cli.files.image_file import ImageFile

_STACK_LETTERS = "QIJKLM"


def read(path: Path, memory: int) -> ImageFile:
    with path.open("rb") as file:
        shape, by_columns, dtype = header_of(file)
        require_image(shape, dtype)
        if path.stat().st_size < file.tell() + math.prod(shape) * dtype.itemsize:
            raise EOFError("it ends before its last pixel")
        stored_shape = shape[::-1] if by_columns else shape
        if storage.fits(shape, dtype, memory):
            pixels = np.fromfile(file, dtype, math.prod(shape)).reshape(stored_shape)
        else:
            pixels = storage.mapped(path, file.tell(), stored_shape, dtype)
    return picture_of(pixels.T if by_columns else pixels)


def header_of(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    """The shape, whether the array is stored by columns, and its type."""
    read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    return read_header(file)


def require_image(shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
    if dtype.hasobject:
        raise DataError("holds pickled Python objects, which are never loaded. Save an array of numbers.")
    if not 2 <= len(shape) <= 2 + len(_STACK_LETTERS):
        raise DataError(f"holds an array of shape {shape}, which is no image. Give it rows and columns.")
    storage.require_size(shape)


def picture_of(array: storage.Pixels) -> ImageFile:
    axes, doubt = _guess_axes(array.shape)
    return ImageFile.of_samples(array, axes, names_axes=False, warnings=doubt)


def _guess_axes(shape: tuple[int, ...]) -> tuple[str, tuple[str, ...]]:
    """The letters, and a warning if they are a guess."""
    if len(shape) > 2 and shape[-1] <= 4:
        last = {1: "YXS", 2: "YXC", 3: "YXS", 4: "YXS"}[shape[-1]]
        meaning = {1: "grey", 2: "two channels", 3: "RGB", 4: "RGB with alpha, which is not restored"}[shape[-1]]
    else:
        last, meaning = "YX", "a stack of grey planes"
    axes = _STACK_LETTERS[: len(shape) - len(last)] + last
    if sum(side > 1 for side in shape) <= 2 and (len(shape) == 2 or min(shape[axes.index("Y") :][:2]) > 1):
        return axes, ()
    return axes, (f"The array of shape {shape} is taken as {axes}: {meaning}. If it is not, give --axes.",)


def write(path: Path, image_file: ImageFile, _name: Path) -> list[str]:
    header = {"descr": image_file.dtype.str, "fortran_order": False, "shape": image_file.pixels.shape}
    with path.open("wb") as file:
        npy.write_array_header_1_0(file, header)
        storage.write_raw(file, image_file.pixels, image_file.dtype)
    return []
