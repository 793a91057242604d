"""JPEG 2000. imageio shifts or cuts samples that are not of 8 bits, so those are decoded by imagecodecs."""

import struct
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from restore_cli.files import storage
from restore_cli.files.image_file import ImageFile

_CODESTREAM = b"\xff\x4f\xff\x51"
_UNSIGNED_8_BITS = 7
_GREY, _CMYK = b"\0\0\0\x11", b"\0\0\0\x0c"


def read(path: Path, memory: int) -> ImageFile:
    data = path.read_bytes()
    boxes = [(b"jp2c", data)] if data.startswith(_CODESTREAM) else list(_boxes(data))
    stream = next((body for kind, body in boxes if kind == b"jp2c"), b"")
    if b"\xff\xd9" not in stream[-16:]:
        raise EOFError("it ends before its last pixel")
    right, bottom, left, top, *_, samples = struct.unpack_from(">8IH", stream, 8)
    shape = bottom - top, right - left, samples
    storage.require_size(shape, decoded_bytes=8 * shape[0] * shape[1] * samples, memory=memory)
    colour = next((body for kind, body in boxes if kind == b"colr"), b"")
    are_bands = samples > 1 and not any(kind == b"cdef" for kind, _ in boxes) and colour[3:] == _GREY
    if samples <= 4 and set(stream[42 : 42 + 3 * samples : 3]) == {_UNSIGNED_8_BITS}:
        from restore_cli.files.formats import everyday

        image_file = everyday.decoded(data, memory) if not are_bands or samples == 2 else _counts(data)
    else:
        image_file = _counts(data)
    if colour[3:] == _CMYK:
        image_file = replace(image_file, colour="cmyk", alpha=None)
    elif are_bands:
        image_file = replace(image_file, colour="grey", alpha=None)
    has_notes = any(kind in (b"uuid", b"xml ", b"asoc") for kind, _ in boxes)
    return replace(
        image_file,
        metadata=replace(image_file.metadata, icc=colour[3:] if colour[:1] in (b"\2", b"\3") else None),
        losses=("The file's XML and UUID boxes (georeferencing, EXIF or XMP) are not kept.",) * has_notes,
    )


def _counts(data: bytes) -> ImageFile:
    import imagecodecs

    pixels = imagecodecs.jpeg2k_decode(data, planar=False)
    return ImageFile.of_samples(pixels, "YXS"[: pixels.ndim])


def _boxes(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    """Those inside the header's box too."""
    start = 0
    while start + 8 <= len(data):
        length, kind = struct.unpack_from(">I4s", data, start)
        body = start + 8
        if length == 1:
            length, body = int.from_bytes(data[body : body + 8]), body + 8
        start = max(start + length, body) if length else len(data)
        yield from _boxes(data[body:start]) if kind == b"jp2h" else [(kind, data[body:start])]
