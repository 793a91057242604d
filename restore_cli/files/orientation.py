"""Turns a picture the way that it is displayed, and makes its metadata say that no turn is left to do."""

import re
import struct
from contextlib import suppress
from dataclasses import replace

import numpy as np

from restore_cli.files.picture import Picture

_TAG = 274
_XMP = re.compile(rb"""(tiff:Orientation(?:\s*=\s*["']|>))([1-8])""")
# For each orientation: whether rows and columns are swapped, and then which axes are reversed.
_TURNS = {2: (0, "X"), 3: (0, "YX"), 4: (0, "Y"), 5: (1, ""), 6: (1, "X"), 7: (1, "YX"), 8: (1, "Y")}


def upright(picture: Picture, orientation: int | None = None) -> Picture:
    """By default the orientation is that of the picture's EXIF data."""
    metadata = picture.metadata
    if metadata.exif and (found := _find(metadata.exif)):
        layout, offset = found
        orientation = orientation or struct.unpack_from(layout, metadata.exif, offset)[0]
        metadata = replace(metadata, exif=metadata.exif[:offset] + struct.pack(layout, 1) + metadata.exif[offset + 2 :])
    if orientation not in _TURNS:
        return picture
    swapped, reversed_axes = _TURNS[orientation]
    pixels, where = picture.pixels, picture.axes.index
    if swapped:
        pixels = pixels.swapaxes(where("Y"), where("X"))
        metadata = replace(metadata, dpi=metadata.dpi and metadata.dpi[::-1])
    metadata = replace(metadata, xmp=metadata.xmp and _XMP.sub(rb"\g<1>1", metadata.xmp))
    pixels, valid = np.flip(pixels, tuple(map(where, reversed_axes))), picture.valid
    if valid is not None:
        valid = np.flip(valid.T if swapped else valid, tuple(map("YX".index, reversed_axes)))
    return replace(picture, pixels=pixels, valid=valid, metadata=metadata)


def _find(exif: bytes) -> tuple[str, int] | None:
    """The orientation's layout and offset. It is changed in place, since rewriting EXIF breaks makers' notes."""
    order = "<" if exif.startswith(b"II") else ">"
    with suppress(struct.error):
        (directory,) = struct.unpack_from(order + "I", exif, 4)
        (count,) = struct.unpack_from(order + "H", exif, directory)
        for entry in range(directory + 2, directory + 2 + 12 * count, 12):
            if struct.unpack_from(order + "HHII", exif, entry)[:2] == (_TAG, 3):
                return order + "H", entry + 8
    return None
