"""Zeiss CZI, through pylibCZIrw. A mosaic's tiles come joined, and each scene is an image of its own."""

from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from pylibCZIrw import czi

from restore_cli.files.channels import channel_of, number_in
from restore_cli.files.formats.archive import choose_image
from restore_cli.files.formats.microscopes.acquisition import gathered
from restore_cli.files.metadata import Metadata, PixelSize
from restore_cli.files.picture import Picture
from restore_cli.files.storage import Pixels
from restore_cli.model.psf.channel import Channel

_IMAGE = "Metadata/Information/Image"
_PHASES = "H"  # an Airyscan's detectors, or the phases of a pattern


def read(path: Path, memory: int, part: str | None) -> Picture:
    with czi.open_czi(str(path)) as file:
        root, boxes = ElementTree.fromstring(file.raw_metadata or "<none/>"), file.scenes_bounding_rectangle_no_pyramid
        named = {scene.get("Index"): scene.get("Name") for scene in root.iterfind(f"{_IMAGE}/Dimensions/S/Scenes/*")}
        scenes = sorted(boxes) or [None]
        scene = scenes[choose_image([named.get(str(at)) or str(at or 0) for at in scenes], part, path.name)]
        box = boxes.get(scene) or file.total_bounding_rectangle_no_pyramid

        def band(place: dict[str, int], rows: slice) -> Pixels:
            values: Pixels = file.read((box.x, box.y + rows.start, box.w, rows.stop - rows.start), place, scene)
            return values[..., ::-1]  # blue comes first

        if len(set(file.pixel_types.values())) > 1:
            raise NotImplementedError("its channels differ in type")
        sizes = {axis: end - first for axis, (first, end) in file.total_bounding_box.items()}
        sample = band({}, slice(0, 1))
        sizes |= {"Y": box.h, "X": box.w, "S": sample.shape[-1]}
        return gathered("CZI", sizes, sample.dtype, band, _metadata(root, sizes), memory, _PHASES)


def _metadata(root: Element, sizes: dict[str, int]) -> Metadata:
    steps = (root.findtext(f"Metadata/Scaling/Items/Distance[@Id='{axis}']/Value") for axis in "XYZ")
    across, down, deep = (PixelSize.of(number_in(step), "m") for step in steps)
    times = (root.findtext(f"{_IMAGE}/Dimensions/T/Positions/List/Offsets") or "").split()[:2]
    interval = number_in(root.findtext(f"{_IMAGE}/Dimensions/T/Positions/Interval/Increment"))
    channels = [_channel(root, each) for each in root.iterfind(f"{_IMAGE}/Dimensions/Channels/Channel")]
    if sizes.get(_PHASES, 1) > 1:
        channels = [replace(channel, modality="raw Airyscan or structured-illumination") for channel in channels]
    return Metadata(
        pixel_size=across,
        row_spacing=down,
        slice_spacing=deep,
        frame_seconds=(number_in(times[1]) - number_in(times[0]) if len(times) == 2 else interval) or None,
        channels=tuple(channels) if len(channels) == sizes["C"] else (),
    )


def _channel(root: Element, channel: Element) -> Channel:
    used = next((each.get("Id") for each in root.iterfind(f"{_IMAGE}/ObjectiveSettings/ObjectiveRef")), None)
    lenses = root.findall("Metadata/Information/Instrument/Objectives/Objective")
    lens = next((each for each in lenses if used in (None, each.get("Id"))), Element("none"))
    words = (channel.findtext(key, "") for key in ("AcquisitionMode", "IlluminationType", "ContrastMethod"))
    colour = channel.findtext("Color", "")[-6:]
    return channel_of(
        channel.get("Name", ""),
        " ".join([*words, channel.findtext("ChannelType", "")]),
        na=number_in(lens.findtext("LensNA")),
        index=number_in(lens.findtext("ImmersionRefractiveIndex")),
        immersion=lens.findtext("Immersion", ""),
        magnification=number_in(lens.findtext("NominalMagnification")),
        wavelength=number_in(channel.findtext("EmissionWavelength")),
        excitation=number_in(channel.findtext("ExcitationWavelength")),
        pinhole=number_in(channel.findtext("PinholeSizeAiry")),
        colour=int(colour, 16) if colour and set(colour.upper()) <= set("0123456789ABCDEF") else None,
    )
