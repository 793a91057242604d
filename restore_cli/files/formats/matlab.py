"""MATLAB's .mat, up to version 7. Its arrays have their rows and columns first."""

import math
import re
from pathlib import Path

import numpy as np
from scipy.io import loadmat, whosmat

from restore_cli.errors import DataError
from restore_cli.files import storage
from restore_cli.files.formats import archive
from restore_cli.files.image_file import ImageFile

_NUMBERS = re.compile(r"double|single|u?int\d+|logical|sparse")
_TYPES = {"logical": "bool", "sparse": "double"}


def read(path: Path, memory: int, part: str | None) -> ImageFile:
    with path.open("rb") as file:
        variables = {name: (shape, kind) for name, shape, kind in whosmat(file)}
        shapes = {name: shape for name, (shape, kind) in variables.items() if _NUMBERS.fullmatch(kind)}
        name = archive.choose(shapes, part, path.name)
        shape, kind = variables[name]
        if len(shape) > 4:
            raise DataError(f"holds an array of shape {shape}. Save one of rows, columns, slices and channels at most.")
        storage.require_size(shape, decoded_bytes=16 * math.prod(shape), memory=memory)
        array = loadmat(file, variable_names=[name])[name]
    array = array if isinstance(array, np.ndarray) else array.toarray()
    if array.dtype.kind != "c":  # whole numbers are stored in the smallest type that holds them
        array = array.astype(_TYPES.get(kind, kind), copy=False)
    losses = archive.losses(len(variables))
    if array.shape[2:] == (3,):
        doubt = f"The array of shape {shape} is taken as RGB. If its planes are slices, save it as a TIFF stack."
        return ImageFile.of_samples(array, "YXS", warnings=(doubt,), losses=losses)
    pixels = array.transpose(*range(array.ndim - 1, 1, -1), 0, 1)
    return ImageFile(pixels=pixels, axes="CZYX"[-array.ndim :], losses=losses)
