"""OME's XML. It is kept whole, except for where the planes lie in the file and what type they have."""

from collections.abc import Sequence
from typing import Any
from xml.etree import ElementTree

import numpy as np

from restore_cli.files.metadata import PixelSize
from restore_cli.files.picture import Picture

_STACK_AXES = "ZTC"
_INDICES = {"Oil": 1.515, "Water": 1.333, "WaterDipping": 1.333, "Glycerol": 1.47, "Air": 1.0}
_TYPES = {"float32": "float", "float64": "double"}
_STORED = ("int8", "int16", "int32", "uint8", "uint16", "uint32", *_TYPES)


def calibration(xml: str, image: int) -> dict[str, Any]:
    """The fields of Metadata that say how this image was recorded."""
    root = ElementTree.fromstring(xml)
    element = root.findall("{*}Image")[image]
    pixels = element.findall("{*}Pixels")[0]
    sizes = (
        PixelSize.of(_number(pixels, f"PhysicalSize{axis}"), pixels.get(f"PhysicalSize{axis}Unit", "um"))
        for axis in "XYZ"
    )
    channels, lens = pixels.findall("{*}Channel"), _lens(root, element)
    modes = " ".join(channel.get("AcquisitionMode", "") for channel in channels)
    return dict(zip(("pixel_size", "row_spacing", "slice_spacing"), sizes, strict=True)) | {
        "optics": tuple(lens | _wavelengths(channel) for channel in channels) or (lens,),
        "is_confocal": "Confocal" in modes,
    }


def _lens(root: ElementTree.Element, image: ElementTree.Element) -> dict[str, float]:
    objectives, used = root.findall("{*}Instrument/{*}Objective"), image.find("{*}ObjectiveSettings")
    named = [each for each in objectives if used is not None and each.get("ID") == used.get("ID")]
    objective = named[0] if named else objectives[0] if len(objectives) == 1 else None
    media = [each.get(key) for each, key in ((used, "Medium"), (objective, "Immersion")) if each is not None]
    index = _number(used, "RefractiveIndex") or next((_INDICES[name] for name in media if name in _INDICES), 0.0)
    return {key: value for key, value in (("na", _number(objective, "LensNA")), ("index", index)) if value}


def _wavelengths(channel: ElementTree.Element) -> dict[str, float]:
    names = {"wavelength": "EmissionWavelength", "excitation": "ExcitationWavelength"}
    sizes = {key: PixelSize.of(_number(channel, name), channel.get(name + "Unit", "nm")) for key, name in names.items()}
    return {key: round(1e9 * size.width, 6) for key, size in sizes.items() if size}


def _number(element: ElementTree.Element | None, name: str) -> float:
    """Zero if there is none."""
    try:
        return 0.0 if element is None else float(element.get(name, 0))
    except ValueError:
        return 0.0


def can_hold(picture: Picture) -> bool:
    return picture.dtype.name in _STORED and len(picture.stack_axes) <= len(_STACK_AXES)


def new_metadata(picture: Picture, order: str) -> dict[str, object]:
    """What tifffile makes the XML from. A stack's axes that OME lacks become those that are still free."""
    free = (axis for axis in _STACK_AXES if axis not in picture.axes)
    axes = "".join(axis if axis in _STACK_AXES else next(free) for axis in picture.stack_axes)
    sizes = dict(zip("ZYX", picture.metadata.voxel or (), strict=False))
    if not picture.metadata.slice_spacing:
        sizes.pop("Z", None)
    return {"axes": axes + order} | {f"PhysicalSize{axis}": round(size, 9) for axis, size in sizes.items()}


def rewritten(xml: str, images: Sequence[int], pages: int, dtype: np.dtype[np.generic]) -> bytes | None:
    """For a file that holds only these `images`, one after another, in `pages` pages. None if OME lacks the type."""
    if dtype.name not in _STORED:
        return None
    root = ElementTree.fromstring(xml)
    each = pages // len(images)
    for number, image in enumerate(root.findall("{*}Image")):
        pixels = image.find("{*}Pixels")
        if number not in images or pixels is None:
            root.remove(image)
            continue
        if pixels.get("Type") != (name := type_name(dtype)):
            pixels.attrib.pop("SignificantBits", None)
        pixels.set("Type", name)
        locate(pixels, [{"IFD": str(images.index(number) * each), "PlaneCount": str(each)}])
    root.attrib.pop("UUID", None)  # it names the input
    kept = {image.get("ID") for image in root.findall("{*}Image")}
    for parent in root.findall(".//{*}ImageRef/.."):
        parent[:] = [child for child in parent if not child.tag.endswith("ImageRef") or child.get("ID") in kept]
    return as_text(root).encode("ascii", "xmlcharrefreplace")


def type_name(dtype: Any) -> str:
    return _TYPES.get(dtype.name, str(dtype.name))


def locate(pixels: ElementTree.Element, locations: Sequence[dict[str, str]]) -> None:
    """Says anew where an image's planes lie. The schema wants that between its channels and the rest."""
    channels, tag = pixels.findall("{*}Channel"), pixels.tag.removesuffix("Pixels") + "TiffData"
    rest = [child for child in pixels if not child.tag.endswith(("Channel", "TiffData"))]
    pixels[:] = [*channels, *(ElementTree.Element(tag, location) for location in locations), *rest]


def as_text(root: ElementTree.Element) -> str:
    """Readers know OME by a plain <OME> tag, so its namespace must be the default one."""
    namespace = root.tag.removesuffix("OME")
    for element in root.iter():
        element.tag = element.tag.removeprefix(namespace)
    if namespace:
        root.set("xmlns", namespace.strip("{}"))
    return '<?xml version="1.0" encoding="UTF-8"?>' + ElementTree.tostring(root, "unicode")
