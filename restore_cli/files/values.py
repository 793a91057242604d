"""Convert restored floats to the numbers of the output's type.

    stored  =  factor * value + offset

The factor is 1 and the offset 0, except in two cases:

- The type changes, and the values do not suit the new type.
- The input has a "packing": a scaling that the file itself declares, such as BSCALE and BZERO in FITS.

Integers are rounded and clamped, and never wrap round. The "peak" is the greatest value.
A "level" is one step of the output's integers. A type's "full scale" is its greatest integer, or 1 for floats.
To "keep white" is to map the input's full scale to the output's, as from 255 to 65535.
docs/files.md, under "Values", gives the rules for users. The thresholds are heuristics.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from restore_cli.data.stack import Stack
from restore_cli.data.tile_files import TileFiles
from restore_cli.data.volume import Bounds, bounds_of
from restore_cli.files.flux import FluxTally
from restore_cli.files.formats import Format
from restore_cli.files.image_file import ImageFile, Packing
from restore_cli.files.storage import Pixels

_BRIGHT_ENOUGH = 0.25  # an image looks too dark if its peak is below this share of the type's greatest value
# Limits beyond which an image is too bright to keep white.
_WHITE_WITH_NOISE = 1.1  # the input's peak <= this * the full scale
_WHITE_WITH_OVERSHOOT = 1.5  # the restored peak <= this * the full scale
# Integers stay unscaled if their peak reaches this share of the output type's greatest value. For uint16, that is 1023.
_LEAST_INTEGER_SHARE = 1 / 64
_LEAST_FLOAT_PEAK = 64  # floats whose peak reaches this stay unscaled in an integer type that --dtype names
_CLEARLY_NEGATIVE = 0.2  # floats between -0.2 * peak and 0 count as noise or ringing around black

_LEAST_EXPONENT = -300  # tiny floats are multiplied by at most 10^300, which is still a finite double


@dataclass
class Encoder:
    """A conversion of restored values to an output's type, which counts the clamped and the missing pixels."""

    dtype: np.dtype[Any]
    factor: float = 1.0
    offset: float = 0.0
    no_data: float | None = None  # the stored value that means no data
    packing: Packing | None = None  # set if the output keeps the input's packing
    too_bright: int = 0  # the number of pixels so far that lay above the type's range
    too_dark: int = 0  # the number that lay below it
    missing: int = 0  # the number that had no data
    flux: FluxTally = field(default_factory=FluxTally)  # what rounding and clamping have lost so far, for a warning

    @property
    def is_scaled(self) -> bool:
        """Whether the stored numbers differ from the values by more than rounding and clamping."""
        return (self.factor, self.offset) != (1, 0)

    @property
    def limits(self) -> tuple[float, float]:
        """The least and the greatest number that can be stored."""
        least, greatest = limits_of(self.dtype)
        if self.packing and self.packing.ceiling:  # a declared greatest value, such as 1023 in a 10-bit PNM file
            return least, self.packing.ceiling
        return least, greatest

    def without_counts(self) -> "Encoder":
        """Return an encoder with the same conversion that has counted nothing yet."""
        return replace(self, too_bright=0, too_dark=0, missing=0, flux=FluxTally())

    def absorb(self, other: "Encoder") -> None:
        """Add the counts of an encoder that has converted another part of the same output."""
        self.too_bright += other.too_bright
        self.too_dark += other.too_dark
        self.missing += other.missing
        self.flux.absorb(other.flux)

    def dimmed_to_fit(self, colours: Pixels, original: Pixels, white: float) -> Pixels:
        """Dim all the colours of each pixel that is too bright to be stored, so that the pixel keeps its hue.

        Clamping each colour by itself would turn an orange lamp white. The restored `colours` and the input's
        `original` have the shape (3, rows, columns). If a colour of the input reaches `white`, the camera clipped
        that pixel. Its true hue is then unknown, so it is not dimmed.
        """
        ceiling = (self.limits[1] - self.offset) / self.factor
        peaks = np.fmax.reduce(colours, axis=0)
        one_level = 1 / self.factor
        needs_dimming = (peaks > ceiling + one_level) & (original < white).all(axis=0)
        if ceiling <= 0 or not needs_dimming.any():
            return colours
        dimmed: Pixels = colours * np.divide(ceiling, peaks, out=np.ones_like(peaks), where=needs_dimming)
        lost_flux = float(np.nansum(colours.clip(0) - dimmed.clip(0))) * self.factor
        self.too_bright += int(np.count_nonzero(needs_dimming))
        self.flux.add_dimmed(lost_flux, float(peaks[needs_dimming].max()) * self.factor)
        return dimmed

    def __call__(self, values: Pixels, original: Pixels) -> Pixels:
        """Convert restored `values`, which have NaN for no data. `original` is the same window of the input."""
        is_integer = self.dtype.kind != "f"
        least, greatest = self.limits
        missing = np.isnan(values)
        is_unchanged = values == original

        if self.is_scaled or is_integer:
            values = values.astype(np.float64) * self.factor + self.offset
        if is_integer:
            if not missing.all():
                # The input's least value is taken for the camera's bias, which the tally does not count as flux.
                darkest = float(original[~missing].min()) * self.factor + self.offset
                self.flux.add(values[~missing], least, greatest, darkest)
            values = np.rint(values)

        # An excess of only one level is not counted. It comes from rounding, or from noise on an already white pixel.
        self.too_bright += int(np.count_nonzero(values > np.float64(greatest + 1)))
        self.too_dark += int(np.count_nonzero(values < np.float64(least - 1)))
        self.missing += int(np.count_nonzero(missing))
        # Clamp, unless the values are floats of the output's own type. For an integer output they are now float64.
        if self.dtype != values.dtype:
            values = np.clip(values, least, greatest)

        if self.no_data is not None and is_integer:  # a restored pixel must not turn into no-data
            values[values == self.no_data] += 1 if self.no_data < greatest else -1
        if missing.any():
            values = np.where(missing, self._fill_values(original), values)
        stored = values.astype(self.dtype, copy=False)
        if original.dtype.name != self.dtype.name or self.is_scaled:
            return stored

        # The type and the scale are the input's. An unchanged pixel keeps its exact number, even if that means no data.
        if self.dtype.name in ("int64", "uint64"):
            # Compare again, now that the missing pixels hold the no-data value in place of NaN. That value may have
            # been rounded, because a float holds only 53 of the 64 bits.
            is_unchanged |= values == original.astype(np.float64)
        return np.where(is_unchanged, original, stored)

    def _fill_values(self, original: Pixels) -> Pixels:
        """Return what each pixel would store if it had no data. A float output keeps the input's NaNs and infs."""
        is_float = self.dtype.kind == "f"
        fill = self.no_data
        if fill is None:
            fill = np.nan if is_float else self.limits[0]
        keeps_non_finite = ~np.isfinite(original) & is_float
        return np.where(keeps_non_finite, original, np.float64(fill))


