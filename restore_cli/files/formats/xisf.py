"""PixInsight's XISF: an XML header, and blocks of data. One image is restored, and all else comes back as it was."""

import base64
import hashlib
import math
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import imagecodecs
import numpy as np

from restore_cli.errors import DataError
from restore_cli.files import storage
from restore_cli.files.crop_box import CropBox
from restore_cli.files.formats import archive, fits_cards, xisf_header
from restore_cli.files.image_file import ImageFile
from restore_cli.files.metadata import Native
from restore_cli.version import __version__

_MARK, _HEADER_START, _ALIGNMENT = b"XISF0100", 16, 4096
_NAMESPACE = "http://www.pixinsight.com/xisf"
_TYPES = {"UInt8": "u1", "UInt16": "u2", "UInt32": "u4", "UInt64": "u8", "Float32": "f4", "Float64": "f8"}
_CODECS = {"zlib": "zlib_decode", "lz4": "lz4_decode", "lz4hc": "lz4_decode", "zstd": "zstd_decode"}
_OF_THE_BLOCK = ("location", "compression", "subblocks", "checksum", "byteOrder", "pixelStorage", "bounds")
_HASHES = ("sha1", "sha256", "sha512", "sha3_256", "sha3_512")  # those of the specification, as hashlib names them
_ATTACHED = re.compile(r"attach\w+:(\d{1,18}):(\d{1,18})")
_CONVERT = "Save it as FITS in PixInsight or Siril."


@dataclass(frozen=True)
class _Surroundings:
    header: bytes
    number: int  # of the image
    blocks: dict[str, bytes]  # the others, by their locations
    bounds: tuple[float, float] | None  # black and white, if the image declares them
    dtype: np.dtype[np.generic] | None  # of the image


def read(path: Path, memory: int, part: str | None) -> ImageFile:
    storage.require_size((size := path.stat().st_size,), decoded_bytes=2 * size, memory=memory)
    data = path.read_bytes()
    header = data[_HEADER_START:][: int.from_bytes(data[8:12], "little")].rstrip(b"\0")
    root = ElementTree.fromstring(header)
    images = root.findall("{*}Image")
    names = [image.get("id") or str(at) for at, image in enumerate(images)]
    image = images[number := archive.choose_image(names, part or "0", path.name)]
    doubts: list[str] = []
    pixels, axes = _pixels(image, data, memory, doubts.append)
    cards = xisf_header.cards_of(image)
    pattern = next((each.get("pattern") for each in image.findall("{*}ColorFilterArray")), fits_cards.mosaic_of(cards))
    places = {each.get("location", "") for each in root.iter() if each is not image}
    blocks = {place: _attached(place, data) for place in places if _ATTACHED.fullmatch(place)}
    around = _Surroundings(header, number, blocks, _declared_bounds(image), pixels.dtype)
    native = Native("XISF", ("XISF properties and FITS keywords",), around)
    doubts += [
        f"Only the first of the file's {len(names)} images is used. Name another as in {path.name}[{name}]."
        for name in names[1:2]
        if part is None
    ]
    return ImageFile.of_samples(
        pixels,
        axes,
        mosaic=None if "S" in axes else pattern,
        metadata=replace(fits_cards.metadata_of(cards, cards), native=native),
        warnings=tuple(doubts),
    )


def _declared_bounds(image: Element) -> tuple[float, float] | None:
    """Return the values that the image calls black and white, or None if it gives no usable pair."""
    try:
        low, high = map(float, image.get("bounds", "").split(":"))
    except ValueError:
        return None
    return (low, high) if -math.inf < low < high < math.inf else None


def _word(image: Element, attribute: str, known: Iterable[str], default: str) -> str:
    """Return an attribute as the specification spells it, if it is among the `known`. PixInsight ignores the case."""
    word = image.get(attribute, default).strip()
    return next((each for each in known if each.lower() == word.lower()), word)


