"""Read the calibration and the optics from OME's XML, and update that XML for an output.

The XML is the description of an OME-TIFF, and may also lie in an OME-Zarr store (Open Microscopy Environment, schema
2016-06). These of its elements matter here:

    OME
        Instrument              a Microscope and its Objectives
        Image                   one for each position or series
            ObjectiveSettings   which objective was used, and in what medium
            Pixels              the sizes, the type, the order of the axes and the voxel size
                Channel         the name, the modality, the wavelengths and the pinhole
                TiffData        which pages ("IFDs") hold which planes
                Plane           the stage position of one plane

An output keeps the XML of each image that it contains. `rewritten` updates the planes' page numbers and their type. It
drops what is no longer true: the file's UUID, references to other images, and SignificantBits if the type has changed.
`with_voxel` replaces the voxel size. The module `ome_history` adds the record of the restoration.
"""

from collections.abc import Sequence
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from restore_cli.files.channels import channel_of, number_in, without_implausible_lasers
from restore_cli.files.formats.tiff import ome_optics
from restore_cli.files.metadata import PixelSize
from restore_cli.model.psf.channel import Channel
from restore_cli.model.psf.optics import Voxel

NAMESPACE = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
STORED_TYPES = ("int8", "int16", "int32", "uint8", "uint16", "uint32", "float32", "float64")  # by NumPy's names

_TYPE_NAMES = {"float32": "float", "float64": "double"}  # OME names the integer types as NumPy does
_SECONDS_PER_UNIT = {"s": 1.0, "ms": 1e-3, "min": 60.0, "h": 3600.0}
_UNITS_PER_METRE = {"nm": 1e9, "um": 1e6}


def calibration(xml: str, image: int) -> dict[str, Any]:
    """Return the fields of Metadata that say how the image with this index was recorded."""
    root = ElementTree.fromstring(xml)
    element = root.findall("{*}Image")[image]
    pixels = element.findall("{*}Pixels")[0]
    seconds_per_unit = _SECONDS_PER_UNIT.get(pixels.get("TimeIncrementUnit", "s"), 0)
    frame_seconds = number_in(pixels.get("TimeIncrement")) * seconds_per_unit
    return {
        "pixel_size": length_of(pixels, "PhysicalSizeX", "um"),
        "row_spacing": length_of(pixels, "PhysicalSizeY", "um"),
        "slice_spacing": length_of(pixels, "PhysicalSizeZ", "um"),
        "channels": without_implausible_lasers(_channels(root, element, pixels)),
        "frame_seconds": frame_seconds or None,
    }


def length_of(element: Element, attribute: str, default_unit: str) -> PixelSize | None:
    """Return the length in an attribute such as PhysicalSizeX. Its unit is PhysicalSizeXUnit, or `default_unit`."""
    return PixelSize.of(number_in(element.get(attribute)), element.get(attribute + "Unit", default_unit))


def with_voxel(xml: str, voxel: Voxel) -> str:
    """Return the XML with this voxel size for every image. `voxel` is (Z, Y, X), in micrometres."""
    root = ElementTree.fromstring(xml)
    for pixels in root.findall("{*}Image/{*}Pixels"):
        for axis, size in zip("ZYX", voxel, strict=True):
            pixels.set(f"PhysicalSize{axis}", f"{size:.12g}")
            pixels.attrib.pop(f"PhysicalSize{axis}Unit", None)  # the default is micrometres
    return as_text(root)


def rewritten(xml: str, images: Sequence[int], page_count: int, dtype: np.dtype[np.generic]) -> bytes | None:
    """Return the XML for an output, or None if OME cannot describe pixels of type `dtype`.

    `images` are the indices, in the input's XML, of the images that the output holds. They are stored one after
    another, and fill `page_count` pages in all.
    """
    if dtype.name not in STORED_TYPES:
        return None
    root = ElementTree.fromstring(xml)
    pages_per_image = page_count // len(images)
    for number, image in enumerate(root.findall("{*}Image")):
        pixels = image.find("{*}Pixels")
        if number not in images or pixels is None:
            root.remove(image)
            continue
        if pixels.get("Type") != type_name(dtype):
            pixels.attrib.pop("SignificantBits", None)
        pixels.set("Type", type_name(dtype))
        first_page = images.index(number) * pages_per_image
        set_tiff_data(pixels, [{"IFD": str(first_page), "PlaneCount": str(pages_per_image)}])

    root.attrib.pop("UUID", None)  # it identifies the input file
    kept = {image.get("ID") for image in root.findall("{*}Image")}
    for parent in root.findall(".//{*}ImageRef/.."):  # drop the references to images that were removed
        parent[:] = [child for child in parent if not child.tag.endswith("ImageRef") or child.get("ID") in kept]
    return as_bytes(root)