def limits_of(dtype: np.dtype[Any]) -> tuple[float, float]:
    """Return a type's least and greatest values, as floats that convert back to the type without overflow."""
    if dtype.kind == "f":
        return float(np.finfo(dtype).min), float(np.finfo(dtype).max)
    info = np.iinfo(dtype)
    # As a float, the greatest 64-bit integer rounds up to a power of two that is out of range. Take the float below.
    greatest = math.nextafter(info.max, 0) if info.bits == 64 else float(info.max)
    return float(info.min), greatest


def ceiling_of(image_file: ImageFile) -> float:
    """Return the greatest value that the file's type, with any packing, can stand for."""
    packing = image_file.packing
    if not packing:
        return limits_of(image_file.dtype)[1]
    least, greatest = limits_of(packing.dtype)
    brightest_stored = greatest if packing.scale > 0 else least
    # `packing.ceiling` is a greatest stored number that the file declares.
    return packing.zero + packing.scale * (packing.ceiling or brightest_stored)


def output_type(image_file: ImageFile, format: Format, asked: str | None) -> np.dtype[Any]:
    """Return the type `asked` for by --dtype. By default it is the input's type, if the format can store that."""
    if asked or image_file.dtype.name in format.dtypes:
        return np.dtype(asked or image_file.dtype)
    # A scientific format, such as TIFF or FITS, can store floats. Any other format lists its widest type last.
    return np.dtype("float32" if format.scientific else format.dtypes[-1])


def encoder_for(image_file: ImageFile, restored: Stack, format: Format, asked: str | None) -> Encoder:
    """Choose the type, the scaling and the no-data value with which to save the restored planes of an image file.

    `asked` is the type that --dtype names, if any.
    """
    packing = image_file.packing
    if packing and packing.format == format.name and not asked:
        # Invert the packing, value = zero + scale * stored.
        return Encoder(
            packing.dtype,
            factor=1 / packing.scale,
            offset=-packing.zero / packing.scale,
            no_data=packing.blank,
            packing=packing,
        )

    encoder = Encoder(output_type(image_file, format, asked))
    has_holes = False
    if encoder.dtype != image_file.dtype:
        # A result that is held as tiles on disk already knows its range.
        restored_range = restored.bounds if isinstance(restored, TileFiles) else bounds_of(restored)
        has_holes = restored_range.has_holes  # whether any pixel has no data
        if encoder.dtype.kind == "f":
            encoder.factor = _float_factor(max(-restored_range.low, restored_range.high), encoder.dtype)
        else:
            input_range = bounds_of(image_file.planes, image_file.no_data)
            encoder.factor, encoder.offset = _integer_scaling(
                image_file, input_range, restored_range, encoder.dtype, is_asked=bool(asked)
            )
    encoder.no_data = _no_data_value(image_file.no_data, encoder.dtype, format, has_holes=has_holes)
    return encoder


