"""What a file says about its pixels."""

import math
import re
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from restore_cli.data.image import Instrument
from restore_cli.model.camera import CameraHints
from restore_cli.model.psf.channel import Channel
from restore_cli.model.psf.optics import Voxel

_PREFIXES = {"": 1.0, "d": 0.1, "c": 1e-2, "m": 1e-3, "u": 1e-6, "n": 1e-9, "p": 1e-12}
_SPELT_OUT = {"": "", "d": "deci", "c": "centi", "m": "milli", "u": "micro", "n": "nano", "p": "pico"}
_METRES = {
    name: size
    for prefix, size in _PREFIXES.items()
    for name in (prefix + "m", _SPELT_OUT[prefix] + "meter", _SPELT_OUT[prefix] + "metre")
} | {"micron": 1e-6, "inch": 0.0254, "inche": 0.0254, "in": 0.0254, "\N{LATIN SMALL LETTER A WITH RING ABOVE}": 1e-10}
_METRES |= {"angstrom": 1e-10, "\\u00c5": 1e-10}
_LARGEST_MICROSCOPIC = 10  # micrometres a pixel
_MICRO_SIGNS = ("\N{MICRO SIGN}", "\N{GREEK SMALL LETTER MU}", "\\u00b5", "\\u03bc")


@dataclass(frozen=True)
class PixelSize:
    """A pixel's width in the scene, in metres or in degrees of sky."""

    width: float
    unit: Literal["m", "degree"]

    @classmethod
    def of(cls, width: float, unit: str) -> "PixelSize | None":
        """None if the unit is not a known length."""
        unit = unit.strip().lower().removesuffix("s")
        for sign in _MICRO_SIGNS:
            unit = unit.replace(sign, "u")
        return cls(width * _METRES[unit], "m") if unit in _METRES and 0 < width < math.inf else None

    def __str__(self) -> str:
        return f"{self.width * 1e6:.4g} um" if self.unit == "m" else f"{self.width * 3600:.4g} arcsec"


@dataclass(frozen=True)
class Native:
    """Metadata that only the format it came from can hold. `names` say what it is, to a user."""

    format: str
    names: tuple[str, ...]
    content: Any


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
    """`dpi` is across and down. `frame_times` are an animation's, in milliseconds, and `loops` its repeats."""

    icc: bytes | None = None
    dpi: tuple[float, float] | None = None
    exif: bytes | None = None
    xmp: bytes | None = None
    comment: bytes | None = None
    frame_times: tuple[float, ...] | None = None
    loops: int | None = None
    pixel_size: PixelSize | None = None
    slice_spacing: PixelSize | None = None
    row_spacing: PixelSize | None = None  # where it is known apart from the pixels' width
    oversampling: float | None = None  # of a PSF: its pixels to one of the detector's
    psf_grid: tuple[int, ...] | None = None  # of a field of PSFs, as --psf-grid has it
    psf_places: tuple[tuple[float, float], ...] = ()  # the row and the column of each, where they are recorded
    stpsf_version: str | None = None  # of the STPSF or WebbPSF that saved the grid; no text if it is not given
    frame_seconds: float | None = None  # of a time series
    is_recalibrated: bool = False  # the sizes are the user's, and `native` still has the file's own
    channels: tuple[Channel, ...] = ()
    made_by: Instrument | None = None  # where the format says so
    camera: CameraHints = field(default_factory=CameraHints)
    native: Native | None = None
    history: tuple[Step, ...] = ()  # for a writer to append to any that `xmp` or `native` holds
    sharpening: Sharpening | None = None  # if the pixels to be written are restored ones

    @property
    def voxel(self) -> Voxel | None:
        """In micrometres. A single slice has no depth, and counts as a cube."""
        if not self.pixel_size or self.pixel_size.unit != "m":
            return None
        deep, down, across = (
            1e6 * (size or self.pixel_size).width for size in (self.slice_spacing, self.row_spacing, None)
        )
        return deep, down, across

    @property
    def instrument(self) -> Instrument | None:
        if self.made_by:
            return self.made_by
        is_fine = self.voxel and self.voxel[2] < _LARGEST_MICROSCOPIC
        if is_fine or self.slice_spacing or any(channel.optics for channel in self.channels):
            return "microscope"
        return "camera" if self.exif or self.icc else None

    def with_voxel(self, voxel: Voxel) -> "Metadata":
        deep, down, across = (PixelSize.of(size, "um") for size in voxel)
        return replace(self, pixel_size=across, row_spacing=down, slice_spacing=deep)

    def native_to(self, format: str) -> Any:
        return self.native.content if self.native and self.native.format == format else None

    def lost_in(self, format: str, kept: tuple[str, ...]) -> list[str]:
        names = {
            "icc": "ICC profile",
            "dpi": "resolution",
            "exif": "EXIF data",
            "xmp": "XMP data",
            "comment": "comment",
            "frame_times": "frame timing",
            "psf_grid": "PSF grid",
        } | ({} if self.native else {"channels": "calibration and optics"})
        lost = [name for key, name in names.items() if getattr(self, key) and key not in kept]
        return lost + list(self.native.names if self.native and self.native.format != format else ())


def grid_in(said: object) -> tuple[int, ...] | None:
    """From a header's list or text."""
    counts = tuple(map(int, re.findall(r"[0-9]{1,9}", str(said))))
    return counts if len(counts) in (2, 3) and all(counts) else None
