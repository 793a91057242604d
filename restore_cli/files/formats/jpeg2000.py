"""Read JPEG 2000, as a bare codestream or in the JP2 container (ITU-T T.800, annexes A and I).

The container is a sequence of boxes, each with a length and a type of four letters. `jp2c` holds the codestream, which
begins with the image's size and the depth of each component. `colr` gives the colour space, and `cdef` says which
component is alpha. Of the metadata, the ICC profile is kept.

Pillow decodes unsigned 8-bit images. It would shift or truncate any other samples, so imagecodecs decodes those.
"""

import struct
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from restore_cli.files import storage
from restore_cli.files.image_file import ImageFile

_CODESTREAM_START = b"\xff\x4f\xff\x51"  # the markers SOC and SIZ
_CODESTREAM_END = b"\xff\xd9"
_TAIL_BYTES = 16  # padding may follow the end marker, so this many bytes at the end are searched for it
# The SIZ segment has the image's right, bottom, left and top, four numbers for its tiles, and the count of components.
_SIZ_OFFSET = 8
_SIZ = struct.Struct(">8IH")
# Three bytes follow for each component. The first is the bit depth less 1, with the top bit set if it is signed.
_COMPONENT_BYTES = 3
_UNSIGNED_8_BITS = 7

_BOX_START = struct.Struct(">I4s")  # the length of the whole box, and its type
# Two values of the length are special.
_TO_END_OF_FILE = 0  # the box runs to the end of the file
_HAS_EXTENDED_LENGTH = 1  # the true length follows the type
_EXTENDED_LENGTH_BYTES = 8
_METADATA_BOXES = (b"uuid", b"xml ", b"asoc")
# A `colr` box has a "method" byte and two other bytes. An ICC profile follows if the method is 2 or 3, and otherwise
# the number of a colour space.
_COLOUR_SPACE_OFFSET = 3
_ICC_METHODS = (b"\2", b"\3")
_GREY = (17).to_bytes(4)
_CMYK = (12).to_bytes(4)

_BYTES_PER_SAMPLE = 8  # memory needed to decode; a heuristic that allows for two copies in 32 bits


def read(path: Path, memory: int) -> ImageFile:
    """Read an image of any depth, with its samples' values unchanged."""
    data = path.read_bytes()
    boxes: dict[bytes, bytes] = {}  # the body of the first box of each type
    if data.startswith(_CODESTREAM_START):
        boxes[b"jp2c"] = data
    else:
        for kind, body in _read_boxes(data):
            boxes.setdefault(kind, body)

    codestream = boxes.get(b"jp2c", b"")
    if _CODESTREAM_END not in codestream[-_TAIL_BYTES:]:
        raise EOFError("it ends before its last pixel")
    right, bottom, left, top, *_, components = _SIZ.unpack_from(codestream, _SIZ_OFFSET)
    rows = bottom - top
    columns = right - left
    decoded_bytes = _BYTES_PER_SAMPLE * rows * columns * components
    storage.require_size((rows, columns, components), decoded_bytes=decoded_bytes, memory=memory)

    colour_box = boxes.get(b"colr", b"")
    colour_space = colour_box[_COLOUR_SPACE_OFFSET:]
    # Several grey components, none of them alpha, are spectral bands. Pillow is given at most two bands.
    has_bands = components > 1 and b"cdef" not in boxes and colour_space == _GREY
    most_for_pillow = 2 if has_bands else 4
    if components <= most_for_pillow and _is_unsigned_8_bit(codestream, components):
        from restore_cli.files.formats import everyday

        image_file = everyday.decode(data, memory)
    else:
        image_file = _decode_unscaled(data)
    # So far the colours are a guess from the number of components, such as RGBA for 4. Correct that guess.
    if colour_space == _CMYK:
        image_file = replace(image_file, colour="cmyk", alpha=None)
    elif has_bands:
        image_file = replace(image_file, colour="grey", alpha=None)

    icc = colour_space if colour_box.startswith(_ICC_METHODS) else None
    losses = []
    if any(kind in boxes for kind in _METADATA_BOXES):
        losses.append("The file's XML and UUID boxes (georeferencing, EXIF or XMP) are not kept.")
    return replace(image_file, metadata=replace(image_file.metadata, icc=icc), losses=tuple(losses))


def _is_unsigned_8_bit(codestream: bytes, component_count: int) -> bool:
    """Say whether all the components have unsigned samples of 8 bits."""
    start = _SIZ_OFFSET + _SIZ.size
    depths = codestream[start : start + _COMPONENT_BYTES * component_count : _COMPONENT_BYTES]
    return set(depths) == {_UNSIGNED_8_BITS}


def _decode_unscaled(data: bytes) -> ImageFile:
    """Decode a file with imagecodecs, which returns the samples as they are stored."""
    import imagecodecs

    pixels = imagecodecs.jpeg2k_decode(data, planar=False)
    return ImageFile.of_samples(pixels, "YXS"[: pixels.ndim])


def _read_boxes(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    """Yield the type and the body of each box. The header box, `jp2h`, is replaced by the boxes inside it."""
    start = 0
    while start + _BOX_START.size <= len(data):
        length, kind = _BOX_START.unpack_from(data, start)
        body_start = start + _BOX_START.size
        if length == _HAS_EXTENDED_LENGTH:
            length = int.from_bytes(data[body_start : body_start + _EXTENDED_LENGTH_BYTES])
            body_start += _EXTENDED_LENGTH_BYTES
        end = len(data) if length == _TO_END_OF_FILE else max(start + length, body_start)
        if kind == b"jp2h":
            yield from _read_boxes(data[body_start:end])
        else:
            yield kind, data[body_start:end]
        start = end
