"""Cut OME's XML down to the planes that one file holds. An acquisition may fill many files, and may stop early.

The XML locates an image's planes by `TiffData` elements. Each has a first plane (FirstZ, FirstC, FirstT), the page that
holds it (IFD), and the number of consecutive planes (PlaneCount). A `UUID` child names the file, if there are several.
"""

import itertools
import math
from dataclasses import dataclass
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from tifffile import TiffPages

from restore_cli.files.formats.tiff import ome

_AXES = "ZCT"
_PlaneIndex = tuple[int, ...]  # a plane's index along Z, C and T


@dataclass(frozen=True)
class Subset:
    """One file's part of an acquisition."""

    xml: str | None  # the XML for this file alone, or None if the acquisition's XML does not fit this file's pages
    is_whole: bool = True  # no image in `xml` lacks any of its planes


def subset_of(xml: str, file_name: str, pages: TiffPages) -> Subset:
    """Return the part of an acquisition that lies in the file with this name and these pages."""
    root = ElementTree.fromstring(xml)
    file_identifier = _identifier_of_file(root, file_name)
    is_whole = True
    for image in root.findall("{*}Image"):
        pixels = image.find("{*}Pixels")
        page_numbers = {} if pixels is None else _planes_in_file(pixels, file_identifier, len(pages))
        if pixels is None or not page_numbers:
            root.remove(image)
            continue
        kept = [sorted(set(indices)) for indices in zip(*page_numbers, strict=True)]  # the indices along each axis
        fills_grid = math.prod(map(len, kept)) == len(page_numbers)  # every combination of those indices is present
        # Reject XML whose planes are larger than the pages. tifffile would invent pages to fill them, perhaps millions.
        plane_size = int(pixels.get("SizeX", 0)) * int(pixels.get("SizeY", 0)) * _samples_per_pixel(pixels)
        if not fills_grid or not 0 < plane_size <= pages[min(page_numbers.values())].size:
            return Subset(xml=None)
        if len(page_numbers) < math.prod(_plane_counts(pixels)):
            is_whole = False
            _keep_only(pixels, kept)
        _locate_planes(pixels, page_numbers, kept)
    return Subset(ome.as_text(root) if root.findall("{*}Image") else None, is_whole)


def plane_location(indices: dict[str, int], page: int) -> dict[str, str]:
    """Return the attributes of the TiffData element for one plane. `indices` has its index along each axis."""
    first = {f"First{axis}": str(index) for axis, index in indices.items()}
    return first | {"IFD": str(page), "PlaneCount": "1"}


def _identifier(uuid: Element) -> str:
    """Return what a UUID element calls its file: the UUID itself, or failing that the file's name."""
    return (uuid.text or "").strip() or uuid.get("FileName", "")


def _identifier_of_file(root: Element, file_name: str) -> str | None:
    """Return the identifier by which the XML refers to this file, or None if there is none.

    The file is recognised by its UUID, or else by its name, or else by being the only file that the XML mentions.
    """
    uuids = root.findall(".//{*}TiffData/{*}UUID")
    identifiers = {_identifier(uuid) for uuid in uuids}
    if root.get("UUID") in identifiers:
        return root.get("UUID")
    for uuid in uuids:
        if uuid.get("FileName", "").lower() == file_name.lower():
            return _identifier(uuid)
    return identifiers.pop() if len(identifiers) == 1 else None


def _samples_per_pixel(pixels: Element) -> int:
    channel = pixels.find("{*}Channel")
    return 1 if channel is None else int(channel.get("SamplesPerPixel", 1))


def _plane_counts(pixels: Element) -> list[int]:
    """Return the number of planes along Z, C and T. SizeC also counts each sample of a colour plane."""
    sizes = {axis: int(pixels.get(f"Size{axis}", 1)) for axis in _AXES}
    sizes["C"] //= max(1, _samples_per_pixel(pixels))
    return [max(1, size) for size in sizes.values()]


def _planes_in_file(pixels: Element, file_identifier: str | None, page_count: int) -> dict[_PlaneIndex, int]:
    """Return the page number of each plane that lies in the file which the XML calls `file_identifier`."""
    sizes = _plane_counts(pixels)
    strides = [0] * len(_AXES)  # in planes
    plane_count = 1
    for letter in pixels.get("DimensionOrder", "XYZCT")[2:]:  # from the axis that changes fastest
        axis = _AXES.index(letter)
        strides[axis] = plane_count
        plane_count *= sizes[axis]

    page_numbers = {}
    for tiff_data in pixels.findall("{*}TiffData"):
        uuid = tiff_data.find("{*}UUID")
        first = [int(tiff_data.get(f"First{axis}", 0)) for axis in _AXES]
        is_elsewhere = uuid is not None and _identifier(uuid) != file_identifier
        if is_elsewhere or any(index >= size for index, size in zip(first, sizes, strict=True)):
            continue
        first_page = int(tiff_data.get("IFD", 0))
        first_plane = sum(index * stride for index, stride in zip(first, strides, strict=True))
        # PlaneCount was formerly called NumPlanes. A count of 0 stands for all the pages.
        default_count = 1 if "IFD" in tiff_data.attrib else 0
        count = int(tiff_data.get("PlaneCount", tiff_data.get("NumPlanes", default_count))) or page_count
        for offset in range(min(count, page_count - first_page, plane_count - first_plane)):
            plane = first_plane + offset
            indices = tuple(plane // stride % size for stride, size in zip(strides, sizes, strict=True))
            page_numbers[indices] = first_page + offset
    return page_numbers


def _keep_only(pixels: Element, kept: list[list[int]]) -> None:
    """Cut an image's sizes, channels and planes down to the `kept` indices along each axis, renumbered from 0."""
    for axis, count, indices in zip(_AXES, _plane_counts(pixels), kept, strict=True):
        size_per_plane = int(pixels.get(f"Size{axis}", 1)) // count  # more than 1 only for colour planes, along C
        pixels.set(f"Size{axis}", str(size_per_plane * len(indices)))
    for number, channel in enumerate(pixels.findall("{*}Channel")):
        if number not in kept[_AXES.index("C")]:
            pixels.remove(channel)

    renumberings = [{old: new for new, old in enumerate(indices)} for indices in kept]
    for plane in pixels.findall("{*}Plane"):
        new_indices = {
            f"The{axis}": renumbering.get(int(plane.get(f"The{axis}", 0)))
            for axis, renumbering in zip(_AXES, renumberings, strict=True)
        }
        if None in new_indices.values():
            pixels.remove(plane)
        else:
            plane.attrib.update({attribute: str(index) for attribute, index in new_indices.items()})


def _locate_planes(pixels: Element, page_numbers: dict[_PlaneIndex, int], kept: list[list[int]]) -> None:
    """Give each kept plane a TiffData element of its own, under its new indices and without a file's name."""
    old_indices = itertools.product(*kept)
    new_indices = itertools.product(*(range(len(indices)) for indices in kept))
    locations = [
        plane_location(dict(zip(_AXES, new, strict=True)), page_numbers[old])
        for old, new in zip(old_indices, new_indices, strict=True)
    ]
    ome.set_tiff_data(pixels, locations)
