"""Read and write PNG files, still or animated.

A file is a signature and a sequence of chunks (W3C, "Portable Network Graphics (PNG) Specification"). Each chunk has a
length, a type of four letters, a body and a CRC. IHDR comes first and gives the size, IDAT holds the pixels, and IEND
comes last. An animation also has acTL, an fcTL before each frame, and its later frames in fdAT.

imagecodecs handles the pixels of a still image, because Pillow truncates 16-bit colour to 8 bits. Pillow handles
animations. The metadata chunks are read and written here. The ICC profile, the resolution, EXIF, XMP and the comment
become fields of `Metadata`, and any other chunks that still apply to the restored image are kept for a PNG output.
"""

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

Chunk = tuple[bytes, bytes]  # the type and the body

_SIGNATURE_BYTES = 8
_CHUNK_START = struct.Struct(">I4s")  # the body's length, and the type
_CRC = struct.Struct(">I")
_CHUNK_OVERHEAD = _CHUNK_START.size + _CRC.size
_IHDR_END = _SIGNATURE_BYTES + _CHUNK_OVERHEAD + 13  # the body of IHDR has 13 bytes
_LARGEST_INTEGER = 2**31 - 1  # the limit of a four-byte field

_IHDR_START = struct.Struct(">IIBB")  # width, height, bit depth and colour type
# The most samples that a pixel decodes to, by colour type: grey, RGB, palette, grey with alpha, and RGBA.
_SAMPLES_PER_PIXEL = {0: 1, 2: 3, 3: 4, 4: 2, 6: 4}
_PHYS = struct.Struct(">IIB")  # pixels per unit across and down, and the unit
_UNIT_METRE = 1
_METRES_PER_INCH = 0.0254
_OFFS = struct.Struct(">iiB")  # the image's offset on its page across and down, and the unit
_UNIT_PIXEL = 0
# fcTL says what happens to a frame after it is shown: 0 leaves it, 1 clears it, and 2 restores what was beneath it.
_DISPOSE_TO_BACKGROUND = 1
_BLEND_SOURCE = 0  # in fcTL: the frame replaces what is beneath it

_LARGEST_INFLATED = 2**26  # bytes of an ICC profile or of XMP, so that a damaged chunk cannot fill the memory
_XMP_KEYWORD = b"XML:com.adobe.xmp"
_XMP_PREFIX = _XMP_KEYWORD + b"\0\0\0\0\0"  # uncompressed, with no language and no translated keyword
_COMMENT_PREFIX = b"Comment\0"
_TEXT_CHUNKS = (b"tEXt", b"zTXt", b"iTXt")
# The keywords of the text chunks in which ImageMagick stores copies of the EXIF, XMP and Photoshop data.
_IMAGEMAGICK_KEYWORDS = tuple(b"Raw profile type %s\0" % name for name in (b"exif", b"APP1", b"xmp", b"8bim"))
# These chunks are kept in a PNG output. If the output has another format, a warning reports their loss by these names.
_CHUNK_NAMES = {
    **dict.fromkeys(_TEXT_CHUNKS, "PNG text"),
    **dict.fromkeys([b"gAMA", b"cHRM", b"cICP"], "PNG colour space"),
    b"sCAL": "pixel size",
    b"pCAL": "PNG calibration",
}
_ALSO_KEPT = (b"sRGB", b"tIME", b"mDCV")  # PNG does not mark these as safe to copy, but they still apply to the output


def read(path: Path, memory: int) -> ImageFile:
    """Read a still image or an 8-bit animation, upright."""
    data = path.read_bytes()
    chunks = list(_read_chunks(data))
    _, header = chunks[0]
    width, height, bit_depth, colour_type = _IHDR_START.unpack_from(header)
    bytes_per_pixel = _SAMPLES_PER_PIXEL[colour_type] * (2 if bit_depth == 16 else 1)
    storage.require_size((height, width), decoded_bytes=len(data) + width * height * bytes_per_pixel, memory=memory)
    metadata = _metadata_of(chunks)
    if any(kind == b"acTL" for kind, _ in chunks):
        if bit_depth == 16:
            raise DataError("is an animated PNG of 16 bits, which cannot be read whole. Convert it to a TIFF stack.")
        return upright(_decode_animation(data, chunks, metadata, memory))
    try:
        pixels = imagecodecs.png_decode(data)
    except (imagecodecs.PngError, UnicodeDecodeError) as error:  # the library's own message is sometimes garbled
        raise ValueError("its pixels cannot be decoded") from error
    return upright(ImageFile.of_samples(pixels, "YXS"[: pixels.ndim], metadata=metadata))


