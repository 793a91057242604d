"""Micro-Manager's stacks. One whose OME description is missing or unusable gets one from its index and summary."""

from typing import Any
from xml.etree.ElementTree import Element, SubElement

import tifffile

from restore_cli.files.formats.tiff import ome
from restore_cli.files.formats.tiff.ome_share import location

_SIZES = {"PhysicalSizeX": "PixelSize_um", "PhysicalSizeY": "PixelSize_um", "PhysicalSizeZ": "z-step_um"}


def description_of(file: tifffile.TiffFile) -> str | None:
    """OME's XML, with an image for each position. None if the file has no index of its pages."""
    if not file.is_micromanager:
        return None
    found = tifffile.read_micromanager_metadata(file.filehandle, keys={"IndexMap", "Summary"})
    if "IndexMap" not in found:
        return None
    numbers = {page.offset: number for number, page in enumerate(file.pages)}
    positions: dict[int, list[tuple[dict[str, int], int]]] = {}
    for channel, depth, time, position, offset in found["IndexMap"].tolist():
        if offset in numbers:
            positions.setdefault(position, []).append(({"C": channel, "Z": depth, "T": time}, numbers[offset]))
    root, summary, page = Element("OME", xmlns=ome.NAMESPACE), found.get("Summary") or {}, file.pages.first
    for position, planes in sorted(positions.items()):
        sizes = {axis: 1 + max(place[axis] for place, _ in planes) for axis in "CZT"}
        image = SubElement(root, "Image", ID=f"Image:{position}")
        pixels = SubElement(image, "Pixels", _attributes(page, sizes, summary), ID=f"Pixels:{position}")
        names = dict(enumerate(summary.get("ChNames") or ()))
        for channel in range(sizes["C"]):
            name = {"Name": str(names[channel])} if channel in names else {}
            samples = str(page.samplesperpixel)
            SubElement(pixels, "Channel", name, ID=f"Channel:{position}:{channel}", SamplesPerPixel=samples)
        ome.locate(pixels, [location(place, number) for place, number in planes])
    return ome.as_text(root) if positions else None


def _attributes(page: tifffile.TiffPage, sizes: dict[str, int], summary: dict[str, Any]) -> dict[str, str]:
    sizes = sizes | {"X": page.imagewidth, "Y": page.imagelength, "C": sizes["C"] * page.samplesperpixel}
    attributes = {f"Size{axis}": size for axis, size in sizes.items()}
    steps = {name: summary.get(key) for name, key in (_SIZES | {"TimeIncrement": "Interval_ms"}).items()}
    known = {name: abs(step) for name, step in steps.items() if isinstance(step, int | float) and step}
    unit = {"TimeIncrementUnit": "ms"} if "TimeIncrement" in known else {}
    layout = {"DimensionOrder": "XYCZT", "Type": ome.type_name(page.dtype)}
    return {name: str(value) for name, value in (attributes | known | unit | layout).items()}
