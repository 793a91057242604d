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
_TAIL_BYTES = 16  # in which the end marker is sought, to allow for padding
# The SIZ segment has the image's right, bottom, left and top, four numbers for its tiles, and the count of components.
_SIZ_OFFSET = 8
_SIZ = struct.Struct(">8IH")
# Three bytes follow for each component. The first is the bit depth less 1, with the top bit set if it is signed.
_COMPONENT_BYTES = 3
_UNSIGNED_8_BITS = 7

_BOX_START = struct.Struct(">I4s")  # the length of the whole box, and its type
_TO_END_OF_FILE = 0  # as a box's length
_HAS_EXTENDED_LENGTH = 1  # as a box's length: the true one follows the type
_EXTENDED_LENGTH_BYTES = 8
_METADATA_BOXES = (b"uuid", b"xml ", b"asoc")
# A `colr` box has a byte for the method and two more, and then an ICC profile or the number of a colour space.
_COLOUR_SPACE_OFFSET = 3
_ICC_METHODS = (b"\2", b"\3")
_GREY = (17).to_bytes(4)
_CMYK = (12).to_bytes(4)

_BYTES_PER_SAMPLE = 8  # to decode; a heuristic that allows for two copies in 32 bits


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
    right, bottom, left, top, *_, samples = _SIZ.unpack_from(codestream, _SIZ_OFFSET)
    rows = bottom - top
    columns = right - left
    decoded_bytes = _BYTES_PER_SAMPLE * rows * columns * samples
    storage.require_size((rows, columns, samples), decoded_bytes=decoded_bytes, memory=memory)

    colour_box = boxes.get(b"colr", b"")
    colour_space = colour_box[_COLOUR_SPACE_OFFSET:]
    has_bands = samples > 1 and b"cdef" not in boxes and colour_space == _GREY  # several grey samples, and no alpha
    if samples <= 4 and _is_unsigned_8_bit(codestream, samples) and (not has_bands or samples == 2):
        from restore_cli.files.formats import everyday

        image_file = everyday.decode(data, memory)
    else:
        image_file = _decode_unscaled(data)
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
    """Yield the type and the body of each box. In place of the header box, `jp2h`, come the boxes inside it."""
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