def write(path: Path, image_file: ImageFile, _name: Path) -> list[str]:
    """Encode the pixels, and write them with the metadata chunks after IHDR. There are never any warnings to return."""
    if image_file.frames > 1:
        from restore_cli.files.formats import everyday

        data = everyday.encode(image_file, ".png")
    else:
        data = imagecodecs.png_encode(image_file.raster()[0], level=4)
    with path.open("wb") as file:
        file.write(data[:_IHDR_END])
        for kind, body in _chunks_for(image_file.metadata):
            file.write(_pack_chunk(kind, body))
        file.write(memoryview(data)[_IHDR_END:])
    return []


def cropped_native(image_file: ImageFile, box: CropBox) -> tuple[list[Chunk], list[str]]:
    """Return the kept chunks as they apply to a crop, and any warnings. The image's offset on its page is moved."""
    chunks = []
    dropped = []
    for kind, body in image_file.metadata.native_to("PNG"):
        if kind == b"oFFs" and len(body) == _OFFS.size and body[-1] == _UNIT_PIXEL:
            left, top, unit = _OFFS.unpack(body)
            left = min(left + box.left, _LARGEST_INTEGER)
            top = min(top + box.top, _LARGEST_INTEGER)
            chunks.append((kind, _OFFS.pack(left, top, unit)))
        elif kind == b"oFFs":
            dropped.append("the offset on the page")
        elif kind in _TEXT_CHUNKS and body.startswith(_IMAGEMAGICK_KEYWORDS):
            dropped.append("ImageMagick's copies of the EXIF, XMP and Photoshop data")
        else:
            chunks.append((kind, body))
    return chunks, dropped_by_crop(dropped)


def _decode_animation(data: bytes, chunks: list[Chunk], metadata: Metadata, memory: int) -> ImageFile:
    """Decode an animation's frames. If no fcTL precedes IDAT, that image is only a still "poster", and is skipped."""
    from restore_cli.files.formats import everyday

    kinds = [kind for kind, _ in chunks]
    first_idat = kinds.index(b"IDAT")
    has_poster = b"fcTL" in kinds and kinds.index(b"fcTL") > first_idat
    first_frame = 0
    losses: tuple[str, ...] = ()
    if has_poster:
        # The first frame should start on a clear canvas, but Pillow would draw it over the poster. So rewrite the last
        # two bytes of its fcTL, which say how the frame is disposed of and how it is blended.
        _, control = chunks[kinds.index(b"fcTL")]
        disposal = min(control[-2], _DISPOSE_TO_BACKGROUND)  # 2 would bring the poster back, so it becomes 1
        new_control = control[:-2] + bytes([disposal, _BLEND_SOURCE])
        data = data.replace(_pack_chunk(b"fcTL", control), _pack_chunk(b"fcTL", new_control), 1)
        first_frame = 1
        losses = ("The animation's poster, shown where it cannot be played, is not kept.",)
    image_file = everyday.decode(data, memory, frames=slice(first_frame, None))
    metadata = replace(metadata, frame_times=image_file.metadata.frame_times, loops=image_file.metadata.loops)
    return replace(image_file, metadata=metadata, losses=losses)


def _pack_chunk(kind: bytes, body: bytes) -> bytes:
    """Return a chunk as it is stored."""
    return _CHUNK_START.pack(len(body), kind) + body + _CRC.pack(zlib.crc32(kind + body))


