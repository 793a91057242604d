"""NumPy's archives. Only the chosen array is unpacked, and pickles never are."""

import math
import zipfile
from dataclasses import replace
from pathlib import Path

from numpy.lib.format import read_array

from restore_cli.errors import DataError
from restore_cli.files import storage
from restore_cli.files.formats import archive, npy
from restore_cli.files.image_file import ImageFile


def read(path: Path, memory: int, part: str | None) -> ImageFile:
    with zipfile.ZipFile(path) as file:
        headers = {}
        for name in file.namelist():
            if name.endswith(".npy"):
                with file.open(name) as member:
                    headers[name.removesuffix(".npy")] = npy.header_of(member)
        shapes = {name: shape for name, (shape, _, dtype) in headers.items() if dtype.kind in "buifc"}
        if part is None and (pickled := [name for name, (*_, dtype) in headers.items() if dtype.hasobject]):
            raise DataError(
                f"holds pickled Python objects ({pickled[0]}), which are never loaded, and may be the image. Save it "
                f"as an array of numbers, or name one that is, as in {path.name}[{next(iter(shapes), 'NAME')}]."
            )
        name = archive.choose(shapes, part, path.name)
        shape, _, dtype = headers[name]
        npy.require_image(shape, dtype)
        storage.require_size(shape, decoded_bytes=math.prod(shape) * dtype.itemsize, memory=memory)
        with file.open(name + ".npy") as member:
            return replace(npy.picture_of(read_array(member, allow_pickle=False)), losses=archive.losses(len(headers)))
