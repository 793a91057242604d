"""Read one array from a NumPy .npz archive, which is a ZIP file with a .npy member for each array.

The members' headers are read first, so that only the chosen array is unpacked, and only if it fits in memory. Pickled
objects are never loaded, because loading them can run code.
"""

import math
import zipfile
from dataclasses import replace
from pathlib import Path

from numpy.lib.format import read_array

from restore_cli.errors import DataError
from restore_cli.files import storage
from restore_cli.files.formats import archive, npy
from restore_cli.files.image_file import ImageFile

_NUMERIC_KINDS = "buifc"  # NumPy's codes for boolean, unsigned, signed, floating-point and complex


def read(path: Path, memory: int, part: str | None) -> ImageFile:
    """Read the array named `part`, or by default the only one that looks like an image."""
    with zipfile.ZipFile(path) as file:
        headers = _read_headers(file)
        shapes = {name: header.shape for name, header in headers.items() if header.dtype.kind in _NUMERIC_KINDS}
        pickled = [name for name, header in headers.items() if header.dtype.hasobject]
        if part is None and pickled:
            example = next(iter(shapes), "NAME")
            raise DataError(
                f"holds pickled Python objects ({pickled[0]}), which are never loaded, and may be the image. Save it "
                f"as an array of numbers, or name one that is, as in {path.name}[{example}]."
            )
        name = archive.choose_array(shapes, part, path.name)
        shape, _, dtype = headers[name]
        npy.require_image(shape, dtype)
        storage.require_size(shape, decoded_bytes=math.prod(shape) * dtype.itemsize, memory=memory)
        with file.open(name + ".npy") as member:
            array = read_array(member, allow_pickle=False)
    return replace(npy.image_file_of(array), losses=archive.loss_warnings(len(headers)))


def _read_headers(file: zipfile.ZipFile) -> dict[str, npy.Header]:
    """Return the header of each array, by the array's name."""
    headers = {}
    for name in file.namelist():
        if name.endswith(".npy"):
            with file.open(name) as member:
                headers[name.removesuffix(".npy")] = npy.read_header(member)
    return headers
