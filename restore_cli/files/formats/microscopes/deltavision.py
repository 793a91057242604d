"""DeltaVision, through mrc. All that it records of the lens is its name."""

import re
from pathlib import Path
from typing import Any

import mrc

from restore_cli.files.channels import channel_of
from restore_cli.files.formats.microscopes.acquisition import gathered, reader_of
from restore_cli.files.metadata import Metadata
from restore_cli.files.picture import Picture
from restore_cli.model.psf.channel import Channel

_LENS = re.compile(r"(\d+)X\D*(\d\.\d+)", re.IGNORECASE)
_FEWEST_PHASES = 3


def read(path: Path, memory: int) -> Picture:
    with mrc.DVFile(path) as file:
        sizes, (across, down, deep) = dict(file.sizes), file.voxel_size
        channels = tuple(_channel(file, at) for at in range(sizes["C"]))
        metadata = Metadata(channels=channels).with_voxel((deep, down, across))
        return gathered("DeltaVision", sizes, file.dtype, reader_of(file.data, "".join(sizes)), metadata, memory)


def _channel(file: Any, at: int) -> Channel:
    lens, wavelength = _LENS.search(file.lens), getattr(file.hdr, f"wave{at + 1}", 0)
    magnification, na = map(float, lens.groups()) if lens else (0.0, 0.0)
    medium = re.search(r"water|sil|glyc", file.lens.lower().replace(" w ", " water "))
    sections = [_section(file, at, depth) for depth in range(file.sizes["Z"] if file.ext_hdr else 0)]
    heights = [section.stageZCoord for section in sections]
    # The phases of a pattern are stored as slices, at one height.
    has_phases = len(set(heights[:_FEWEST_PHASES])) == 1 < len(set(heights)) <= len(heights) // _FEWEST_PHASES
    return channel_of(
        f"{wavelength} nm" if wavelength > 0 else "",
        "structured" if has_phases else "widefield",
        na=na,
        immersion=medium[0] if medium else "oil" if na > 1 else "air" if na else "",
        magnification=magnification,
        wavelength=wavelength,
        excitation=sections[0].exWavelen if sections and wavelength > 0 else None,
    )


def _section(file: Any, channel: int, depth: int) -> Any:
    number = 0
    for axis, size in list(file.sizes.items())[:3]:
        number = number * size + {"C": channel, "Z": depth}.get(axis, 0)
    return file.ext_hdr.frame(number)
