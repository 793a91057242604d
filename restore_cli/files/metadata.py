"""What a file says about its pixels."""

import math
from dataclasses import dataclass, field
from typing import Any, Literal

from restore_cli.model.camera import CameraHints
from restore_cli.model.psf.optics import Voxel
from restore_cli.pixels.series import Instrument

_METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "micron": 1e-6, "microns": 1e-6, "nm": 1e-9, "inch": 0.0254}
_LARGEST_MICROSCOPIC = 10  # micrometres a pixel
_MICRO_SIGNS = ("\N{MICRO SIGN}", "\N{GREEK SMALL LETTER MU}", "\\u00b5")


@dataclass(frozen=True)
class PixelSize:
    """A pixel's width in the scene, in metres or in degrees of sky."""

    width: float
    unit: Literal["m", "degree"]

    @classmethod
    def of(cls, width: float, unit: str) -> "PixelSize | None":
        """None if the unit is not a known length."""
        unit = unit.strip().lower()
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
    optics: tuple[dict[str, float], ...] = ()  # for each channel, by the keys of the optical PSFs
    is_confocal: bool = False
    camera: CameraHints = field(default_factory=CameraHints)
    native: Native | None = None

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
        if self.native and self.native.format.lower() == "fits":
            return "telescope"
        if any(self.optics) or self.slice_spacing or (self.voxel and self.voxel[2] < _LARGEST_MICROSCOPIC):
            return "microscope"
        return "camera" if self.exif or self.icc else None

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
        }
        lost = [name for key, name in names.items() if getattr(self, key) and key not in kept]
        return lost + list(self.native.names if self.native and self.native.format != format else ())
