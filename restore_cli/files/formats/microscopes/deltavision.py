"""DeltaVision, through mrc. The header gives the lens by its number in the table of that library."""

from pathlib import Path
from typing import Any

import mrc
from mrc.lenses import D as LENSES

from restore_cli.files.channels import channel_of, with_doubt
from restore_cli.files.formats.microscopes.acquisition import gathered, reader_of
from restore_cli.files.image_file import ImageFile
from restore_cli.files.metadata import Metadata
from restore_cli.model.psf.channel import Channel

_FEWEST_PHASES = 3


def read(path: Path, memory: int) -> ImageFile:
    with mrc.DVFile(path) as file:
        sizes, (across, down, deep) = dict(file.sizes), file.voxel_size
        channels = tuple(_channel(file, at) for at in range(sizes["C"]))
        metadata = Metadata(channels=channels).with_voxel((deep, down, across))
        return gathered("DeltaVision", sizes, file.dtype, reader_of(file.data, "".join(sizes)), metadata, memory)


def _channel(file: Any, at: int) -> Channel:
    lens = LENSES.get(file.hdr.lens_num, {})
    immersion = _immersion_of(lens)
    wavelength = getattr(file.hdr, f"wave{at + 1}", 0)
    sections = [_section(file, at, depth) for depth in range(file.sizes["Z"] if file.ext_hdr else 0)]
    heights = [section.stageZCoord for section in sections]
    # The phases of a pattern are stored as slices, at one height.
    has_phases = len(set(heights[:_FEWEST_PHASES])) == 1 < len(set(heights)) <= len(heights) // _FEWEST_PHASES
    channel = channel_of(
        f"{wavelength} nm" if wavelength > 0 else "",
        "structured" if has_phases else "widefield",
        na=lens.get("lensNA"),
        immersion=immersion,
        magnification=lens.get("magnification", 0.0),
        wavelength=wavelength,
        excitation=sections[0].exWavelen if sections and wavelength > 0 else None,
    )
    if lens.get("immersion") == "Multi":
        doubt = "The lens takes several immersion media, and the file does not say which was used. Oil is assumed."
        return with_doubt(channel, "index", f"{doubt} Give index= in --psf.")
    return channel


def _immersion_of(lens: dict[str, Any]) -> str:
    """Return the immersion medium of a lens in the table, or no text if the lens is not in it."""
    if not lens:
        return ""
    immersion: str = lens.get("immersion", "Air")  # the lenses without one all have apertures below 1
    if immersion == "Other" and "sil" in lens["name"].lower():
        return "Silicone"
    return "Oil" if immersion == "Multi" else immersion


def _section(file: Any, channel: int, depth: int) -> Any:
    number = 0
    for axis, size in list(file.sizes.items())[:3]:
        number = number * size + {"C": channel, "Z": depth}.get(axis, 0)
    return file.ext_hdr.frame(number)
