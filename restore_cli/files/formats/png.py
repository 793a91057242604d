"""PNG. imagecodecs does the pixels, as Pillow cuts 16-bit colour to 8 bits. The chunks are handled here."""

import struct
import zlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import imagecodecs

from restore_cli.errors import DataError
from restore_cli.files import storage, xmp_history
from restore_cli.files.crop_box import CropBox, dropped_by_crop
from restore_cli.files.image_file import ImageFile
from restore_cli.files.metadata import Metadata, Native
from restore_cli.files.orientation import upright

Chunk = tuple[bytes, bytes]

_AFTER_HEADER = 33  # the signature and IHDR
_SAMPLES = {0: 1, 2: 3, 3: 4, 4: 2, 6: 4}  # at most, by colour type
_METRES_PER_INCH = 0.0254
_LARGEST_PROFILE = 2**26
_XMP, _COMMENT = b"XML:com.adobe.xmp\0\0\0\0\0", b"Comment\0"
_LARGEST_NUMBER = 2**31 - 1
_TEXTS = (b"tEXt", b"zTXt", b"iTXt")
_RAW_PROFILES = tuple(b"Raw profile type %s\0" % name for name in (b"exif", b"APP1", b"xmp", b"8bim"))
_NAMES = dict.fromkeys(_TEXTS, "PNG text")
_NAMES |= dict.fromkeys([b"gAMA", b"cHRM", b"cICP"], "PNG colour space")
_NAMES |= {b"sCAL": "pixel size", b"pCAL": "PNG calibration"}
_STILL_TRUE = (b"sRGB", b"tIME", b"mDCV")  # of the restored pixels, although not marked as safe to copy


def read(path: Path, memory: int) -> ImageFile:
    data = path.read_bytes()
    chunks = list(_chunks(data))
    width, height, depth, colour_type = struct.unpack_from(">IIBB", chunks[0][1])
    decoded = len(data) + width * height * _SAMPLES[colour_type] * (2 if depth == 16 else 1)
    storage.require_size((height, width), decoded_bytes=decoded, memory=memory)
    metadata = _metadata(chunks)
    if any(kind == b"acTL" for kind, _ in chunks):
        if depth == 16:
            raise DataError("is an animated PNG of 16 bits, which cannot be read whole. Convert it to a TIFF stack.")
        return upright(_animation(data, chunks, metadata, memory))
    pixels = imagecodecs.png_decode(data)
    return upright(ImageFile.of_samples(pixels, "YXS"[: pixels.ndim], metadata=metadata))


def write(path: Path, image_file: ImageFile, _name: Path) -> list[str]:
    if image_file.frames > 1:
        from restore_cli.files.formats import everyday

        data = everyday.encoded(image_file, ".png")
    else:
        data = imagecodecs.png_encode(image_file.raster()[0], level=4)
    with path.open("wb") as file:
        file.write(data[:_AFTER_HEADER])
        for kind, body in _chunks_for(image_file.metadata):
            file.write(_packed(kind, body))
        file.write(memoryview(data)[_AFTER_HEADER:])
    return []


def cropped_native(image_file: ImageFile, box: CropBox) -> tuple[list[Chunk], list[str]]:
    """Return the other chunks for a crop, and warnings. The image's offset on its page is moved."""
    chunks = []
    dropped = []
    for kind, body in image_file.metadata.native_to("PNG"):
        if kind == b"oFFs" and len(body) == 9 and body[8] == 0:  # in pixels
            left, top = struct.unpack_from(">ii", body)
            moved = (min(left + box.left, _LARGEST_NUMBER), min(top + box.top, _LARGEST_NUMBER))
            chunks.append((kind, struct.pack(">iiB", *moved, 0)))
        elif kind == b"oFFs":
            dropped.append("the offset on the page")
        elif kind in _TEXTS and body.startswith(_RAW_PROFILES):
            dropped.append("ImageMagick's copies of the EXIF, XMP and Photoshop data")
        else:
            chunks.append((kind, body))
    return chunks, dropped_by_crop(dropped)