def _pixels(image: Element, data: bytes, memory: int, warn: Callable[[str], None]) -> tuple[storage.Pixels, str]:
    *sides, samples = map(int, image.attrib["geometry"].split(":"))
    kind = _word(image, "sampleFormat", _TYPES, "")
    space = _word(image, "colorSpace", ("Gray", "RGB"), "Gray")
    if kind not in _TYPES or space not in ("Gray", "RGB") or len(sides) not in (2, 3):
        raise DataError(
            f"holds {kind[:20]} samples of {space[:20]} on {len(sides)} axes, which cannot be read. {_CONVERT}"
        )
    layout = _word(image, "pixelStorage", ("Planar", "Normal"), "Planar")
    if layout not in ("Planar", "Normal") and samples > 1:
        warn(
            f"The XISF file's pixelStorage is {layout[:20]!r}, which is neither Planar nor Normal. It is read as "
            "Planar. If the colours are scrambled, save the file again in PixInsight or Siril."
        )
    is_planar = layout != "Normal"
    axes = "ZYX"[-len(sides) :]
    shape = (samples, *sides[::-1]) if is_planar else (*sides[::-1], samples)
    dtype = np.dtype(_TYPES[kind]).newbyteorder(">" if image.get("byteOrder", "").lower() == "big" else "<")
    storage.require_size(
        shape, decoded_bytes=len(data) + 3 * (size := math.prod(shape) * dtype.itemsize), memory=memory
    )
    pixels = np.frombuffer(_block(image, data, size, warn), dtype).reshape(shape).astype(dtype.newbyteorder("="))
    pixels = np.moveaxis(pixels, 0, -1) if is_planar else pixels
    return (pixels[..., 0], axes) if samples == 1 else (pixels, axes + ("S" if space == "RGB" or samples == 2 else "C"))


def _block(image: Element, data: bytes, size: int, warn: Callable[[str], None]) -> bytes:
    """Return the image's `size` bytes, decompressed."""
    checksum = image.get("checksum")
    if _ATTACHED.fullmatch(place := image.get("location", "")):
        stored = _attached(place, data)
    elif place == "embedded" and (embedded := image.find("{*}Data")) is not None:
        image, text = embedded, embedded.text or ""
        stored = bytes.fromhex(text) if image.get("encoding") == "hex" else base64.b64decode(text)
    else:
        raise DataError(f"has its pixels in another file, which is not read. {_CONVERT}")
    _verify(stored, image.get("checksum", checksum), warn)
    if "compression" not in image.attrib:
        return stored
    codec, _, *item = image.attrib["compression"].lower().split(":")
    if codec.removesuffix("+sh") not in _CODECS:
        raise DataError(f"is compressed by {codec[:20]}, which cannot be read. {_CONVERT}")
    decode, plain, start = getattr(imagecodecs, _CODECS[codec.removesuffix("+sh")]), bytearray(), 0
    for subblock in image.get("subblocks", f"{len(stored)},{size}").split(":"):
        packed, unpacked = map(int, subblock.split(","))
        if not 0 < unpacked <= size - len(plain):
            raise ValueError("its blocks are larger than its image")
        chunk = stored[start : start + packed]
        # PixInsight stores a subblock that does not shrink as it is, and marks that by equal sizes.
        plain += chunk if packed == unpacked else decode(chunk, out=unpacked)
        start += packed
    return np.frombuffer(plain, np.uint8).reshape(int(item[0]) if codec.endswith("+sh") else 1, -1).T.tobytes()


def _verify(stored: bytes, checksum: str | None, warn: Callable[[str], None]) -> None:
    """Warn unless a block, as it is stored, has the `checksum`. That is an algorithm, a colon and a digest."""
    if not checksum:
        return
    name, _, digest = checksum.strip().lower().partition(":")
    algorithm = name.replace("sha-", "sha").replace("-", "_")
    if algorithm not in _HASHES:
        warn(f"The XISF file's checksum is of an unknown kind, {name[:20]!r}, and is not verified.")
    elif hashlib.new(algorithm, stored, usedforsecurity=False).hexdigest() != digest:
        warn("The XISF file's pixels do not match their checksum, so they are probably damaged. Copy the file again.")


def _attached(place: str, data: bytes) -> bytes:
    start, size = map(int, place.split(":")[1:])
    if start + size > len(data):
        raise EOFError("it ends before its last block")
    return data[start : start + size]


def cropped_native(image_file: ImageFile, box: CropBox) -> tuple[_Surroundings, list[str]]:
    """Return the surroundings of the picture's crop, and warnings."""
    around: _Surroundings = image_file.metadata.native_to("XISF")
    root = ElementTree.fromstring(around.header)
    images = root.findall("{*}Image")
    warnings = xisf_header.crop(root, images[around.number], box, around.blocks)
    if len(images) > 1:
        warnings.append("The XISF file's other images are not cropped, so they no longer line up with this one.")
    return replace(around, header=ElementTree.tostring(root)), warnings