def type_name(dtype: Any) -> str:
    """Return OME's name for a NumPy type."""
    return _TYPE_NAMES.get(dtype.name, str(dtype.name))


def set_tiff_data(pixels: Element, locations: Sequence[dict[str, str]]) -> None:
    """Replace the TiffData elements in `pixels` by one for each of these sets of attributes."""
    namespace = pixels.tag.removesuffix("Pixels")
    tiff_data = [Element(namespace + "TiffData", attributes) for attributes in locations]
    rest = [child for child in pixels if not child.tag.endswith(("Channel", "TiffData"))]
    pixels[:] = [*pixels.findall("{*}Channel"), *tiff_data, *rest]  # in the order that the schema requires


def as_text(root: Element) -> str:
    """Return a tree as an XML document.

    Other programs look for an <OME> tag without a prefix, so OME's namespace is made the default. This modifies `root`.
    """
    namespace = root.tag.removesuffix("OME")
    for element in root.iter():
        element.tag = element.tag.removeprefix(namespace)
    if namespace:
        root.set("xmlns", namespace.strip("{}"))
    return '<?xml version="1.0" encoding="UTF-8"?>' + ElementTree.tostring(root, "unicode")


def as_bytes(root: Element) -> bytes:
    """Return a tree as a document in ASCII, which a TIFF's description must be."""
    return as_text(root).encode("ascii", "xmlcharrefreplace")


def _channels(root: Element, image: Element, pixels: Element) -> list[Channel]:
    """Return the optics of each of an image's channels. If the image lists none, return a single channel."""
    objective = _objective(root, image)
    annotations = ome_optics.annotations_in(root)
    instrument = _instrument_names(root, image)
    channels = []
    for element in pixels.findall("{*}Channel") or [Element("Channel")]:
        channel = _channel(element, objective)
        references = [reference.get("ID", "") for reference in element.findall("{*}AnnotationRef")]
        annotation = next((annotations[name] for name in references if name in annotations), None)
        if annotation:  # restore wrote the file, and noted there the optics for which OME has no attribute
            channels.append(ome_optics.with_annotation(channel, annotation))
        else:  # the instrument's name may identify a scan head, whose relay optics magnify the image at the pinhole
            channels.append(ome_optics.with_relay(channel, instrument))
    return channels


def _instrument_names(root: Element, image: Element) -> str:
    """Return the manufacturers and models of the image's microscope and objectives, as one text."""
    instruments = root.findall("{*}Instrument")
    references = {reference.get("ID") for reference in image.findall("{*}InstrumentRef")}
    used = [instrument for instrument in instruments if instrument.get("ID") in references]
    names = []
    for instrument in used or instruments:
        for component in instrument.findall("{*}Microscope") + instrument.findall("{*}Objective"):
            names += [component.get("Manufacturer", ""), component.get("Model", "")]
    return " ".join(names)


def _objective(root: Element, image: Element) -> dict[str, Any]:
    """Return the keywords of `channel_of` for the objective that an image names, or else for the file's only one."""
    objectives = [element.attrib for element in root.findall("{*}Instrument/{*}Objective")]
    settings = next((element.attrib for element in image.findall("{*}ObjectiveSettings")), {})
    named = [objective for objective in objectives if settings and objective.get("ID") == settings.get("ID")]
    if named:
        objective = named[0]
    elif len(objectives) == 1:
        objective = objectives[0]
    else:
        objective = {}
    return {
        "na": number_in(objective.get("LensNA")),
        "index": number_in(settings.get("RefractiveIndex")),
        # The medium "Other" says nothing, so the objective's own immersion is then used.
        "immersion": settings.get("Medium", "").replace("Other", "") or objective.get("Immersion", ""),
        "magnification": number_in(objective.get("CalibratedMagnification") or objective.get("NominalMagnification")),
    }


def _channel(element: Element, objective: dict[str, Any]) -> Channel:
    """Return the optics that the attributes of a Channel element give."""

    def length_in(unit: str, attribute: str) -> float:
        """Return an attribute's length in `unit`, or 0 if it is missing. `unit` must be the schema's default unit."""
        length = length_of(element, attribute, unit)  # a `PixelSize`, whose `width` holds any length in metres
        return _UNITS_PER_METRE[unit] * length.width if length else 0.0

    rgba = int(number_in(element.get("Color")))  # as a signed integer of 32 bits
    rgb = (rgba >> 8) & 0xFFFFFF
    return channel_of(
        element.get("Name", ""),
        " ".join(element.get(key, "") for key in ("AcquisitionMode", "IlluminationType", "ContrastMethod")),
        wavelength=length_in("nm", "EmissionWavelength"),
        excitation=length_in("nm", "ExcitationWavelength"),
        pinhole_um=length_in("um", "PinholeSize"),
        colour=rgb or None,
        **objective,
    )
