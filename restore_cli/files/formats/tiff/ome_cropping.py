"""Make OME's XML describe a crop: change its size, move its stage positions, and drop its regions of interest."""

from collections.abc import Sequence
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from restore_cli.files.channels import number_in
from restore_cli.files.crop_box import CropBox, dropped_by_crop
from restore_cli.files.formats.tiff import ome
from restore_cli.files.metadata import PixelSize

_NO_UNIT = "reference frame"  # the schema's default for a position
_UNIT_ASSUMED = "The stage positions have no unit. They are moved to the crop's corner as if they were in micrometres."


def cropped(xml: str, images: Sequence[int], box: CropBox) -> tuple[str, list[str]]:
    """Return the XML with some images cropped, and any warnings. `images` lists their indices in the XML.

    A stage position is assumed to locate the first pixel, with X growing to the right and Y growing downwards.
    """
    root = ElementTree.fromstring(xml)
    warnings = []
    for number, image in enumerate(root.findall("{*}Image")):
        pixels = image.find("{*}Pixels")
        if number not in images or pixels is None:
            continue
        for axis, offset, side in (("X", box.left, box.width), ("Y", box.top, box.height)):
            pixels.set(f"Size{axis}", str(side))
            pixel_size = ome.length_of(pixels, f"PhysicalSize{axis}", "um")
            for plane in pixels.findall("{*}Plane"):
                warnings += _move_position(plane, f"Position{axis}", offset, pixel_size)
            for label in image.findall("{*}StageLabel"):
                warnings += _move_position(label, axis, offset, pixel_size)
    if root.find("{*}ROI") is not None:
        warnings += dropped_by_crop(["OME's regions of interest"])
        for parent in list(root.iter()):
            parent[:] = [child for child in parent if child.tag.rpartition("}")[2] not in ("ROI", "ROIRef")]
    return ome.as_text(root), list(dict.fromkeys(warnings))


def _move_position(element: Element, attribute: str, pixels: int, pixel_size: PixelSize | None) -> list[str]:
    """Move a position by this many pixels, or remove it if their size is not known. Return any warning."""
    if attribute not in element.attrib or not pixels:
        return []
    unit_name = element.get(f"{attribute}Unit", _NO_UNIT)
    unit = PixelSize.of(1, "um" if unit_name == _NO_UNIT else unit_name)  # its `width` is the unit's length in metres
    if unit_name == "pixel":
        distance = float(pixels)
    elif pixel_size and unit:
        distance = pixels * pixel_size.width / unit.width
    else:
        del element.attrib[attribute]
        element.attrib.pop(f"{attribute}Unit", None)
        return dropped_by_crop(["the stage positions, as the size of a pixel in their unit is not known"])
    element.set(attribute, f"{number_in(element.get(attribute)) + distance:.12g}")
    return [_UNIT_ASSUMED] if unit_name == _NO_UNIT else []
