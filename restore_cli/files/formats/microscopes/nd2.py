"""Read Nikon ND2 files, through the nd2 library.

The file is a sequence of frames, each of which holds all the channels. The experiment's loops over time, position and
depth give the frames their order. A "doubt" is a warning about one uncertain value of a channel's optics.

On a spinning-disc confocal, a channel's "observation mode" says whether it was recorded through the disc or without it.
"""

import functools
import re
import warnings
from pathlib import Path
from typing import Any

import nd2

from restore_cli.files.channels import channel_of, number_in, with_direction, with_doubt
from restore_cli.files.formats.microscopes.acquisition import read_acquisition
from restore_cli.files.image_file import ImageFile
from restore_cli.files.metadata import Metadata, PixelSize
from restore_cli.files.storage import Pixels
from restore_cli.model.psf.channel import Channel

# The modality flags often omit the spinning disc. It is then mentioned only in each channel's text description.
_DISC_MODE = re.compile(r"Observation Mode:[ \t]*(\w*)")
_USUAL_DISC_PINHOLE = 50.0  # micrometres, in Yokogawa's CSU-X1 and in the standard disc of the CSU-W1
_INTERMEDIATE_ZOOM = re.compile(r"^\s*Zoom: ([0-9.]+)x", re.MULTILINE)  # the stand's own magnification changer
_INVERTED_STAND = re.compile(r"(Nikon|Microscope:) (Ti|TE2000)")  # the names of Nikon's inverted microscopes


def read(path: Path, memory: int) -> ImageFile:
    """Read an ND2 file with its calibration and its optics."""
    with warnings.catch_warnings(action="ignore"), nd2.ND2File(path) as file:
        sizes = dict(file.sizes)
        loop_sizes = {axis: size for axis, size in sizes.items() if axis not in "CYXS"}
        frame_shape = sizes.get("C", 1), sizes.get("Y", 1), sizes.get("X", 1), -1  # the last axis is the colours
        read_frame = functools.lru_cache(maxsize=1)(file.read_frame)  # one frame serves several calls of `read_band`

        def read_band(place: dict[str, int], rows: slice) -> Pixels:
            """Return some rows of the plane whose index along each axis is in `place`."""
            number = 0  # the frame's flat index in the loops
            for axis, size in loop_sizes.items():
                number = number * size + place[axis]
            frame: Pixels = read_frame(number).reshape(frame_shape)
            return frame[place.get("C", 0), rows, :, ::-1]  # the file has blue, green, red

        try:
            return read_acquisition("ND2", sizes, file.dtype, read_band, _metadata(file), memory)
        finally:
            read_frame.cache_clear()  # the file cannot close while a frame maps it


def _metadata(file: Any) -> Metadata:
    """Return the calibration and the channels of an open file. They are empty if it records no channels."""
    recorded = getattr(file.metadata, "channels", None) or []
    if not recorded:
        return Metadata()
    volume = recorded[0].volume
    steps = zip(volume.axesCalibration, volume.axesCalibrated, strict=True)
    width, height, depth = (PixelSize.of(step, "um") if is_known else None for step, is_known in steps)
    periods = [loop.parameters.periodMs / 1000 for loop in file.experiment if loop.type == "TimeLoop"]
    return Metadata(
        pixel_size=width,
        row_spacing=height,
        slice_spacing=depth,
        frame_seconds=next((seconds for seconds in periods if seconds), None),
        channels=tuple(_channels(file)),
    )


def _channels(file: Any) -> list[Channel]:
    """Return each channel's record, with the state of any spinning disc and the direction of any stack."""
    recorded = file.metadata.channels
    description = file.text_info.get("description", "")
    # The description has a section for each channel, which Nikon calls a plane, or else one text for all.
    sections = description.split("Plane #")[-len(recorded) :]
    texts = [sections[number % len(sections)] for number in range(len(recorded))]  # a single text is repeated
    modes = [_disc_mode(each, text) for each, text in zip(recorded, texts, strict=True)]
    # An empty mode is guessed from the known modes of the fluorescence channels.
    modes_of_dyes = {mode for each, mode in zip(recorded, modes, strict=True) if mode and each.channel.emissionLambdaNm}
    likely_mode = "confocal" if modes_of_dyes == {"confocal"} else "widefield"
    channels = []
    for each, text, mode in zip(recorded, texts, modes, strict=True):
        is_unknown = mode == ""
        assumed_mode = likely_mode if is_unknown else mode
        channel = _channel(each, text, has_disc=assumed_mode == "confocal")
        if is_unknown:
            channel = with_doubt(channel, "modality", _unknown_mode_warning(likely_mode))
        channels.append(channel)
    stack = next((loop.parameters for loop in file.experiment if loop.type == "ZStackLoop"), None)
    if stack is None:
        return channels
    # Assume an inverted microscope. Its coverslip is at the bottom, so a bottom-to-top stack runs into the specimen.
    doubt = "" if _INVERTED_STAND.search(description) else "The ND2 file does not say that the microscope is inverted."
    return [with_direction(channel, runs_deeper=stack.bottomToTop, doubt=doubt) for channel in channels]


def _disc_mode(recorded: Any, text: str) -> str | None:
    """Return a channel's observation mode, "confocal" or "widefield".

    Return "" if there is a disc but the file leaves the mode empty, and None if there is no disc.
    """
    if "spinningDiskConfocal" in recorded.microscope.modalityFlags:
        return "confocal"
    found = _DISC_MODE.search(text)
    return found[1].lower() if found else None


def _unknown_mode_warning(assumed: str) -> str:
    """Return the warning for channels whose spinning disc's state is not recorded, and which count as `assumed`."""
    reason = ", like the other channels" if assumed == "confocal" else ""
    return (
        f"The ND2 file leaves the spinning disc's observation mode empty for some channels, which count as {assumed}"
        f"{reason}. To choose for all channels, give --psf confocal or --psf widefield."
    )


def _channel(recorded: Any, text: str, *, has_disc: bool) -> Channel:
    """Return one channel's record. `text` is the channel's section of the file's description."""
    dye = recorded.channel
    lens = recorded.microscope
    is_pinhole_assumed = has_disc and not lens.pinholeDiameterUm
    # `relay` is the magnification between the objective and the pinhole.
    if has_disc:
        relay = lens.zoomMagnification or 1.0
    else:
        # A point scanner's zoomMagnification is that of its scan, which does not magnify the focus on the pinhole.
        zoom = _INTERMEDIATE_ZOOM.search(text)
        relay = number_in(zoom[1]) if zoom else 1.0
    pinhole_um = _USUAL_DISC_PINHOLE if is_pinhole_assumed else lens.pinholeDiameterUm
    channel = channel_of(
        dye.name or "",
        " ".join([*lens.modalityFlags, "spinning" if has_disc else ""]),
        na=lens.objectiveNumericalAperture,
        index=lens.immersionRefractiveIndex,
        magnification=lens.objectiveMagnification or 0.0,
        pinhole_um=pinhole_um or 0.0,
        relay=relay,
        wavelength=dye.emissionLambdaNm,
        excitation=dye.excitationLambdaNm,
        colour=int.from_bytes(dye.color[:3]),  # (red, green, blue) as 0xRRGGBB
    )
    if is_pinhole_assumed and "pinhole" in channel.optics:
        return with_doubt(
            channel,
            "pinhole",
            f"The ND2 file gives no size for the spinning disc's pinholes, so the usual {_USUAL_DISC_PINHOLE:g} um is "
            "assumed. For another disc, give pinhole= in --psf, in Airy units.",
        )
    return channel
