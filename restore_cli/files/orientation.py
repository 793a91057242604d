"""Turns a picture the way that it is displayed, and makes its metadata say that no turn is left to do."""

import re
import struct
from contextlib import suppress
from dataclasses import replace

import numpy as np

from restore_cli.files.image_file import ImageFile

_ORIENTATION, _EXIF_DIRECTORY, _SIDES = 274, 34665, ((256, 257), (40962, 40963))
_XMP = re.compile(rb"""(tiff:Orientation(?:\s*=\s*["']|>))([1-8])""")
# For each orientation: whether rows and columns are swapped, and then which axes are reversed.
_TURNS = {2: (0, "X"), 3: (0, "YX"), 4: (0, "Y"), 5: (1, ""), 6: (1, "X"), 7: (1, "YX"), 8: (1, "Y")}


def upright(image_file: ImageFile, orientation: int | None = None) -> ImageFile:
    """By default the orientation is that of the picture's EXIF data."""
    metadata = image_file.metadata
    if metadata.exif:
        exif, recorded = _turned(metadata.exif)
        metadata, orientation = replace(metadata, exif=exif), orientation or recorded
    if orientation not in _TURNS:
        return image_file
    swapped, reversed_axes = _TURNS[orientation]
    pixels, where = image_file.pixels, image_file.axes.index
    if swapped:
        pixels = pixels.swapaxes(where("Y"), where("X"))
        metadata = replace(metadata, dpi=metadata.dpi and metadata.dpi[::-1])
    metadata = replace(metadata, xmp=metadata.xmp and _XMP.sub(rb"\g<1>1", metadata.xmp))
    pixels, valid = np.flip(pixels, tuple(map(where, reversed_axes))), image_file.valid
    if valid is not None:
        valid = np.flip(valid.T if swapped else valid, tuple(map("YX".index, reversed_axes)))
    return replace(image_file, pixels=pixels, valid=valid, metadata=metadata)


def _turned(exif: bytes) -> tuple[bytes, int | None]:
    """As it is once the picture is upright; and its orientation. Rewriting EXIF whole would break makers' notes."""
    order, data, orientation = "<" if exif.startswith(b"II") else ">", bytearray(exif), None

    def directory(pointer: int) -> tuple[dict[int, int], int]:
        """Where each of its tags lies, and where it ends."""
        (start,) = struct.unpack_from(order + "I", exif, pointer)
        end = start + 2 + 12 * struct.unpack_from(order + "H", exif, start)[0]
        return {struct.unpack_from(order + "HHII", exif, at)[0]: at for at in range(start + 2, end, 12)}, end

    with suppress(struct.error, KeyError):
        tags, end = directory(4)
        if struct.unpack_from(order + "H", exif, tags[_ORIENTATION] + 2) != (3,):
            return exif, None
        (orientation,) = struct.unpack_from(order + "H", exif, tags[_ORIENTATION] + 8)
        struct.pack_into(order + "H", data, tags[_ORIENTATION] + 8, 1)
        if orientation in _TURNS:
            struct.pack_into("I", data, end, 0)  # the next directory is a thumbnail's, which has not been turned
            tags |= directory(tags[_EXIF_DIRECTORY] + 8)[0] if _EXIF_DIRECTORY in tags else {}
            for pair in _SIDES if _TURNS[orientation][0] else ():
                if tags.keys() >= set(pair):
                    width, height = (slice(tags[tag] + 2, tags[tag] + 12) for tag in pair)
                    data[width], data[height] = exif[height], exif[width]
    return bytes(data), orientation