def _no_data_value(declared: float | None, dtype: np.dtype[Any], format: Format, *, has_holes: bool) -> float | None:
    """Return the value that marks missing pixels in the output, or None if there is to be no such value.

    The value that the input `declared` is kept if the type can hold it. `has_holes` means that pixels are missing.
    """
    least, greatest = limits_of(dtype)
    is_float = dtype.kind == "f"
    # `no_data_in` lists the kinds of type (i, u, f) for which the format can declare a no-data value.
    can_be_declared = dtype.kind in format.no_data_in
    if is_float and not can_be_declared:
        return None  # NaN marks the missing pixels
    if declared is not None and least <= declared <= greatest and (is_float or float(declared).is_integer()):
        return declared
    if has_holes and not is_float and can_be_declared:
        return least
    return None


def _float_factor(magnitude: float, dtype: np.dtype[Any]) -> float:
    """Return 1 if a float type holds this magnitude at full precision, or else a power of ten that brings it near 1."""
    info = np.finfo(dtype)
    least_at_full_precision = float(info.smallest_normal) / float(info.eps)
    if magnitude == 0 or least_at_full_precision <= magnitude <= float(info.max):
        return 1.0
    exponent = max(math.floor(math.log10(magnitude)), _LEAST_EXPONENT)
    return float(10.0**-exponent)


def _integer_scaling(
    image_file: ImageFile, input_range: Bounds, restored_range: Bounds, dtype: np.dtype[Any], *, is_asked: bool
) -> tuple[float, float]:
    """Return the factor and the offset that bring values of another type into an integer `dtype`.

    `is_asked` means that the user chose the type.
    """
    least, greatest = limits_of(dtype)
    from_integers = image_file.dtype.kind != "f"

    # Negative values are shifted up into an unsigned type.
    if from_integers:
        has_negatives = input_range.low < 0
    else:
        has_negatives = restored_range.low < -_CLEARLY_NEGATIVE * restored_range.high
    if least == 0 and has_negatives:
        span = restored_range.high - restored_range.low
        factor = 1.0 if from_integers and span <= greatest else greatest / (span or 1)
        offset = -restored_range.low * factor
        if factor == 1:
            offset = float(math.ceil(offset))  # a whole offset keeps whole numbers whole
        return factor, offset

    is_signed = least < 0  # then the negative values must fit too
    peak = max(restored_range.high, -restored_range.low if is_signed else 0.0)
    if peak == 0:
        return 1.0, 0.0

    # White can be kept if the input is unsigned or float, and the output is uint8 or uint16.
    white = image_file.full_scale
    can_keep_white = image_file.dtype.kind != "i" and dtype.kind == "u" and dtype.itemsize <= 2
    if can_keep_white and image_file.dtype == np.uint8:  # uint8 to uint16 always keeps white
        return greatest / white, 0.0

    # Leave the values unscaled if they fit in the type and fill enough of its range. Less is enough if the user
    # chose the type.
    if from_integers:
        required_peak = 0.0 if is_asked else _least_peak_to_fill(_LEAST_INTEGER_SHARE, greatest)
    else:
        required_peak = _LEAST_FLOAT_PEAK if is_asked else _least_peak_to_fill(_BRIGHT_ENOUGH, greatest)
    if required_peak <= peak <= greatest:
        return 1.0, 0.0

    # Otherwise keep white, if that leaves the image neither too dark nor too bright. Failing that, make the peak white.
    input_is_within_white = input_range.high <= _WHITE_WITH_NOISE * white
    white_suits = input_is_within_white and _BRIGHT_ENOUGH <= peak / white <= _WHITE_WITH_OVERSHOOT
    if can_keep_white and white_suits:
        return greatest / white, 0.0
    return greatest / peak, 0.0


def _least_peak_to_fill(share: float, greatest: float) -> float:
    """Return the least restored peak that counts as filling this share of an integer type's range, 0 to `greatest`.

    The share is rounded down to a whole level, so that data with fewer bits can reach it: 65535 / 64 is 1023.98, but
    10-bit data end at 1023. Half a level is then subtracted, because the peak will be rounded when it is stored.
    """
    return math.floor(share * greatest) - 0.5