def _animation(data: bytes, chunks: list[Chunk], metadata: Metadata, memory: int) -> ImageFile:
    from restore_cli.files.formats import everyday

    kinds = [kind for kind, _ in chunks]
    has_poster = b"fcTL" in kinds[kinds.index(b"IDAT") :] and b"fcTL" not in kinds[: kinds.index(b"IDAT")]
    if has_poster:  # the first frame starts on a clear canvas, but Pillow would draw it over the poster
        control = chunks[kinds.index(b"fcTL")][1]
        replacing = control[:-2] + bytes([min(control[-2], 1), 0])
        data = data.replace(_packed(b"fcTL", control), _packed(b"fcTL", replacing), 1)
    image_file = everyday.decoded(data, memory, slice(int(has_poster), None))
    return replace(
        image_file,
        metadata=replace(metadata, frame_times=image_file.metadata.frame_times, loops=image_file.metadata.loops),
        losses=("The animation's poster, shown where it cannot be played, is not kept.",) * has_poster,
    )


def _packed(kind: bytes, body: bytes) -> bytes:
    return struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))


def _chunks(data: bytes) -> Iterator[Chunk]:
    """Without the pixels."""
    start = 8
    while start + 12 <= len(data):
        length, kind = struct.unpack_from(">I4s", data, start)
        if kind == b"IEND":
            return
        if kind not in (b"IDAT", b"fdAT"):
            yield kind, data[start + 8 : start + 8 + length]
        elif kind == b"IDAT":
            yield kind, b""
        start += length + 12
    raise EOFError("it ends before its last chunk")


def _metadata(chunks: list[Chunk]) -> Metadata:
    fields: dict[str, Any] = {}
    others = []
    for kind, body in chunks:
        if kind == b"iCCP":
            fields["icc"] = zlib.decompressobj().decompress(body.partition(b"\0")[2][1:], _LARGEST_PROFILE)
        elif kind == b"pHYs" and body[8:] == b"\1":
            fields["dpi"] = tuple(count * _METRES_PER_INCH for count in struct.unpack_from(">II", body))
        elif kind == b"eXIf":
            fields["exif"] = body.removeprefix(b"Exif\0\0")
        elif kind == b"iTXt" and (packet := _xmp_in(body)):
            fields["xmp"] = packet
        elif kind == b"tEXt" and body.startswith(_COMMENT) and "comment" not in fields:
            fields["comment"] = body.removeprefix(_COMMENT)
        elif kind in _NAMES or kind in _STILL_TRUE or (kind[:1].islower() and kind[3:].islower()):
            others.append((kind, body))
    names = tuple(dict.fromkeys(_NAMES[kind] for kind, _ in others if kind in _NAMES))
    return Metadata(**fields, native=Native("PNG", names, others))


def _xmp_in(body: bytes) -> bytes | None:
    """Return the packet in an iTXt chunk, if it holds one. Two flags, a language and a translation follow the key."""
    key, _, rest = body.partition(b"\0")
    if key != _XMP.rstrip(b"\0"):
        return None
    text = rest[2:].split(b"\0", 2)[-1]
    try:
        return zlib.decompressobj().decompress(text, _LARGEST_PROFILE) if rest.startswith(b"\1") else text
    except zlib.error:
        return None


def _chunks_for(metadata: Metadata) -> Iterator[Chunk]:
    if metadata.icc:
        yield b"iCCP", b"ICC profile\0\0" + zlib.compress(metadata.icc)
    if metadata.dpi:
        yield b"pHYs", struct.pack(">IIB", *(min(round(dpi / _METRES_PER_INCH), 2**31 - 1) for dpi in metadata.dpi), 1)
    if metadata.exif:
        yield b"eXIf", metadata.exif
    if packet := xmp_history.packet_of(metadata):
        yield b"iTXt", _XMP + packet
    if metadata.comment:
        yield b"tEXt", _COMMENT + metadata.comment.replace(b"\0", b"")
    yield from metadata.native_to("PNG") or ()
