"""OME's XML. It is kept whole, except for where the planes lie in the file and what type they have."""

from collections.abc import Sequence
from typing import Any
from xml.etree import ElementTree

import numpy as np

from restore_cli.files.channels import believed, channel_of, number_in
from restore_cli.files.formats.tiff import ome_optics
from restore_cli.files.metadata import PixelSize
from restore_cli.model.psf.channel import Channel
from restore_cli.model.psf.optics import Voxel

_TYPES = {"float32": "float", "float64": "double"}
_SECONDS = {"s": 1.0, "ms": 1e-3, "min": 60.0, "h": 3600.0}
STORED_TYPES = ("int8", "int16", "int32", "uint8", "uint16", "uint32", *_TYPES)
NAMESPACE = "http://www.openmicroscopy.org/Schemas/OME/2016-06"


def calibration(xml: str, image: int) -> dict[str, Any]:
    """The fields of Metadata that say how this image was recorded."""
    root = ElementTree.fromstring(xml)
    element = root.findall("{*}Image")[image]
    pixels, lens = element.findall("{*}Pixels")[0], _lens(root, element)
    sizes = (_length(pixels, f"PhysicalSize{axis}", "um") for axis in "XYZ")
    annotations = ome_optics.annotations_in(root)
    instrument = _instrument_names(root, element)
    channels = []
    for each in pixels.findall("{*}Channel") or [ElementTree.Element("Channel")]:
        references = [reference.get("ID", "") for reference in each.findall("{*}AnnotationRef")]
        annotation = next((annotations[name] for name in references if name in annotations), None)
        if annotation:
            channels.append(ome_optics.with_annotation(_channel(each, lens), annotation))
        else:
            channels.append(ome_optics.with_relay(_channel(each, lens), instrument))
    interval = number_in(pixels.get("TimeIncrement")) * _SECONDS.get(pixels.get("TimeIncrementUnit", "s"), 0)
    return dict(zip(("pixel_size", "row_spacing", "slice_spacing"), sizes, strict=True)) | {
        "channels": believed(channels),
        "frame_seconds": interval or None,
    }


def _instrument_names(root: ElementTree.Element, image: ElementTree.Element) -> str:
    """Return the makers and models of the image's microscope and objectives, as one text."""
    instruments = root.findall("{*}Instrument")
    used = {reference.get("ID") for reference in image.findall("{*}InstrumentRef")}
    names = []
    for instrument in [each for each in instruments if each.get("ID") in used] or instruments:
        for part in instrument.findall("{*}Microscope") + instrument.findall("{*}Objective"):
            names += [part.get("Manufacturer", ""), part.get("Model", "")]
    return " ".join(names)


def _lens(root: ElementTree.Element, image: ElementTree.Element) -> dict[str, Any]:
    objectives = [each.attrib for each in root.findall("{*}Instrument/{*}Objective")]
    used = next((each.attrib for each in image.findall("{*}ObjectiveSettings")), {})
    named = [each for each in objectives if used and each.get("ID") == used.get("ID")]
    objective = named[0] if named else objectives[0] if len(objectives) == 1 else {}
    return {
        "na": number_in(objective.get("LensNA")),
        "index": number_in(used.get("RefractiveIndex")),
        "immersion": used.get("Medium", "").replace("Other", "") or objective.get("Immersion", ""),
        "magnification": number_in(objective.get("CalibratedMagnification") or objective.get("NominalMagnification")),
    }


def _channel(element: ElementTree.Element, lens: dict[str, Any]) -> Channel:
    def length(name: str, unit: str, per_metre: float) -> float:
        return per_metre * size.width if (size := _length(element, name, unit)) else 0.0

    return channel_of(
        element.get("Name", ""),
        " ".join(element.get(key, "") for key in ("AcquisitionMode", "IlluminationType", "ContrastMethod")),
        wavelength=length("EmissionWavelength", "nm", 1e9),
        excitation=length("ExcitationWavelength", "nm", 1e9),
        pinhole_um=length("PinholeSize", "um", 1e6),
        colour=int(number_in(element.get("Color"))) >> 8 & 0xFFFFFF or None,
        **lens,
    )


def _length(element: ElementTree.Element, name: str, unit: str) -> PixelSize | None:
    return PixelSize.of(number_in(element.get(name)), element.get(name + "Unit", unit))


def with_voxel(xml: str, voxel: Voxel) -> str:
    root = ElementTree.fromstring(xml)
    for pixels in root.findall("{*}Image/{*}Pixels"):
        for axis, size in zip("ZYX", voxel, strict=True):
            pixels.set(f"PhysicalSize{axis}", f"{size:.12g}")
            pixels.attrib.pop(f"PhysicalSize{axis}Unit", None)  # which means micrometres
    return as_text(root)


def rewritten(xml: str, images: Sequence[int], pages: int, dtype: np.dtype[np.generic]) -> bytes | None:
    """For a file that holds only these `images`, one after another, in `pages` pages. None if OME lacks the type."""
    if dtype.name not in STORED_TYPES:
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