def write(path: Path, image_file: ImageFile, _name: Path) -> list[str]:
    around: _Surroundings = image_file.metadata.native_to("XISF") or _blank(image_file)
    root = ElementTree.fromstring(around.header)
    image = root.findall("{*}Image")[around.number]
    pixels = _describe(image, image_file)
    warnings = _declare_bounds(image, pixels, around)
    xisf_header.record(image, image_file.metadata, pixels)
    attached = [(each, around.blocks[old]) for each in root.iter() if (old := each.get("location")) in around.blocks]
    for element in root.iter():
        element.tag = element.tag.removeprefix(f"{{{_NAMESPACE}}}")
    root.set("xmlns", _NAMESPACE)
    # The header holds the blocks' places, so it gets room enough for any.
    start = len(ElementTree.tostring(root, "utf-8")) + 64 * len(attached) + 2 * _ALIGNMENT
    place = start = start - start % _ALIGNMENT
    for element, size in [(image, pixels.nbytes), *((each, len(block)) for each, block in attached)]:
        element.set("location", f"attachment:{place}:{size}")
        place += size
    header = b'<?xml version="1.0" encoding="UTF-8"?>' + ElementTree.tostring(root, "utf-8")
    with path.open("wb") as file:
        file.write((_MARK + len(header).to_bytes(8, "little") + header).ljust(start, b"\0"))
        storage.write_raw(file, pixels, image_file.dtype.newbyteorder("<"))
        file.writelines(block for _, block in attached)
    return warnings


def _blank(image_file: ImageFile) -> _Surroundings:
    root = Element("xisf", version="1.0")
    SubElement(root, "Image")
    about = SubElement(root, "Metadata")
    for key, text in (("CreationTime", "1970-01-01T00:00:00Z"), ("CreatorApplication", f"restore {__version__}")):
        SubElement(about, "Property", id=f"XISF:{key}", type="String").text = text
    return _Surroundings(ElementTree.tostring(root), 0, {}, None, None)


def _describe(image: Element, image_file: ImageFile) -> storage.Pixels:
    """Returns the pixels as they are to be stored. A stack is one more axis, unless it is of channels."""
    pixels = np.moveaxis(image_file.arranged("SYX").reshape(image_file.frames, -1, *image_file.planes.shape[1:]), 1, 0)
    pixels = pixels.swapaxes(0, 1) if image_file.stack_axes == "C" and len(pixels) == 1 else pixels
    samples, depth, rows, cols = pixels.shape
    image.attrib = {key: value for key, value in image.attrib.items() if key not in _OF_THE_BLOCK} | {
        "geometry": ":".join(map(str, [cols, rows, *[depth] * (depth > 1), samples])),
        "sampleFormat": next(name for name, code in _TYPES.items() if image_file.dtype == code),
        "colorSpace": "RGB" if image_file.colour == "rgb" else "Gray",
    }
    image[:] = [child for child in image if not child.tag.endswith(("Thumbnail", "}Data"))]
    return pixels


def _declare_bounds(image: Element, pixels: storage.Pixels, around: _Surroundings) -> list[str]:
    """Give the image the input's bounds, and return a warning if they had to change.

    PixInsight maps the bounds to 0 and 1 as it loads, and clips what lies beyond them. So they are widened to hold
    every value, which changes the scale on which it shows the image.
    """
    is_float = pixels.dtype.kind == "f"
    if not is_float and around.bounds is None:
        return []
    if not is_float and pixels.dtype != around.dtype:  # the values may have been scaled to suit the new type
        if around.bounds == (0, 1):
            return []
        return [f"The input's bounds are not kept in {pixels.dtype}, whose whole range PixInsight maps to 0 to 1."]
    black, white = around.bounds or (0.0, 1.0)
    if around.bounds is None and around.dtype is not None and around.dtype.kind == "u":
        white = 256**around.dtype.itemsize - 1
    low, high = black, white
    for plane in np.ndindex(pixels.shape[:2]):
        finite = pixels[plane][np.isfinite(pixels[plane])]
        if finite.size:
            low = min(low, float(finite.min()))
            high = max(high, float(finite.max()))
    image.set("bounds", f"{low:.17g}:{high:.17g}")
    if (low, high) == (black, white):
        return []
    factor = (high - low) / (white - black)
    shift = f", and black at {(black - low) / (high - low):.6g}" if low < black else ""
    return [
        f"The XISF bounds are widened from {black:g}:{white:g} to {low:.6g}:{high:.6g}, so that nothing is clipped. "
        f"PixInsight will show the values divided by a further {factor:.6g}{shift}. Allow for that when you combine "
        "this image with others."
    ]
