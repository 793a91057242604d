"""Nikon ND2, through nd2. A frame holds all its channels."""

import functools
import re
import warnings
from pathlib import Path
from typing import Any

import nd2
import numpy as np

from restore_cli.files.channels import channel_of, number_in, with_direction, with_doubt
from restore_cli.files.formats.microscopes.acquisition import gathered
from restore_cli.files.image_file import ImageFile
from restore_cli.files.metadata import Metadata, PixelSize
from restore_cli.files.storage import Pixels
from restore_cli.model.psf.channel import Channel

# A spinning disc's camera is often flagged like any other, and only the text of each plane tells of the disc.
_DISC_MODE = re.compile(r"Observation Mode:[ \t]*(\w*)")
_USUAL_DISC_PINHOLE = 50.0  # micrometres, in Yokogawa's CSU-X1 and in the standard disc of the CSU-W1
_INTERMEDIATE_ZOOM = re.compile(r"^\s*Zoom: ([0-9.]+)x", re.MULTILINE)
_INVERTED_STAND = re.compile(r"(Nikon|Microscope:) (Ti|TE2000)")


def read(path: Path, memory: int) -> ImageFile:
    with warnings.catch_warnings(action="ignore"), nd2.ND2File(path) as file:
        sizes = dict(file.sizes)
        loops, frame_at = [axis for axis in sizes if axis not in "CYXS"], functools.lru_cache(1)(file.read_frame)

        def band(place: dict[str, int], rows: slice) -> Pixels:
            index = (
                np.ravel_multi_index([place[axis] for axis in loops], [sizes[axis] for axis in loops]) if loops else 0
            )
            frame: Pixels = frame_at(int(index)).reshape(sizes.get("C", 1), sizes.get("Y", 1), sizes.get("X", 1), -1)
            return frame[place.get("C", 0), rows, :, ::-1]  # blue comes first

        try:
            return gathered("ND2", sizes, file.dtype, band, _metadata(file), memory)
        finally:
            frame_at.cache_clear()  # the file cannot close while a frame maps it


def _metadata(file: Any) -> Metadata:
    recorded = getattr(file.metadata, "channels", None) or []
    if not recorded:
        return Metadata()
    volume = recorded[0].volume
    steps = zip(volume.axesCalibration, volume.axesCalibrated, strict=True)
    across, down, deep = (PixelSize.of(step, "um") if is_known else None for step, is_known in steps)
    periods = [loop.parameters.periodMs / 1000 for loop in file.experiment if loop.type == "TimeLoop"]
    return Metadata(
        pixel_size=across,
        row_spacing=down,
        slice_spacing=deep,
        frame_seconds=next(filter(None, periods), None),
        channels=tuple(_channels(file)),
    )


def _channels(file: Any) -> list[Channel]:
    """Return each channel's record, with the state of any spinning disc and the direction of any stack."""
    recorded = file.metadata.channels
    description = file.text_info.get("description", "")
    planes = description.split("Plane #")[-len(recorded) :]
    texts = [planes[at % len(planes)] for at in range(len(recorded))]
    modes = [_disc_mode(each, text) for each, text in zip(recorded, texts, strict=True)]
    modes_of_dyes = {mode for each, mode in zip(recorded, modes, strict=True) if mode and each.channel.emissionLambdaNm}
    likely_mode = "confocal" if modes_of_dyes == {"confocal"} else "widefield"
    channels = []
    for each, text, mode in zip(recorded, texts, modes, strict=True):
        is_unknown = mode == ""
        channel = _channel(each, text, has_disc=(likely_mode if is_unknown else mode) == "confocal")
        if is_unknown:
            channel = with_doubt(channel, "modality", _about_unknown_mode(likely_mode))
        channels.append(channel)
    stack = next((loop.parameters for loop in file.experiment if loop.type == "ZStackLoop"), None)
    if stack is None:
        return channels
    # An inverted microscope has the coverslip at the bottom.
    doubt = "" if _INVERTED_STAND.search(description) else "The ND2 file does not say that the microscope is inverted."
    return [with_direction(channel, runs_deeper=stack.bottomToTop, doubt=doubt) for channel in channels]


def _disc_mode(recorded: Any, text: str) -> str | None:
    """Return "confocal" or "widefield", no text if the disc's state is left empty, or None if there is no disc."""
    if "spinningDiskConfocal" in recorded.microscope.modalityFlags:
        return "confocal"
    found = _DISC_MODE.search(text)
    return found[1].lower() if found else None


def _about_unknown_mode(assumed: str) -> str:
    reason = ", like the other channels" if assumed == "confocal" else ""
    return (
        f"The ND2 file leaves the spinning disc's observation mode empty for some channels, which count as {assumed}"
        f"{reason}. To choose for all channels, give --psf confocal or --psf widefield."
    )


def _channel(recorded: Any, text: str, *, has_disc: bool) -> Channel:
    """Return one channel's record. `text` is the description of its plane."""
    dye, lens = recorded.channel, recorded.microscope
    is_pinhole_assumed = has_disc and not lens.pinholeDiameterUm
    if has_disc:
        relay = lens.zoomMagnification or 1.0
    else:
        # A point scanner's zoomMagnification is that of its scan, which does not magnify the focus on the pinhole.
        zoom = _INTERMEDIATE_ZOOM.search(text)
        relay = number_in(zoom[1]) if zoom else 1.0
    channel = channel_of(
        dye.name or "",
        " ".join([*lens.modalityFlags, "spinning" if has_disc else ""]),
        na=lens.objectiveNumericalAperture,
        index=lens.immersionRefractiveIndex,
        magnification=lens.objectiveMagnification or 0.0,
        pinhole_um=_USUAL_DISC_PINHOLE if is_pinhole_assumed else lens.pinholeDiameterUm or 0.0,
        relay=relay,
        wavelength=dye.emissionLambdaNm,
        excitation=dye.excitationLambdaNm,
        colour=int.from_bytes(dye.color[:3]),
    )
    if is_pinhole_assumed and "pinhole" in channel.optics:
        return with_doubt(
            channel,
            "pinhole",
            f"The ND2 file gives no size for the spinning disc's pinholes, so the usual {_USUAL_DISC_PINHOLE:g} um is "
            "assumed. For another disc, give pinhole= in --psf, in Airy units.",
        )
    return channel
