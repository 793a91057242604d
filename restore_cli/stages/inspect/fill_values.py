"""Recognises fill values: huge floats, such as -3.4e38, that programs write for "no data" without declaring it."""

import math

import numpy as np

from restore_cli.data.image import Image
from restore_cli.data.volume import Volume
from restore_cli.stages.inspect.survey import spread_over, survey_windows

# Just under 1e20, the least of the customary fill values. The others are 1e30, netCDF's 9.97e36 and the limits of the
# types themselves.
_LEAST_FILL = 0.99e20

# A value is a fill only if it is also this many times the image's own values, so that data in tiny units are kept. No
# detector has such a range: 32 bits give 4e9.
_GAP = 1e10

_NEAR_THE_LIMIT = 0.99  # of the greatest float32 or float64; such a value is a fill even if it is all that there is

# These two bound the cost of the survey.
_MOST_PLANES = 8
_PIXELS_PER_PLANE = 128 * 128


def fill_threshold(image: Image) -> float:
    """Return the magnitude from which the image's stored values are fill values. It is infinite for integers."""
    if image.stack.dtype.kind != "f":
        return math.inf
    limit = _NEAR_THE_LIMIT * float(np.finfo(np.result_type(image.stack.dtype, np.float32)).max)
    magnitudes = _surveyed_magnitudes(image)
    # Data that have passed through float32 may carry its limit into a wider type.
    single_limit = float(np.finfo(np.float32).max)
    is_at_single_limit = np.abs(magnitudes / single_limit - 1) < 1 - _NEAR_THE_LIMIT
    magnitudes = magnitudes[(magnitudes < limit) & ~is_at_single_limit]
    if not magnitudes.size:
        return _LEAST_FILL

    # The image's own values end at the first wide gap that leads up to a possible fill.
    ends_before_a_fill = (magnitudes[1:] >= _LEAST_FILL) & (magnitudes[1:] / _GAP > magnitudes[:-1])
    greatest_value = magnitudes[np.argmax(ends_before_a_fill)] if ends_before_a_fill.any() else magnitudes[-1]
    return min(max(_LEAST_FILL, _GAP * float(greatest_value)), limit)


def _surveyed_magnitudes(image: Image) -> np.ndarray:
    """Return the distinct magnitudes, in order, among a sample of the image's finite and non-zero values."""
    samples = []
    for plane in spread_over(image.planes.ravel().tolist(), _MOST_PLANES):
        volume = Volume(image.stack, np.array([[plane]]))
        samples += [volume.stored(window).ravel() for window in survey_windows(volume.shape, _PIXELS_PER_PLANE)]
    magnitudes = np.unique(np.abs(np.concatenate(samples))).astype(np.float64)
    return magnitudes[(magnitudes > 0) & np.isfinite(magnitudes)]
