"""Read DeltaVision files, through the mrc library.

The header gives the lens only by a number, which is looked up in that library's table. The extended header, if there is
one, has a record for each plane, with the stage's height and the excitation wavelength.
"""

from pathlib import Path
from typing import Any

import mrc
from mrc.lenses import D as LENSES

from restore_cli.files.channels import channel_of, with_doubt
from restore_cli.files.formats.microscopes.acquisition import band_reader, read_acquisition
from restore_cli.files.image_file import ImageFile
from restore_cli.files.metadata import Metadata
from restore_cli.model.psf.channel import Channel

_FEWEST_PHASES = 3  # structured illumination records at least this many shifts of its pattern at each height


def read(path: Path, memory: int) -> ImageFile:
    """Read a DeltaVision file with its voxel size and its optics."""
    with mrc.DVFile(path) as file:
        sizes = dict(file.sizes)
        width, height, depth = file.voxel_size
        channels = tuple(_channel(file, number) for number in range(sizes["C"]))
        metadata = Metadata(channels=channels).with_voxel((depth, height, width))
        read_band = band_reader(file.data, "".join(sizes))
        return read_acquisition("DeltaVision", sizes, file.dtype, read_band, metadata, memory)


def _channel(file: Any, number: int) -> Channel:
    """Return the record of the channel with this number, counted from 0."""
    lens = LENSES.get(file.hdr.lens_num, {})
    immersion = _immersion_of(lens)
    wavelength = getattr(file.hdr, f"wave{number + 1}", 0)
    plane_records = [_plane_record(file, number, depth) for depth in range(file.sizes["Z"])] if file.ext_hdr else []
    has_phases = _has_phases([record.stageZCoord for record in plane_records])
    channel = channel_of(
        f"{wavelength} nm" if wavelength > 0 else "",
        "structured" if has_phases else "widefield",
        na=lens.get("lensNA"),
        immersion=immersion,
        magnification=lens.get("magnification", 0.0),
        wavelength=wavelength,
        excitation=plane_records[0].exWavelen if plane_records and wavelength > 0 else None,
    )
    if lens.get("immersion") == "Multi":
        doubt = "The lens takes several immersion media, and the file does not say which was used. Oil is assumed."
        # The warning is shown only if the PSF is computed from this refractive index.
        return with_doubt(channel, "index", f"{doubt} Give index= in --psf.")
    return channel


def _has_phases(heights: list[float]) -> bool:
    """Tell whether the stage's heights suggest structured illumination, as 0, 0, 0, 1, 1, 1 do.

    Such a microscope records several phases of its pattern at each height, and the file stores them as Z slices.
    """
    starts_at_one_height = len(set(heights[:_FEWEST_PHASES])) == 1
    distinct_heights = len(set(heights))
    return starts_at_one_height and 1 < distinct_heights <= len(heights) // _FEWEST_PHASES


def _immersion_of(lens: dict[str, Any]) -> str:
    """Return the immersion medium of a lens in the table, or "" if the lens is not in it."""
    if not lens:
        return ""
    immersion: str = lens.get("immersion", "Air")  # every lens with no medium in the table has an NA below 1
    if immersion == "Other" and "sil" in lens["name"].lower():
        return "Silicone"
    return "Oil" if immersion == "Multi" else immersion


def _plane_record(file: Any, channel: int, depth: int) -> Any:
    """Return the extended header's record of one plane at the first time point."""
    indices = {"C": channel, "Z": depth}
    number = 0  # the plane's flat index
    for axis, size in list(file.sizes.items())[:3]:  # C, T and Z, in the file's order
        number = number * size + indices.get(axis, 0)
    return file.ext_hdr.frame(number)
