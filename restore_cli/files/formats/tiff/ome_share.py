"""Cuts OME's XML down to the planes that one file holds. An acquisition may fill many, and may stop early."""

import itertools
import math
from dataclasses import dataclass
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from tifffile import TiffPages

from restore_cli.files.formats.tiff import ome

Place = tuple[int, ...]  # a plane's index on each of the axes
_AXES = "ZCT"


@dataclass(frozen=True)
class Share:
    """`xml` names no other file, and is None if it could describe none of this one's pages."""

    xml: str | None
    is_whole: bool = True


def share_of(xml: str, name: str, pages: TiffPages) -> Share:
    """Of the file of this name."""
    root = ElementTree.fromstring(xml)
    own, is_whole = _own_uuid(root, name), True
    for image in root.findall("{*}Image"):
        pixels = image.find("{*}Pixels")
        planes = {} if pixels is None else _own_planes(pixels, own, len(pages))
        if pixels is None or not planes:
            root.remove(image)
            continue
        kept = [sorted(set(indices)) for indices in zip(*planes, strict=True)]
        # tifffile would make up the pages that a wrong size calls for, by the million.
        values = int(pixels.get("SizeX", 0)) * int(pixels.get("SizeY", 0)) * _samples(pixels)
        if math.prod(map(len, kept)) != len(planes) or not 0 < values <= pages[min(planes.values())].size:
            return Share(None)
        if len(planes) < math.prod(_sizes(pixels)):
            is_whole = False
            _crop(pixels, kept)
        _place(pixels, planes, kept)
    return Share(ome.as_text(root) if root.findall("{*}Image") else None, is_whole)


def _key(uuid: Element) -> str:
    return (uuid.text or "").strip() or uuid.get("FileName", "")


def _own_uuid(root: Element, name: str) -> str | None:
    """A file that was renamed is still known if the XML says which it is, or mentions no other."""
    uuids = root.findall(".//{*}TiffData/{*}UUID")
    keys = {_key(uuid) for uuid in uuids}
    if root.get("UUID") in keys:
        return root.get("UUID")
    named = (_key(uuid) for uuid in uuids if uuid.get("FileName", "").lower() == name.lower())
    return next(named, keys.pop() if len(keys) == 1 else None)


def _samples(pixels: Element) -> int:
    return int(next((channel.get("SamplesPerPixel", 1) for channel in pixels.findall("{*}Channel")), 1))


def _sizes(pixels: Element) -> list[int]:
    """In pages: the samples of a colour page count as channels in the XML."""
    samples = max(1, _samples(pixels))
    return [max(1, int(pixels.get(f"Size{axis}", 1)) // (samples if axis == "C" else 1)) for axis in _AXES]


def _own_planes(pixels: Element, own: str | None, pages: int) -> dict[Place, int]:
    """The page of each."""
    sizes, steps, total = _sizes(pixels), [0] * len(_AXES), 1
    for axis in map(_AXES.index, pixels.get("DimensionOrder", "XYZCT")[2:]):
        steps[axis], total = total, total * sizes[axis]
    planes = {}
    for data in pixels.findall("{*}TiffData"):
        uuid, first = data.find("{*}UUID"), [int(data.get(f"First{axis}", 0)) for axis in _AXES]
        if (uuid is not None and _key(uuid) != own) or any(at >= size for at, size in zip(first, sizes, strict=True)):
            continue
        page, start = int(data.get("IFD", 0)), sum(at * step for at, step in zip(first, steps, strict=True))
        count = int(data.get("PlaneCount", data.get("NumPlanes", "IFD" in data.attrib))) or pages
        for later in range(min(count, pages - page, total - start)):
            place = tuple((start + later) // step % size for step, size in zip(steps, sizes, strict=True))
            planes[place] = page + later
    return planes


def _crop(pixels: Element, kept: list[list[int]]) -> None:
    numbers = [{old: new for new, old in enumerate(indices)} for indices in kept]
    for axis, size, indices in zip(_AXES, _sizes(pixels), kept, strict=True):
        pixels.set(f"Size{axis}", str(int(pixels.get(f"Size{axis}", 1)) // size * len(indices)))
    for number, channel in enumerate(pixels.findall("{*}Channel")):
        if number not in kept[_AXES.index("C")]:
            pixels.remove(channel)
    for plane in pixels.findall("{*}Plane"):
        place = [new.get(int(plane.get(f"The{axis}", 0))) for axis, new in zip(_AXES, numbers, strict=True)]
        plane.attrib.update({f"The{axis}": str(at) for axis, at in zip(_AXES, place, strict=True)})
        if None in place:
            pixels.remove(plane)


def _place(pixels: Element, planes: dict[Place, int], kept: list[list[int]]) -> None:
    places = zip(itertools.product(*(range(len(indices)) for indices in kept)), itertools.product(*kept), strict=True)
    ome.locate(pixels, [location(dict(zip(_AXES, new, strict=True)), planes[old]) for new, old in places])


def location(place: dict[str, int], page: int) -> dict[str, str]:
    """The attributes of one plane's TiffData."""
    return {f"First{axis}": str(at) for axis, at in place.items()} | {"IFD": str(page), "PlaneCount": "1"}
