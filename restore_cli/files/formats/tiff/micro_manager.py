"""Describe a Micro-Manager stack whose OME description is missing or unusable, as after an interrupted acquisition.

Such a file also has an index map, with each page's channel, slice, frame, position and offset, and a JSON summary of
the acquisition. OME's XML is made from the map and the summary, so that the file can be read like any OME-TIFF.
"""

from typing import Any
from xml.etree.ElementTree import Element, SubElement

import tifffile

from restore_cli.files.formats.tiff import ome
from restore_cli.files.formats.tiff.ome_subset import plane_location

# The summary's key for each attribute of OME's Pixels element.
_SUMMARY_KEYS = {
    "PhysicalSizeX": "PixelSize_um",
    "PhysicalSizeY": "PixelSize_um",
    "PhysicalSizeZ": "z-step_um",
    "TimeIncrement": "Interval_ms",
}

_Plane = tuple[dict[str, int], int]  # its index along C, Z and T, and the number of its page


def description_of(file: tifffile.TiffFile) -> str | None:
    """Return OME's XML with an image for each stage position, or None if the file has no index map of its pages."""
    if not file.is_micromanager:
        return None
    metadata = tifffile.read_micromanager_metadata(file.filehandle, keys={"IndexMap", "Summary"})
    if "IndexMap" not in metadata:
        return None
    page_numbers = {page.offset: number for number, page in enumerate(file.pages)}
    planes_by_position: dict[int, list[_Plane]] = {}
    for channel, depth, time, position, offset in metadata["IndexMap"].tolist():
        if offset in page_numbers:
            indices = {"C": channel, "Z": depth, "T": time}
            planes_by_position.setdefault(position, []).append((indices, page_numbers[offset]))
    if not planes_by_position:
        return None

    root = Element("OME", xmlns=ome.NAMESPACE)
    summary = metadata.get("Summary") or {}
    for position, planes in sorted(planes_by_position.items()):
        root.append(_image_element(position, planes, file.pages.first, summary))
    return ome.as_text(root)


def _image_element(position: int, planes: list[_Plane], page: tifffile.TiffPage, summary: dict[str, Any]) -> Element:
    """Return the Image element for the planes of one stage position, whose pages are all like `page`."""
    sizes = {axis: 1 + max(indices[axis] for indices, _ in planes) for axis in "CZT"}
    image = Element("Image", ID=f"Image:{position}")
    pixels = SubElement(image, "Pixels", _pixels_attributes(page, sizes, summary), ID=f"Pixels:{position}")
    names = list(summary.get("ChNames") or ())
    samples = str(page.samplesperpixel)
    for channel in range(sizes["C"]):
        name = {"Name": str(names[channel])} if channel < len(names) else {}
        SubElement(pixels, "Channel", name, ID=f"Channel:{position}:{channel}", SamplesPerPixel=samples)
    ome.set_tiff_data(pixels, [plane_location(indices, number) for indices, number in planes])
    return image


def _pixels_attributes(page: tifffile.TiffPage, sizes: dict[str, int], summary: dict[str, Any]) -> dict[str, str]:
    """Return the attributes of the Pixels element. `sizes` are the numbers of planes along C, Z and T."""
    # OME's SizeC counts every sample of a colour plane.
    sizes = sizes | {"X": page.imagewidth, "Y": page.imagelength, "C": sizes["C"] * page.samplesperpixel}
    attributes = {f"Size{axis}": str(size) for axis, size in sizes.items()}
    for attribute, key in _SUMMARY_KEYS.items():
        step = summary.get(key)
        if isinstance(step, int | float) and step:
            attributes[attribute] = str(abs(step))
    if "TimeIncrement" in attributes:
        attributes["TimeIncrementUnit"] = "ms"
    return attributes | {"DimensionOrder": "XYCZT", "Type": ome.type_name(page.dtype)}
