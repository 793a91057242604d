"""Read one image of an XISF file, and keep the rest of the file for the writer.

XISF is PixInsight's format: an XML header, and binary blocks that the header points to. All of the file except the
image's pixels is kept as the "surroundings".

An image's `geometry` is "WIDTH:HEIGHT:CHANNELS", with a depth before the channels in a volume. Its `pixelStorage` is
"Planar" if the channels are stored one after another, and "Normal" if they are interleaved.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from restore_cli.errors import DataError
from restore_cli.files import storage
from restore_cli.files.formats import archive, fits_cards
from restore_cli.files.formats.xisf import blocks
from restore_cli.files.formats.xisf.blocks import HOW_TO_CONVERT, LONGEST_QUOTE
from restore_cli.files.formats.xisf.structure import (
    HEADER_LENGTH_FIELD,
    HEADER_START,
    SAMPLE_FORMATS,
    Surroundings,
    card_values,
)
from restore_cli.files.image_file import ImageFile
from restore_cli.files.metadata import Native

_COLOUR_SPACES = ("Gray", "RGB")
_PIXEL_STORAGES = ("Planar", "Normal")
_COPIES_OF_FILE = 2  # the bytes that are read, and the blocks that are cut from them
_COPIES_OF_PIXELS = 3  # decompressed, unshuffled, and in the machine's byte order


def read(path: Path, memory: int, part: str | None) -> ImageFile:
    """Read the image that `part` names by its id or its number, or by default the first."""
    file_size = path.stat().st_size
    storage.require_size((file_size,), decoded_bytes=_COPIES_OF_FILE * file_size, memory=memory)
    data = path.read_bytes()
    header_length = int.from_bytes(data[HEADER_LENGTH_FIELD], "little")
    header = data[HEADER_START : HEADER_START + header_length].rstrip(b"\0")
    root = ElementTree.fromstring(header)

    images = root.findall("{*}Image")
    names = [image.get("id") or str(number) for number, image in enumerate(images)]
    number = archive.choose_image(names, part or "0", path.name)
    image = images[number]
    warnings: list[str] = []
    pixels, axes = _read_pixels(image, data, memory, warnings.append)
    if part is None and len(names) > 1:
        warnings.append(
            f"Only the first of the file's {len(names)} images is used. Name another as in {path.name}[{names[1]}]."
        )

    cards = card_values(image)
    colour_filters = image.find("{*}ColorFilterArray")
    # The pattern of the colour filters over a raw frame, such as "RGGB".
    mosaic = fits_cards.mosaic_of(cards) if colour_filters is None else colour_filters.get("pattern")
    locations = {element.get("location", "") for element in root.iter() if element is not image}
    other_blocks = {place: blocks.attached_block(place, data) for place in locations if blocks.is_attached(place)}
    surroundings = Surroundings(
        header, image_number=number, blocks=other_blocks, bounds=_declared_bounds(image), dtype=pixels.dtype
    )
    native = Native("XISF", ("XISF properties and FITS keywords",), surroundings)
    return ImageFile.of_samples(
        pixels,
        axes,
        mosaic=None if "S" in axes else mosaic,  # a colour image has been debayered already
        metadata=replace(fits_cards.metadata_of(cards, primary=cards), native=native),
        warnings=tuple(warnings),
    )


def _read_pixels(image: Element, data: bytes, memory: int, warn: Callable[[str], None]) -> tuple[storage.Pixels, str]:
    """Return an image's pixels, with any channels last, and the letters of their axes. `data` is the whole file.

    The letters are Z (depth), Y (rows), X (columns), and either S (a pixel's colours and alpha) or C (other channels).
    """
    *sides, channels = map(int, image.attrib["geometry"].split(":"))
    sample_format = _enumerated(image, "sampleFormat", SAMPLE_FORMATS, default="")
    colour_space = _enumerated(image, "colorSpace", _COLOUR_SPACES, default="Gray")
    if sample_format not in SAMPLE_FORMATS or colour_space not in _COLOUR_SPACES or len(sides) not in (2, 3):
        raise DataError(
            f"holds {sample_format[:LONGEST_QUOTE]} samples of {colour_space[:LONGEST_QUOTE]} on {len(sides)} axes, "
            f"which cannot be read. {HOW_TO_CONVERT}"
        )
    pixel_storage = _enumerated(image, "pixelStorage", _PIXEL_STORAGES, default="Planar")
    if pixel_storage not in _PIXEL_STORAGES and channels > 1:
        warn(
            f"The XISF file's pixelStorage is {pixel_storage[:LONGEST_QUOTE]!r}, which is neither Planar nor Normal. "
            "It is read as Planar. If the colours are scrambled, save the file again in PixInsight or Siril."
        )

    is_planar = pixel_storage != "Normal"
    shape = (channels, *sides[::-1]) if is_planar else (*sides[::-1], channels)
    byte_order = ">" if image.get("byteOrder", "").lower() == "big" else "<"
    dtype = np.dtype(byte_order + SAMPLE_FORMATS[sample_format])
    size = math.prod(shape) * dtype.itemsize
    storage.require_size(shape, decoded_bytes=len(data) + _COPIES_OF_PIXELS * size, memory=memory)
    pixels = np.frombuffer(blocks.pixel_bytes(image, data, size, warn), dtype).reshape(shape)
    pixels = pixels.astype(dtype.newbyteorder("="))
    if is_planar:
        pixels = np.moveaxis(pixels, 0, -1)

    axes = "ZYX"[-len(sides) :]
    if channels == 1:
        return pixels[..., 0], axes
    are_samples = colour_space == "RGB" or channels == 2  # the second channel of a grey image is alpha
    return pixels, axes + ("S" if are_samples else "C")


def _enumerated(image: Element, attribute: str, known: Iterable[str], default: str) -> str:
    """Return an attribute's value, with its case corrected to match one of `known`. PixInsight ignores the case."""
    value = image.get(attribute, default).strip()
    return next((spelling for spelling in known if spelling.lower() == value.lower()), value)


def _declared_bounds(image: Element) -> tuple[float, float] | None:
    """Return the values that the image calls black and white, or None if it gives no usable pair."""
    try:
        low, high = map(float, image.get("bounds", "").split(":"))
    except ValueError:
        return None
    return (low, high) if -math.inf < low < high < math.inf else None
