"""Rotate or mirror an image so that it is upright, as a viewer shows it, and reset the orientation in its metadata.

Cameras store the pixels as the sensor read them, and record an orientation from 1 to 8 (TIFF 6.0, tag 274). The user
gives a PSF that matches the image as it is displayed, so the formats' readers apply the orientation at once.
"""

import re
import struct
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from restore_cli.files.exif import EXIF_POINTER
from restore_cli.files.image_file import ImageFile

_ORIENTATION_TAG = 274
_SIZE_TAGS = ((256, 257), (40962, 40963))  # ImageWidth and ImageLength; PixelXDimension and PixelYDimension
_SHORT = 3  # the field type of unsigned 16-bit integers
_UPRIGHT = 1  # the orientation that needs no turn

# Places in an EXIF block, in bytes. A directory is a count of 2 bytes and then its entries.
_MAIN_POINTER_AT = 4  # in the header
_ENTRY_BYTES = 12  # a tag, a type, a count and a value
_TYPE_AT = 2  # in an entry
_VALUE_AT = 8  # in an entry

_XMP_ORIENTATION = re.compile(rb"""(tiff:Orientation(?:\s*=\s*["']|>))([1-8])""")


class _Turn(NamedTuple):
    """How to make stored pixels upright: perhaps swap the rows and columns, and then reverse some axes."""

    transposes: bool
    reversed_axes: str  # Y for the rows, and X for the columns


# The turn for each recorded orientation.
_TURNS = {
    2: _Turn(transposes=False, reversed_axes="X"),
    3: _Turn(transposes=False, reversed_axes="YX"),
    4: _Turn(transposes=False, reversed_axes="Y"),
    5: _Turn(transposes=True, reversed_axes=""),
    6: _Turn(transposes=True, reversed_axes="X"),
    7: _Turn(transposes=True, reversed_axes="YX"),
    8: _Turn(transposes=True, reversed_axes="Y"),
}


def upright(image_file: ImageFile, orientation: int | None = None) -> ImageFile:
    """Return the image file turned as it is displayed. By default the orientation is that of its EXIF data."""
    metadata = image_file.metadata
    if metadata.exif:
        exif, recorded = _upright_exif(metadata.exif)
        metadata = replace(metadata, exif=exif)
        orientation = orientation or recorded
    if orientation not in _TURNS:
        return image_file

    turn = _TURNS[orientation]
    axes = image_file.axes
    pixels = image_file.pixels
    if turn.transposes:
        pixels = pixels.swapaxes(axes.index("Y"), axes.index("X"))
        metadata = replace(metadata, dpi=metadata.dpi and metadata.dpi[::-1])
    pixels = np.flip(pixels, tuple(axes.index(axis) for axis in turn.reversed_axes))
    valid = image_file.valid  # the mask of the pixels that have data
    if valid is not None:
        valid = valid.T if turn.transposes else valid
        valid = np.flip(valid, tuple("YX".index(axis) for axis in turn.reversed_axes))
    if metadata.xmp:
        metadata = replace(metadata, xmp=_XMP_ORIENTATION.sub(rb"\g<1>1", metadata.xmp))  # set it to 1, upright
    return replace(image_file, pixels=pixels, valid=valid, metadata=metadata)


def _upright_exif(exif: bytes) -> tuple[bytes, int | None]:
    """Return an EXIF block as it must be once the image is upright, and the orientation that the block recorded.

    The bytes are patched in place, because the camera maker's private data (the maker note) may break if they are
    moved. In a damaged block, the patching stops at the damage.
    """
    order = "<" if exif.startswith(b"II") else ">"
    data = bytearray(exif)
    orientation = None
    with suppress(struct.error, KeyError):
        entries, next_pointer_at = _directory(exif, order, _MAIN_POINTER_AT)
        entry = entries[_ORIENTATION_TAG]
        (field_type,) = struct.unpack_from(order + "H", exif, entry + _TYPE_AT)
        if field_type != _SHORT:
            return exif, None
        (orientation,) = struct.unpack_from(order + "H", exif, entry + _VALUE_AT)
        struct.pack_into(order + "H", data, entry + _VALUE_AT, _UPRIGHT)
        if orientation in _TURNS:
            # Unlink the next directory, whose thumbnail has not been turned. Zero is the same in either byte order.
            struct.pack_into("I", data, next_pointer_at, 0)
            if EXIF_POINTER in entries:
                # The EXIF directory records the sizes too.
                exif_entries, _ = _directory(exif, order, entries[EXIF_POINTER] + _VALUE_AT)
                entries |= exif_entries
            if _TURNS[orientation].transposes:
                _swap_sizes(data, exif, entries)
    return bytes(data), orientation


def _directory(exif: bytes, order: str, pointer_at: int) -> tuple[dict[int, int], int]:
    """Find the directory whose offset is stored at `pointer_at`.

    Return the offset of each tag's entry, and the offset after the entries, which holds the next directory's pointer.
    """
    (start,) = struct.unpack_from(order + "I", exif, pointer_at)
    (count,) = struct.unpack_from(order + "H", exif, start)
    first = start + 2
    end = first + _ENTRY_BYTES * count
    # Only the tag is used, but unpacking the whole entry raises an error if the entry is cut short.
    entries = {struct.unpack_from(order + "HHII", exif, at)[0]: at for at in range(first, end, _ENTRY_BYTES)}
    return entries, end


def _swap_sizes(data: bytearray, exif: bytes, entries: dict[int, int]) -> None:
    """Exchange each recorded width with its height in `data`, which is a copy of `exif`."""
    for tags in _SIZE_TAGS:
        if all(tag in entries for tag in tags):
            # Swap all of each entry but its tag, because the two types may differ.
            width, height = (slice(entries[tag] + _TYPE_AT, entries[tag] + _ENTRY_BYTES) for tag in tags)
            data[width] = exif[height]
            data[height] = exif[width]
