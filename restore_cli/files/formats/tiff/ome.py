"""OME's XML. It is kept whole, except for where the planes lie in the file and what type they have."""

from collections.abc import Sequence
from xml.etree import ElementTree

import numpy as np

from restore_cli.files.metadata import PixelSize
from restore_cli.files.picture import Picture

_STACK_AXES = "ZTC"
_TYPES = {"float32": "float", "float64": "double"}
_STORED = ("int8", "int16", "int32", "uint8", "uint16", "uint32", *_TYPES)


def spans_files(xml: str) -> bool:
    root = ElementTree.fromstring(xml)
    return len({uuid.text for uuid in root.iterfind(".//{*}UUID")}) > 1 or root.find("{*}BinaryOnly") is not None


def pixel_size(xml: str, image: int) -> PixelSize | None:
    pixels = ElementTree.fromstring(xml).findall("{*}Image/{*}Pixels")[image]
    return PixelSize.of(float(pixels.get("PhysicalSizeX", 0)), pixels.get("PhysicalSizeXUnit", "um"))


def can_hold(picture: Picture) -> bool:
    return picture.dtype.name in _STORED and len(picture.stack_axes) <= len(_STACK_AXES)


def new_metadata(picture: Picture, order: str) -> dict[str, object]:
    """What tifffile makes the XML from. A stack's axes that OME lacks become those that are still free."""
    free = (axis for axis in _STACK_AXES if axis not in picture.axes)
    axes = "".join(axis if axis in _STACK_AXES else next(free) for axis in picture.stack_axes)
    size = picture.metadata.pixel_size
    return {"axes": axes + order} | ({"PhysicalSizeX": size.width * 1e6} if size and size.unit == "m" else {})


def rewritten(xml: str, images: Sequence[int], pages: int, dtype: np.dtype[np.generic]) -> bytes | None:
    """For a file that holds only these `images`, one after another, in `pages` pages. None if OME lacks the type."""
    if dtype.name not in _STORED:
        return None
    root = ElementTree.fromstring(xml)
    namespace = root.tag.removesuffix("OME")
    each = pages // len(images)
    for number, image in enumerate(root.findall("{*}Image")):
        pixels = image.find("{*}Pixels")
        if number not in images or pixels is None:
            root.remove(image)
            continue
        if pixels.get("Type") != (name := _TYPES.get(dtype.name, dtype.name)):
            pixels.attrib.pop("SignificantBits", None)
        pixels.set("Type", name)
        for location in pixels.findall("{*}TiffData"):
            pixels.remove(location)
        where = {"IFD": str(images.index(number) * each), "PlaneCount": str(each)}
        pixels.insert(len(pixels.findall("{*}Channel")), ElementTree.Element(namespace + "TiffData", where))
    root.attrib.pop("UUID", None)  # it names the input
    # Readers know OME by a plain <OME> tag, so its namespace must be the default one.
    for element in root.iter():
        element.tag = element.tag.removeprefix(namespace)
    if namespace:
        root.set("xmlns", namespace.strip("{}"))
    text = '<?xml version="1.0" encoding="UTF-8"?>' + ElementTree.tostring(root, "unicode")
    return text.encode("ascii", "xmlcharrefreplace")
