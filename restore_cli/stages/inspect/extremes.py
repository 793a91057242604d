"""Deals with floats near the limits of their type.

A few huge values, such as -3.4e38, are fill values: programs write them for "no data" without declaring it. If all
the values are huge or tiny, the image is just in odd units, and the measurements that use single precision rescale it.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from restore_cli.data.image import Image
from restore_cli.data.volume import Volume
from restore_cli.errors import DataError
from restore_cli.kernels import Array
from restore_cli.stages.inspect.survey import spread_over, survey_windows

# Just under 1e20, the least of the customary fill values. The others are 1e30, netCDF's 9.97e36 and the limits of the
# types themselves.
_LEAST_FILL = 0.99e20

# A value is a fill only if it is also this many times the image's real values, so that an image whose values are all
# huge is kept. No detector has such a range: 32 bits give 4e9.
_GAP = 1e10

_NEAR_THE_LIMIT = 0.99  # of the greatest float32 or float64; such a value is a fill even if the image has no other

_SAFE_MAGNITUDE = 1e9  # fourth powers of values up to this fit in float32
_SQUARABLE_MAGNITUDE = 1e75  # fourth powers of values up to this fit in float64

# These two bound the cost of the survey.
_MOST_PLANES = 8
_PIXELS_PER_PLANE = 128 * 128


def with_extremes_noted(image: Image) -> Image:
    """Return the image with its `fill_from` and `safe_unit` set from a survey. Integers need neither.

    `fill_from` is the magnitude from which a value means "no data". `safe_unit` is a power of two, by which the other
    values can be divided to suit single precision.
    """
    if image.stack.dtype.kind != "f":
        return image
    magnitudes = _surveyed_magnitudes(image)
    fill_from = _fill_threshold(magnitudes, image.stack.dtype)
    greatest = float(magnitudes.max(where=magnitudes < fill_from, initial=0))
    if not greatest or 1 / _SAFE_MAGNITUDE < greatest < _SAFE_MAGNITUDE:
        return replace(image, fill_from=fill_from)
    return replace(image, fill_from=fill_from, safe_unit=2.0 ** math.floor(math.log2(greatest)))


def require_squares_to_fit(image: Image, work: str) -> None:
    """Refuse an image whose variances cannot be squared in double precision. `work` names the step that needs to."""
    if not 1 / _SQUARABLE_MAGNITUDE < image.safe_unit < _SQUARABLE_MAGNITUDE:
        raise DataError(
            f"The image's values are near {image.safe_unit:.0e}, which is too extreme for {work}. "
            "Rescale them to ordinary numbers first."
        )


def _fill_threshold(magnitudes: Array, dtype: np.dtype[Any]) -> float:
    """Return the magnitude from which values are fill values, given the sorted magnitudes of a sample."""
    limit = _NEAR_THE_LIMIT * float(np.finfo(np.result_type(dtype, np.float32)).max)
    # Data that have passed through float32 may carry its limit into a wider type.
    single_limit = float(np.finfo(np.float32).max)
    is_at_single_limit = np.abs(magnitudes / single_limit - 1) < 1 - _NEAR_THE_LIMIT
    magnitudes = magnitudes[(magnitudes < limit) & ~is_at_single_limit]
    if not magnitudes.size:
        return _LEAST_FILL

    # The real values end at the first jump by a factor of over `_GAP` that lands at or above `_LEAST_FILL`.
    ends_before_a_fill = (magnitudes[1:] >= _LEAST_FILL) & (magnitudes[1:] / _GAP > magnitudes[:-1])
    greatest_value = magnitudes[np.argmax(ends_before_a_fill)] if ends_before_a_fill.any() else magnitudes[-1]
    return min(max(_LEAST_FILL, _GAP * float(greatest_value)), limit)


def _surveyed_magnitudes(image: Image) -> Array:
    """Return the distinct magnitudes, in order, among a sample of the image's finite and non-zero values."""
    samples = []
    for plane in spread_over(image.planes.ravel().tolist(), _MOST_PLANES):
        volume = Volume(image.stack, np.array([[plane]]))
        samples += [volume.stored(window).ravel() for window in survey_windows(volume.shape, _PIXELS_PER_PLANE)]
    magnitudes = np.unique(np.abs(np.concatenate(samples))).astype(np.float64)
    usable: Array = magnitudes[(magnitudes > 0) & np.isfinite(magnitudes)]
    return usable
