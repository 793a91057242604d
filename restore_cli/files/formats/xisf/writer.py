"""Write an XISF file: the input's header brought up to date, the pixels uncompressed, and the input's other blocks.

XISF is PixInsight's format: an XML header, and binary blocks that the header points to. The "surroundings" are all of
the input file except the image's pixels. An image's "bounds" are the values that mean black and white.
"""

from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from restore_cli.files import storage
from restore_cli.files.formats.xisf import editing
from restore_cli.files.formats.xisf.structure import HEADER_START, SAMPLE_FORMATS, SIGNATURE, Surroundings
from restore_cli.files.image_file import ImageFile
from restore_cli.version import __version__

_NAMESPACE = "http://www.pixinsight.com/xisf"
_XML_DECLARATION = b'<?xml version="1.0" encoding="UTF-8"?>'
_ALIGNMENT = 4096  # bytes; the pixels start at a multiple of this
_LOCATION_BYTES = 64  # more than any `location` attribute takes
# The attributes that describe the input's block of pixels, and are not true of the output's.
_BLOCK_ATTRIBUTES = ("location", "compression", "subblocks", "checksum", "byteOrder", "pixelStorage", "bounds")
_CREATION_TIME = "1970-01-01T00:00:00Z"  # the property is required, and a fixed time keeps outputs reproducible


def write(path: Path, image_file: ImageFile, _name: Path) -> list[str]:
    """Write an XISF file, and return a warning if the image's bounds had to change."""
    surroundings: Surroundings = image_file.metadata.native_to("XISF") or _new_surroundings()
    root = ElementTree.fromstring(surroundings.header)
    image = root.findall("{*}Image")[surroundings.image_number]
    pixels = _planar_pixels(image_file)
    _describe(image, image_file, pixels.shape)
    warnings = _declare_bounds(image, pixels, surroundings)
    editing.record_restoration(image, image_file.metadata, pixels)

    for element in root.iter():  # make XISF's namespace the default one
        element.tag = element.tag.removeprefix(f"{{{_NAMESPACE}}}")
    root.set("xmlns", _NAMESPACE)
    # The elements that point to the input's other blocks, and those blocks.
    holders = [element for element in root.iter() if element.get("location") in surroundings.blocks]
    blocks = [surroundings.blocks[element.attrib["location"]] for element in holders]

    # The header gives the blocks' offsets, which in turn depend on the header's length. So overestimate that length.
    # The spare _ALIGNMENT bytes cover the preamble, the XML declaration and the image's own location.
    room = len(ElementTree.tostring(root, "utf-8")) + _LOCATION_BYTES * len(blocks) + _ALIGNMENT
    pixels_start = (room // _ALIGNMENT + 1) * _ALIGNMENT
    offset = pixels_start
    for element, size in zip([image, *holders], [pixels.nbytes, *map(len, blocks)], strict=True):
        element.set("location", f"attachment:{offset}:{size}")
        offset += size

    header = _XML_DECLARATION + ElementTree.tostring(root, "utf-8")
    preamble = (SIGNATURE + len(header).to_bytes(4, "little")).ljust(HEADER_START, b"\0")
    with path.open("wb") as file:
        file.write((preamble + header).ljust(pixels_start, b"\0"))
        storage.write_raw(file, pixels, image_file.dtype.newbyteorder("<"))
        file.writelines(blocks)
    return warnings


def _new_surroundings() -> Surroundings:
    """Return a minimal header, for an image that was read from another format."""
    root = Element("xisf", version="1.0")
    SubElement(root, "Image")
    metadata = SubElement(root, "Metadata")
    SubElement(metadata, "Property", id="XISF:CreationTime", type="String").text = _CREATION_TIME
    SubElement(metadata, "Property", id="XISF:CreatorApplication", type="String").text = f"restore {__version__}"
    return Surroundings(ElementTree.tostring(root), image_number=0, blocks={}, bounds=None, dtype=None)


def _planar_pixels(image_file: ImageFile) -> storage.Pixels:
    """Return the pixels as (channel, depth, row, column), as XISF stores them.

    Normally a pixel's colours become the channels, and the frames of a stack become the depth. The exception is a grey
    stack of channels, as from a microscope, whose frames become the channels.
    """
    # This has the shape (frame, colour, row, column).
    by_frame = image_file.arranged("SYX").reshape(image_file.frames, -1, *image_file.planes.shape[1:])
    if image_file.stack_axes == "C" and by_frame.shape[1] == 1:
        return by_frame
    return by_frame.swapaxes(0, 1)


def _describe(image: Element, image_file: ImageFile, shape: tuple[int, ...]) -> None:
    """Make an `Image` element describe the output's pixels, and remove its thumbnail and any embedded pixels."""
    channels, depth, rows, columns = shape
    geometry = (columns, rows, depth, channels) if depth > 1 else (columns, rows, channels)
    for attribute in _BLOCK_ATTRIBUTES:
        image.attrib.pop(attribute, None)
    image.set("geometry", ":".join(map(str, geometry)))
    image.set("sampleFormat", next(name for name, code in SAMPLE_FORMATS.items() if image_file.dtype == code))
    image.set("colorSpace", "RGB" if image_file.colour == "rgb" else "Gray")
    image[:] = [child for child in image if not child.tag.endswith(("Thumbnail", "}Data"))]


def _declare_bounds(image: Element, pixels: storage.Pixels, surroundings: Surroundings) -> list[str]:
    """Give the image the input's bounds, and return a warning if they had to change.

    PixInsight maps the bounds to 0 and 1 as it loads, and clips what lies beyond them. So the bounds are widened to
    include every value. That changes the scale on which PixInsight shows the image.
    """
    if pixels.dtype.kind != "f":  # bounds are optional for integers, and are kept only if the type is unchanged
        if surroundings.bounds is None:
            return []
        if pixels.dtype != surroundings.dtype:  # the values may have been scaled to suit the new type
            if surroundings.bounds == (0, 1):  # the default for floats, so nothing is lost
                return []
            return [f"The input's bounds are not kept in {pixels.dtype}, whose whole range PixInsight maps to 0 to 1."]

    black, white = _input_bounds(surroundings)
    low = black
    high = white
    for index in np.ndindex(pixels.shape[:2]):
        plane = pixels[index]
        finite = plane[np.isfinite(plane)]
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


def _input_bounds(surroundings: Surroundings) -> tuple[float, float]:
    """Return the input's black and white: as declared, or else the range of its integer type, or else 0 and 1."""
    if surroundings.bounds:
        return surroundings.bounds
    if surroundings.dtype is not None and surroundings.dtype.kind == "u":
        return 0.0, 256**surroundings.dtype.itemsize - 1
    return 0.0, 1.0
