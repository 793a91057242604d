"""Read Zeiss CZI files, through pylibCZIrw.

A file holds one or more scenes, which are areas of the specimen, and each scene is read as a separate image. The pixels
lie in "subblocks", each a plane or a tile of a plane. The library joins the tiles.

Each axis has a letter: T for time, C for channel, Z for depth, S for scene, H for phase, and some rarer ones.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from pylibCZIrw import czi

from restore_cli.files.channels import channel_of, number_in
from restore_cli.files.formats.archive import choose_image
from restore_cli.files.formats.microscopes.acquisition import read_acquisition
from restore_cli.files.image_file import ImageFile
from restore_cli.files.metadata import Metadata, PixelSize
from restore_cli.files.storage import Pixels
from restore_cli.model.psf.channel import Channel

_Coordinates = frozenset[tuple[str, int]]  # a plane's index along each axis, as the file numbers them

_IMAGE = "Metadata/Information/Image"  # the path of the image's element in the file's XML
_PHASES = "H"  # the axis of an Airyscan's detectors, or of the phases of a structured illumination


def read(path: Path, memory: int, part: str | None) -> ImageFile:
    """Read the scene that `part` gives by its name or its number. `part` may be None if there is only one."""
    with czi.open_czi(str(path)) as file:
        root = ElementTree.fromstring(file.raw_metadata or "<none/>")
        boxes = file.scenes_bounding_rectangle_no_pyramid
        scenes = sorted(boxes) or [None]  # None stands for the whole of a file that has no scenes
        scene = scenes[choose_image(_scene_names(root, scenes), part, path.name)]
        box = boxes.get(scene) or file.total_bounding_rectangle_no_pyramid

        plane_coordinates, pixel_types = _planes_in(file, scene)
        if len(pixel_types) > 1:
            raise NotImplementedError("its channels differ in type")
        (pixel_type,) = pixel_types
        indices = _indices_of(plane_coordinates)

        def read_band(position: dict[str, int], rows: slice) -> Pixels:
            """Read some rows of a plane. `position` counts from 0 on each axis, whereas the file's indices need not."""
            file_coordinates = {axis: indices[axis][position.get(axis, 0)] for axis in indices}
            window = (box.x, box.y + rows.start, box.w, rows.stop - rows.start)
            values: Pixels = file.read(window, file_coordinates, scene, pixel_type=pixel_type)
            return values[..., ::-1]  # the file has blue, green, red

        first_row = read_band({}, slice(0, 1))  # read to learn the type and the number of colours
        sizes = {axis: len(indices[axis]) for axis in indices}
        missing_planes = math.prod(sizes.values()) - len(plane_coordinates)
        # `read_acquisition` takes OME's letters, in which S is the colours of a pixel and not the scene.
        sizes |= {"Y": box.h, "X": box.w, "S": first_row.shape[-1]}
        metadata = _metadata(root, indices)
        # Each phase, or each of an Airyscan's detectors, becomes a channel of its own.
        image_file = read_acquisition("CZI", sizes, first_row.dtype, read_band, metadata, memory, channel_axes=_PHASES)
    if missing_planes:
        warning = f"The CZI file has no pixels for {missing_planes} of the image's planes, which are left black."
        return replace(image_file, warnings=(*image_file.warnings, warning))
    return image_file


def _scene_names(root: Element, scenes: Sequence[int | None]) -> list[str]:
    """Return each scene's name, or its number if it has no name."""
    names = {scene.get("Index"): scene.get("Name") for scene in root.iterfind(f"{_IMAGE}/Dimensions/S/Scenes/*")}
    return [names.get(str(number)) or str(number or 0) for number in scenes]


def _planes_in(file: Any, scene: int | None) -> tuple[set[_Coordinates], set[str]]:
    """Return the coordinates of the planes that a scene holds, and the names of their pixel types."""
    plane_coordinates = set()
    pixel_types = set()

    def visit(_number: int, subblock: Any) -> bool:
        coordinate = subblock.coordinate.to_dict()
        own_scene = coordinate.pop("S", scene)
        if scene is None or own_scene == scene:
            plane_coordinates.add(frozenset(coordinate.items()))
            pixel_types.add(subblock.pixelType.name)
        return True  # go on to the next subblock

    file.enumerate_subblocks(visit)
    if not plane_coordinates:
        raise ValueError("it holds no planes")
    return plane_coordinates, pixel_types