def _read_chunks(data: bytes) -> Iterator[Chunk]:
    """Yield the chunks before IEND without copying any pixels: IDAT gets an empty body, and fdAT is skipped."""
    start = _SIGNATURE_BYTES
    while start + _CHUNK_OVERHEAD <= len(data):
        length, kind = _CHUNK_START.unpack_from(data, start)
        if kind == b"IEND":
            return
        if kind == b"IDAT":
            yield kind, b""
        elif kind != b"fdAT":
            body_start = start + _CHUNK_START.size
            yield kind, data[body_start : body_start + length]
        start += length + _CHUNK_OVERHEAD
    raise EOFError("it ends before its last chunk")


def _metadata_of(chunks: list[Chunk]) -> Metadata:
    """Sort the chunks into fields of `Metadata`, and native metadata that only a PNG can hold."""
    fields: dict[str, Any] = {}
    kept = []
    for kind, body in chunks:
        xmp = _xmp_in(body) if kind == b"iTXt" else None
        if xmp:
            fields["xmp"] = xmp
        elif kind == b"iCCP":
            after_name = body.partition(b"\0")[2]
            fields["icc"] = _inflate(after_name[1:])  # the first byte is the compression method
        elif kind == b"pHYs" and len(body) == _PHYS.size and body[-1] == _UNIT_METRE:
            across, down, _ = _PHYS.unpack(body)
            fields["dpi"] = (across * _METRES_PER_INCH, down * _METRES_PER_INCH)
        elif kind == b"eXIf":
            fields["exif"] = body.removeprefix(b"Exif\0\0")
        elif kind == b"tEXt" and body.startswith(_COMMENT_PREFIX) and "comment" not in fields:
            fields["comment"] = body.removeprefix(_COMMENT_PREFIX)
        elif kind in _CHUNK_NAMES or kind in _ALSO_KEPT or _is_safe_to_copy(kind):
            kept.append((kind, body))
    names = tuple(dict.fromkeys(_CHUNK_NAMES[kind] for kind, _ in kept if kind in _CHUNK_NAMES))
    return Metadata(**fields, native=Native("PNG", names, kept))


def _is_safe_to_copy(kind: bytes) -> bool:
    """Say whether a chunk is ancillary and safe to copy. PNG marks these by a lower-case first and last letter."""
    return kind[:1].islower() and kind[3:].islower()


def _inflate(compressed: bytes) -> bytes:
    """Decompress a zlib stream, up to a bound on its size."""
    return zlib.decompressobj().decompress(compressed, _LARGEST_INFLATED)


def _xmp_in(body: bytes) -> bytes | None:
    """Return the XMP packet in the body of an iTXt chunk, or None if it holds none that can be read.

    The keyword is followed by a compression flag, a compression method, a language, a translated keyword and the text.
    """
    keyword, _, rest = body.partition(b"\0")
    if keyword != _XMP_KEYWORD:
        return None
    is_compressed = rest.startswith(b"\1")
    text = rest[2:].split(b"\0", maxsplit=2)[-1]  # the language and the translated keyword each end in a zero byte
    try:
        return _inflate(text) if is_compressed else text
    except zlib.error:
        return None


def _chunks_for(metadata: Metadata) -> Iterator[Chunk]:
    """Yield the chunks that hold these metadata."""
    if metadata.icc:
        yield b"iCCP", b"ICC profile\0\0" + zlib.compress(metadata.icc)
    if metadata.dpi:
        across, down = (min(round(dpi / _METRES_PER_INCH), _LARGEST_INTEGER) for dpi in metadata.dpi)
        yield b"pHYs", _PHYS.pack(across, down, _UNIT_METRE)
    if metadata.exif:
        yield b"eXIf", metadata.exif
    xmp = xmp_history.packet_of(metadata)  # the input's XMP, with this restoration added to its history
    if xmp:
        yield b"iTXt", _XMP_PREFIX + xmp
    if metadata.comment:
        yield b"tEXt", _COMMENT_PREFIX + metadata.comment.replace(b"\0", b"")
    yield from metadata.native_to("PNG") or ()  # the other chunks that were kept, if the input was a PNG
