"""Read one array from a MATLAB .mat file, up to version 7, through SciPy.

A file holds named variables. MATLAB puts an array's rows and columns first, so the axes are read as (rows, columns,
slices, channels). The exception is an array of the shape (rows, columns, 3), which is RGB. No metadata are kept.
"""

import math
import re
from pathlib import Path

import numpy as np
from scipy.io import loadmat, whosmat

from restore_cli.errors import DataError
from restore_cli.files import storage
from restore_cli.files.formats import archive
from restore_cli.files.image_file import ImageFile

_NUMERIC_CLASS = re.compile(r"double|single|u?int\d+|logical|sparse")
_DTYPES = {"logical": "bool", "sparse": "double"}  # NumPy knows MATLAB's other numeric classes by the same names
_AXES = "CZYX"  # of the result: channels, slices, rows and columns
_BYTES_PER_VALUE = 16  # memory needed to decode; a heuristic that allows for two copies in double precision


def read(path: Path, memory: int, part: str | None) -> ImageFile:
    """Read the variable named `part`, or by default the only one that looks like an image."""
    with path.open("rb") as file:
        variables = {name: (shape, class_name) for name, shape, class_name in whosmat(file)}
        shapes = {name: shape for name, (shape, kind) in variables.items() if _NUMERIC_CLASS.fullmatch(kind)}
        name = archive.choose_array(shapes, part, path.name)
        shape, class_name = variables[name]
        if len(shape) > len(_AXES):
            raise DataError(f"holds an array of shape {shape}. Save one of rows, columns, slices and channels at most.")
        storage.require_size(shape, decoded_bytes=_BYTES_PER_VALUE * math.prod(shape), memory=memory)
        array = loadmat(file, variable_names=[name])[name]

    if not isinstance(array, np.ndarray):  # a sparse matrix
        array = array.toarray()
    # MATLAB stores whole numbers in the smallest type that holds them, so convert back to the variable's class.
    if array.dtype.kind != "c":  # the conversion would drop an imaginary part
        array = array.astype(_DTYPES.get(class_name, class_name), copy=False)

    losses = archive.loss_warnings(len(variables))
    if array.shape[2:] == (3,):
        warning = f"The array of shape {shape} is taken as RGB. If its planes are slices, save it as a TIFF stack."
        return ImageFile.of_samples(array, "YXS", warnings=(warning,), losses=losses)
    stack_axes = reversed(range(2, array.ndim))  # (Y, X, Z, C) becomes (C, Z, Y, X)
    return ImageFile(pixels=array.transpose(*stack_axes, 0, 1), axes=_AXES[-array.ndim :], losses=losses)
