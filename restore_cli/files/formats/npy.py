"""Read and write NumPy's .npy files.

A file is a short header with the array's shape, type and order, and then the raw values (see `numpy.lib.format`). It
names no axes, so they are guessed from the shape. `numpy.load` is not used, so that the size can be checked before any
value is read. An array that does not fit in memory is mapped from the file. Pickled objects are never loaded,
because loading them can run code.
"""

import math
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.lib import format as npy_format

from restore_cli.errors import DataError
from restore_cli.files import storage
from restore_cli.files.image_file import ImageFile

_STACK_LETTERS = "QIJKLM"  # for the axes before the rows, whose meaning is not known
# For each short length of an array's last axis: the letters of its last three axes, and their meaning. Y is the rows,
# X the columns, S the samples of a colour pixel, and C the channels.
_SHORT_LAST_AXIS = {
    1: ("YXS", "grey"),
    2: ("YXC", "two channels"),
    3: ("YXS", "RGB"),
    4: ("YXS", "RGB with alpha, which is not restored"),
}


class Header(NamedTuple):
    """The header of a .npy file."""

    shape: tuple[int, ...]
    is_fortran_order: bool  # the first axis changes fastest
    dtype: np.dtype[Any]


def read(path: Path, memory: int) -> ImageFile:
    """Read an array into memory, or map it from the file if it is too large for `memory` bytes."""
    with path.open("rb") as file:
        shape, is_fortran_order, dtype = read_header(file)
        require_image(shape, dtype)
        if path.stat().st_size < file.tell() + math.prod(shape) * dtype.itemsize:
            raise EOFError("it ends before its last pixel")
        stored_shape = shape[::-1] if is_fortran_order else shape
        if storage.stays_in_memory(shape, dtype, memory):
            pixels = np.fromfile(file, dtype, math.prod(shape)).reshape(stored_shape)
        else:
            pixels = storage.mapped(path, file.tell(), stored_shape, dtype)
    return image_file_of(pixels.T if is_fortran_order else pixels)


def write(path: Path, image_file: ImageFile, _name: Path) -> list[str]:
    """Write the pixels in their own shape and type, piece by piece. There are never any warnings to return."""
    header = {"descr": image_file.dtype.str, "fortran_order": False, "shape": image_file.pixels.shape}
    with path.open("wb") as file:
        npy_format.write_array_header_1_0(file, header)
        storage.write_raw(file, image_file.pixels, image_file.dtype)
    return []


def read_header(file: IO[bytes]) -> Header:
    """Read the header, and leave the file at the first value."""
    if npy_format.read_magic(file) == (1, 0):
        return Header(*npy_format.read_array_header_1_0(file))
    return Header(*npy_format.read_array_header_2_0(file))


def require_image(shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
    """Raise DataError unless an array of this shape and type can be an image."""
    if dtype.hasobject:
        raise DataError("holds pickled Python objects, which are never loaded. Save an array of numbers.")
    if not 2 <= len(shape) <= 2 + len(_STACK_LETTERS):
        raise DataError(f"holds an array of shape {shape}, which is no image. Give it rows and columns.")
    storage.require_size(shape)


def image_file_of(array: storage.Pixels) -> ImageFile:
    """Return a bare array as an image, with its axes guessed from its shape."""
    axes, warnings = _guess_axes(array.shape)
    return ImageFile.of_samples(array, axes, names_axes=False, warnings=warnings)


def _guess_axes(shape: tuple[int, ...]) -> tuple[str, tuple[str, ...]]:
    """Return a letter for each axis, and a warning unless the array is plainly a single plane."""
    if len(shape) > 2 and shape[-1] in _SHORT_LAST_AXIS:
        last_axes, meaning = _SHORT_LAST_AXIS[shape[-1]]
    else:
        last_axes = "YX"
        meaning = "a stack of grey planes"
    axes = _STACK_LETTERS[: len(shape) - len(last_axes)] + last_axes

    rows = shape[axes.index("Y")]
    columns = shape[axes.index("X")]
    is_one_plane = min(rows, columns) > 1 and sum(side > 1 for side in shape) == 2  # any other axes have length 1
    if len(shape) == 2 or is_one_plane:
        return axes, ()
    return axes, (f"The array of shape {shape} is taken as {axes}: {meaning}. If it is not, give --axes.",)