def _indices_of(plane_coordinates: set[_Coordinates]) -> dict[str, Sequence[int]]:
    """Return the file's indices along each axis, which need not start at 0. Along T and Z, gaps are filled in."""
    found = defaultdict(set)
    for coordinates in plane_coordinates:
        for axis, index in coordinates:
            found[axis].add(index)
    indices: dict[str, Sequence[int]] = {"C": [0]}
    for axis in czi.CziReader.CZI_DIMS:
        if axis in found:
            numbers = sorted(found[axis])
            indices[axis] = range(numbers[0], numbers[-1] + 1) if axis in "TZ" else numbers
    return indices


def _metadata(root: Element, indices: dict[str, Sequence[int]]) -> Metadata:
    """Read the calibration and the channels from the file's XML, for a scene that has these indices on each axis."""

    def step_along(axis: str) -> PixelSize | None:
        metres = number_in(root.findtext(f"Metadata/Scaling/Items/Distance[@Id='{axis}']/Value"))
        return PixelSize.of(metres, "m")

    channels = [_channel(root, each) for each in root.iterfind(f"{_IMAGE}/Dimensions/Channels/Channel")]
    scene_has_fewer_channels = len(indices["C"]) < len(channels)
    xml_lists_every_index = indices["C"][-1] < len(channels)
    # The XML lists the channels of all the scenes. Keep only this scene's.
    if scene_has_fewer_channels and xml_lists_every_index:
        channels = [channels[index] for index in indices["C"]]
    if len(indices.get(_PHASES, ())) > 1:  # the phases or detectors have not been combined into one image
        # No PSF can be computed for such data. An unknown modality makes the attempt an error, which quotes this text.
        channels = [replace(channel, modality="raw Airyscan or structured-illumination") for channel in channels]
    return Metadata(
        pixel_size=step_along("X"),
        row_spacing=step_along("Y"),
        slice_spacing=step_along("Z"),
        frame_seconds=_frame_seconds(root) or None,
        channels=tuple(channels) if len(channels) == len(indices["C"]) else (),
    )


def _frame_seconds(root: Element) -> float:
    """Return the time between the first two frames, or else the nominal interval, or else zero."""
    times = (root.findtext(f"{_IMAGE}/Dimensions/T/Positions/List/Offsets") or "").split()
    if len(times) >= 2:
        return number_in(times[1]) - number_in(times[0])
    return number_in(root.findtext(f"{_IMAGE}/Dimensions/T/Positions/Interval/Increment"))


def _objective(root: Element) -> Element:
    """Return the element of the objective in use, or of the first if the file does not say, or else an empty one."""
    reference = root.find(f"{_IMAGE}/ObjectiveSettings/ObjectiveRef")
    used_id = None if reference is None else reference.get("Id")
    for objective in root.iterfind("Metadata/Information/Instrument/Objectives/Objective"):
        if used_id is None or objective.get("Id") == used_id:
            return objective
    return Element("none")


def _channel(root: Element, channel: Element) -> Channel:
    """Return the record of a channel, from its element in the file's XML."""
    lens = _objective(root)
    modality_tags = ("AcquisitionMode", "IlluminationType", "ContrastMethod", "ChannelType")
    colour = channel.findtext("Color", "")[-6:]  # RRGGBB, out of #AARRGGBB
    # Prefer the immersion medium that was in use, from the settings, to the medium that the objective was made for.
    medium = root.findtext(f"{_IMAGE}/ObjectiveSettings/Medium", "")
    medium = medium.replace("Other", "")  # "Other" counts as not given
    index = number_in(root.findtext(f"{_IMAGE}/ObjectiveSettings/RefractiveIndex"))
    return channel_of(
        channel.get("Name", ""),
        " ".join(channel.findtext(tag, "") for tag in modality_tags),
        na=number_in(lens.findtext("LensNA")),
        index=index or number_in(lens.findtext("ImmersionRefractiveIndex")),
        immersion=medium or lens.findtext("Immersion", ""),
        magnification=number_in(lens.findtext("NominalMagnification")),
        wavelength=number_in(channel.findtext("EmissionWavelength")),
        excitation=number_in(channel.findtext("ExcitationWavelength")),
        pinhole=number_in(channel.findtext("PinholeSizeAiry")),
        colour=int(colour, 16) if colour and set(colour.upper()) <= set("0123456789ABCDEF") else None,
    )
