"""`Metadata`: what a file says about its pixels, in a form that all formats share.

What only one format can hold, such as a FITS header, is called "native". Only an output in that format keeps it.
"""

import math
import re
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from restore_cli.data.image import Instrument
from restore_cli.model.camera import CameraHints
from restore_cli.model.psf.channel import Channel
from restore_cli.model.psf.optics import Voxel

# The length of each unit in metres, by its name in lower case and without a final "s" (hence "inche"). ImageJ writes
# non-ASCII signs as escapes, such as \u00c5.
_METRES_IN_UNIT = {
    **dict.fromkeys(("m", "meter", "metre"), 1.0),
    **dict.fromkeys(("dm", "decimeter", "decimetre"), 0.1),
    **dict.fromkeys(("cm", "centimeter", "centimetre"), 1e-2),
    **dict.fromkeys(("mm", "millimeter", "millimetre"), 1e-3),
    **dict.fromkeys(("um", "micrometer", "micrometre", "micron"), 1e-6),
    **dict.fromkeys(("nm", "nanometer", "nanometre"), 1e-9),
    **dict.fromkeys(("pm", "picometer", "picometre"), 1e-12),
    **dict.fromkeys(("in", "inch", "inche"), 0.0254),
    **dict.fromkeys(("angstrom", "\N{LATIN SMALL LETTER A WITH RING ABOVE}", "\\u00c5"), 1e-10),
}
_MICRO_SIGNS = ("\N{MICRO SIGN}", "\N{GREEK SMALL LETTER MU}", "\\u00b5", "\\u03bc")

_LARGEST_MICROSCOPE_PIXEL = 10  # micrometres in the scene; finer pixels suggest a microscope (a heuristic)

# What a warning calls each field of `Metadata` that a format may be unable to keep.
_NAMES_IN_WARNINGS = {
    "icc": "ICC profile",
    "dpi": "resolution",
    "exif": "EXIF data",
    "xmp": "XMP data",
    "comment": "comment",
    "frame_times": "frame timing",
    "psf_grid": "PSF grid",
}


@dataclass(frozen=True)
class PixelSize:
    """A pixel's width in the scene, in metres or in degrees of sky."""

    width: float
    unit: Literal["m", "degree"]

    @classmethod
    def of(cls, width: float, unit: str) -> "PixelSize | None":
        """Convert a width in a unit such as "nm" or "microns". Return None for an unknown unit or an unusable width."""
        unit = unit.strip().lower().removesuffix("s")
        for sign in _MICRO_SIGNS:
            unit = unit.replace(sign, "u")
        if unit not in _METRES_IN_UNIT or not 0 < width < math.inf:
            return None
        return cls(width * _METRES_IN_UNIT[unit], "m")

    def __str__(self) -> str:
        return f"{self.width * 1e6:.4g} um" if self.unit == "m" else f"{self.width * 3600:.4g} arcsec"


@dataclass(frozen=True)
class Native:
    """Metadata that only their own format can hold, such as a FITS header."""

    format: str  # the name of that format
    names: tuple[str, ...]  # what the warning calls these metadata if the output has another format
    content: Any  # whatever the format's reader hands on to its writer


@dataclass(frozen=True)
class Step:
    """One restoration that an image has been through."""

    program: str  # with its version
    command: str


@dataclass(frozen=True)
class Sharpening:
    """The PSF's full width at half maximum in pixels, before and after a restoration, if they are known."""

    old_fwhm: float | None
    new_fwhm: float | None


@dataclass(frozen=True, kw_only=True)
class Metadata:
    """Everything besides the pixels that is read from a file or written to one. What is unknown is None or empty."""

    icc: bytes | None = None  # the colour profile
    dpi: tuple[float, float] | None = None  # the resolution for printing, across and down
    exif: bytes | None = None  # a self-contained block, which starts with a TIFF header
    xmp: bytes | None = None
    comment: bytes | None = None
    frame_times: tuple[float, ...] | None = None  # how long each frame of an animation is shown, in milliseconds
    loops: int | None = None  # how often an animation repeats
    pixel_size: PixelSize | None = None  # the step between columns
    slice_spacing: PixelSize | None = None  # the step between the slices of a z-stack
    row_spacing: PixelSize | None = None  # the step between rows, if it is recorded separately
    oversampling: float | None = None  # in a PSF, the detector's pixel width divided by the PSF's
    psf_grid: tuple[int, ...] | None = None  # in a grid of PSFs, (rows, columns) or (depths, rows, columns)
    psf_places: tuple[tuple[float, float], ...] = ()  # in a grid of PSFs, each PSF's row and column on the detector
    stpsf_version: str | None = None  # set if the program STPSF (WebbPSF) saved the grid; "" for an unknown version
    frame_seconds: float | None = None  # the interval between the frames of a time series
    is_recalibrated: bool = False  # the user gave the voxel size, and `native` still has the file's old size
    channels: tuple[Channel, ...] = ()  # what a microscope recorded of each channel
    made_by: Instrument | None = None  # the kind of instrument, if the format implies one
    camera: CameraHints = field(default_factory=CameraHints)
    native: Native | None = None
    history: tuple[Step, ...] = ()  # restorations to record, after any that `xmp` or `native` already lists
    sharpening: Sharpening | None = None  # set if the pixels to be written have been restored

    @property
    def voxel(self) -> Voxel | None:
        """A voxel's depth, height and width in micrometres. An unknown depth or height is taken to equal the width."""
        if not self.pixel_size or self.pixel_size.unit != "m":
            return None
        depth = self.slice_spacing or self.pixel_size
        height = self.row_spacing or self.pixel_size
        return 1e6 * depth.width, 1e6 * height.width, 1e6 * self.pixel_size.width

    @property
    def instrument(self) -> Instrument | None:
        """The kind of instrument that made the image, as far as the metadata suggest one."""
        if self.made_by:
            return self.made_by
        has_tiny_pixels = self.voxel and self.voxel[2] < _LARGEST_MICROSCOPE_PIXEL
        if has_tiny_pixels or self.slice_spacing or any(channel.optics for channel in self.channels):
            return "microscope"
        return "camera" if self.exif or self.icc else None

    def with_voxel(self, voxel: Voxel) -> "Metadata":
        """Return the metadata with this depth, height and width of a voxel, in micrometres."""
        depth, height, width = (PixelSize.of(size, "um") for size in voxel)
        return replace(self, pixel_size=width, row_spacing=height, slice_spacing=depth)

    def native_to(self, format: str) -> Any:
        """Return the content of the native metadata if they come from the format of this name, or else None."""
        return self.native.content if self.native and self.native.format == format else None

    def lost_in(self, format: str, kept: tuple[str, ...]) -> list[str]:
        """Name the metadata that would be lost in a format which can hold only the fields in `kept`."""
        lost = [name for key, name in _NAMES_IN_WARNINGS.items() if getattr(self, key) and key not in kept]
        # If there are native metadata, their `names` include any calibration and optics. Do not list those twice.
        if self.native:
            if self.native.format != format:
                lost += self.native.names
        elif self.channels and "channels" not in kept:
            lost.append("calibration and optics")
        return lost


def grid_in(recorded: object) -> tuple[int, ...] | None:
    """Return the two or three counts of a PSF grid from a header's list or text, such as "3,4", or else None."""
    counts = tuple(map(int, re.findall(r"[0-9]{1,9}", str(recorded))))
    return counts if len(counts) in (2, 3) and all(counts) else None
