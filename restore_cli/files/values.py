"""From restored floats to the numbers of the output's type: scaled only if they must be, and never wrapped."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from restore_cli.data.stack import Stack
from restore_cli.data.tile_files import TileFiles
from restore_cli.data.volume import bounds_of
from restore_cli.files.formats import Format
from restore_cli.files.image_file import ImageFile, Packing
from restore_cli.files.light import Light
from restore_cli.files.storage import Pixels

_BRIGHT_ENOUGH = 0.25  # of the type's range; a picture that fills less of it looks black
_WHITE_WITH_NOISE, _WHITE_WITH_OVERSHOOT = 1.1, 1.5  # floats up to these, before and after, have 1 for white
_DIMMEST_COUNTS = 1 / 64  # of the range, as from a 10-bit camera: counts are worth keeping down to this
_FEWEST_LEVELS = 64
_PLAINLY_NEGATIVE = 0.2  # of the greatest value; less is noise or ringing about black


@dataclass
class Encoder:
    """stored = factor * value + offset. It counts the pixels that it has had to clamp or fill."""

    dtype: np.dtype[Any]
    factor: float = 1.0
    offset: float = 0.0
    no_data: float | None = None
    packing: Packing | None = None  # if the scaling is the input's own, which the file will declare
    too_bright: int = 0
    too_dark: int = 0
    missing: int = 0
    light: Light = field(default_factory=Light)

    @property
    def is_scaled(self) -> bool:
        return (self.factor, self.offset) != (1, 0)

    @property
    def limits(self) -> tuple[float, float]:
        least, greatest = limits_of(self.dtype)
        return least, (self.packing and self.packing.ceiling) or greatest

    def absorb(self, other: "Encoder") -> None:
        """The counts of one that has encoded another part."""
        self.too_bright, self.too_dark = self.too_bright + other.too_bright, self.too_dark + other.too_dark
        self.missing += other.missing
        self.light.absorb(other.light)

    def in_hue(self, colours: Pixels, original: Pixels, white: float) -> Pixels:
        """Dimmed where one is too bright: clamping each on its own would turn an orange lamp white.

        A pixel that the input had at `white` was clipped by the camera, and has no hue to keep.
        """
        top, peaks = (self.limits[1] - self.offset) / self.factor, np.fmax.reduce(colours, axis=0)
        over = (peaks > top + 1 / self.factor) & (original < white).all(axis=0)
        if top <= 0 or not over.any():
            return colours
        dimmed: Pixels = colours * np.divide(top, peaks, out=np.ones_like(peaks), where=over)
        taken = float(np.nansum(colours.clip(0) - dimmed.clip(0))) * self.factor
        self.too_bright += int(np.count_nonzero(over))
        self.light.take(taken, float(peaks[over].max()) * self.factor)
        return dimmed

    def __call__(self, values: Pixels, original: Pixels) -> Pixels:
        missing = np.isnan(values)
        is_own_type = original.dtype.name == self.dtype.name and not self.is_scaled
        is_unchanged = values == original
        if self.is_scaled or self.dtype.kind != "f":
            values = values.astype(np.float64) * self.factor + self.offset
        least, greatest = self.limits
        if self.dtype.kind != "f":
            if not missing.all():
                darkest = float(original[~missing].min()) * self.factor + self.offset
                self.light.weigh(values[~missing], least, greatest, darkest)
            values = np.rint(values)
        # One level over is rounding, or noise on a white that was already there.
        self.too_bright += int(np.count_nonzero(values > np.float64(greatest + 1)))
        self.too_dark += int(np.count_nonzero(values < np.float64(least - 1)))
        self.missing += int(np.count_nonzero(missing))
        values = np.clip(values, least, greatest) if self.dtype != values.dtype else values
        if self.no_data is not None and self.dtype.kind != "f":  # a restored pixel must not turn into no-data
            values[values == self.no_data] += 1 if self.no_data < greatest else -1
        if missing.any():
            fill = self.no_data if self.no_data is not None else np.nan if self.dtype.kind == "f" else least
            keeps_own = ~np.isfinite(original) & (self.dtype.kind == "f")
            values = np.where(missing, np.where(keeps_own, original, np.float64(fill)), values)
        stored = values.astype(self.dtype, copy=False)
        if is_own_type and self.dtype.name in ("int64", "uint64"):
            is_unchanged |= values == original.astype(np.float64)  # floats hold only 53 of the 64 bits
        # A pixel that has not changed keeps its very number, even one that means no data.
        return np.where(is_unchanged, original, stored) if is_own_type else stored


def limits_of(dtype: np.dtype[Any]) -> tuple[float, float]:
    """As floats that convert to the type without overflow."""
    if dtype.kind == "f":
        return float(np.finfo(dtype).min), float(np.finfo(dtype).max)
    info = np.iinfo(dtype)
    return float(info.min), math.nextafter(info.max, 0) if info.bits == 64 else float(info.max)


def ceiling_of(image_file: ImageFile) -> float:
    """The greatest value that its integers can stand for."""
    if packing := image_file.packing:
        return packing.zero + packing.scale * (packing.ceiling or limits_of(packing.dtype)[packing.scale > 0])
    return limits_of(image_file.dtype)[1]


def output_type(image_file: ImageFile, format: Format, asked: str | None) -> np.dtype[Any]:
    if asked or image_file.dtype.name in format.dtypes:
        return np.dtype(asked or image_file.dtype)
    return np.dtype("float32" if format.scientific else format.dtypes[-1])


def encoder_for(image_file: ImageFile, restored: Stack, format: Format, asked: str | None) -> Encoder:
    if (packing := image_file.packing) and packing.format == format.name and not asked:
        return Encoder(packing.dtype, 1 / packing.scale, -packing.zero / packing.scale, packing.blank, packing)
    encoder = Encoder(output_type(image_file, format, asked))
    has_holes = False
    if encoder.dtype != image_file.dtype:
        after = restored.bounds if isinstance(restored, TileFiles) else bounds_of(restored)
        has_holes = after[2]
        if encoder.dtype.kind == "f":
            encoder.factor = _float_factor(max(-after[0], after[1]), encoder.dtype)
        else:
            before = bounds_of(image_file.planes, image_file.no_data)
            encoder.factor, encoder.offset = _fit(image_file, before[:2], after[:2], encoder.dtype, asked=bool(asked))
    least, greatest = limits_of(encoder.dtype)
    declared, kind = image_file.no_data, encoder.dtype.kind
    if kind == "f" and kind not in format.no_data_in:
        return encoder
    if declared is not None and least <= declared <= greatest and (kind == "f" or float(declared).is_integer()):
        encoder.no_data = declared
    elif has_holes and kind != "f" and kind in format.no_data_in:
        encoder.no_data = least
    return encoder


def _float_factor(magnitude: float, dtype: np.dtype[Any]) -> float:
    info = np.finfo(dtype)
    if magnitude == 0 or float(info.smallest_normal) / float(info.eps) <= magnitude <= float(info.max):
        return 1.0
    return float(10.0 ** -max(math.floor(math.log10(magnitude)), -300))


def _fit(
    image_file: ImageFile, before: tuple[float, float], after: tuple[float, float], dtype: np.dtype[Any], *, asked: bool
) -> tuple[float, float]:
    """The factor and offset that bring values of another type into this integer one."""
    (least, greatest), (low, high) = limits_of(dtype), after
    is_integer = image_file.dtype.kind != "f"
    if least == 0 and (before[0] < 0 if is_integer else low < -_PLAINLY_NEGATIVE * high):
        factor = 1.0 if is_integer and high - low <= greatest else greatest / ((high - low) or 1)
        return factor, float(math.ceil(-low * factor)) if factor == 1 else -low * factor
    peak = max(high, -low if least else 0.0)
    if peak == 0:
        return 1.0, 0.0
    # White stays white, if the picture is then bright enough to be seen.
    white, is_photograph = (
        image_file.full_scale,
        image_file.dtype.kind != "i" and dtype.kind == "u" and dtype.itemsize <= 2,
    )
    if is_photograph and image_file.dtype == np.uint8:
        return greatest / white, 0.0
    if is_integer:
        dimmest = 0.0 if asked else _DIMMEST_COUNTS * greatest
    else:
        dimmest = _FEWEST_LEVELS if asked else _BRIGHT_ENOUGH * greatest
    if dimmest <= peak <= greatest:
        return 1.0, 0.0
    has_white = before[1] <= _WHITE_WITH_NOISE * white and _BRIGHT_ENOUGH <= peak / white <= _WHITE_WITH_OVERSHOOT
    return greatest / (white if is_photograph and has_white else peak), 0.0
