"""Choose how a channel's values are stored in the page as 8-bit codes, and how those codes are shown as greys.

A photograph is shown as it is. An image with bright peaks on a faint background, such as a sky, gets an asinh stretch.
Any other image is scaled linearly between two of its quantiles. Such a choice is called a tone. The versions of a
comparison are the input and its results, and they all share one tone. Full scale is the largest value of an integer
type, or 1 for floats.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from restore_cli.jobs.page.comparison import Comparison
from restore_cli.kernels import Array

Codes = NDArray[np.uint8]  # of the shape (1 or 3, rows, columns)

_TOP_CODE = 255

_TWELVE_BITS = 2**12 / 2**16  # of full scale; a 16-bit image that stays below this looks black if shown as stored
_OVERSHOOT = 0.1  # noise may take a photograph's floats this fraction of full scale below black or above white

# The greys. These were chosen by eye, on the sample images.
_SKY_QUANTILES = (0.16, 0.5)  # if most pixels are background, these differ by sigma, the noise's standard deviation
_BLACK_SIGMAS = 2  # black is this many sigmas below the background
_KNEE_SIGMAS = 3  # the knee: the asinh curve is linear up to this many sigmas above black, and logarithmic beyond
_HIGH_RANGE_KNEES = 12  # asinh is used if the peaks are this many knees above the background
_PEAK_QUANTILE = 0.9998  # the quantile that is white under an asinh stretch
_LINEAR_QUANTILES = (0.002, 0.999)  # the quantiles that are black and white on a linear scale
_KNEES_BELOW_BLACK = 2  # an asinh stretch also encodes values this far below black, so that a slider can lower black
_STRONGEST_STRETCH = 1e4  # the most that (white - black) / knee may be; the page's slider ends here
_STRONGEST_FOR_SPECIMENS = 30.0  # the same for a micrograph, in which a stronger stretch shows haze and not structure


@dataclass(frozen=True)
class Tone:
    """How values become codes, and codes greys.

    The codes run from 0 at the value `low` to 255 at `high`. In between, they are linear in
    asinh((value - black) / knee), so that faint noise and the brightest star both survive in 8 bits. Without a `knee`,
    they are linear in the value.

    A value's grey is asinh(stretch * t) / asinh(stretch), where t = (value - black) / (white - black).
    """

    low: float
    high: float
    black: float
    white: float
    knee: float | None = None
    stretch: float = 0.0  # zero is linear
    is_adjustable: bool = True  # whether the page offers sliders; if not, the codes are shown as they are

    def codes(self, values: Array) -> Codes:
        """Encode values. A pixel with no data becomes 0."""
        low, high = self._curve(np.array([self.low, self.high]))
        return _as_bytes((self._curve(values) - low) / (high - low))

    def greys(self, values: Array) -> Codes:
        """Return the greys with which the page first shows these values."""
        fractions = self._fractions(values)
        return _as_bytes(np.arcsinh(self.stretch * fractions) / math.asinh(self.stretch) if self.stretch else fractions)

    def for_page(self) -> dict[str, Any] | None:
        """Describe the tone to the page's script: each code's t, as defined above, and the initial stretch."""
        if not self.is_adjustable:
            return None
        low, high = self._curve(np.array([self.low, self.high])).tolist()
        curved = np.linspace(low, high, _TOP_CODE + 1)
        values = self.black + self.knee * np.sinh(curved) if self.knee else curved
        return {"levels": [float(f"{fraction:.4g}") for fraction in self._fractions(values)], "stretch": self.stretch}

    def _curve(self, values: Array) -> Array:
        """Return the function of the values in which the codes are linear."""
        return np.arcsinh((values - self.black) / self.knee) if self.knee else values

    def _fractions(self, values: Array) -> Array:
        """Return t, which is 0 at `black` and 1 at `white`."""
        return (values - self.black) / (self.white - self.black)


def choose_tone(comparison: Comparison, before: Array, after: Array, low: float, high: float) -> Tone:
    """Choose a tone from samples of the input (`before`) and of the results (`after`).

    `low` and `high` are the least and the greatest value of all the versions.
    """
    if not (before.size and after.size):
        return Tone(low=0, high=1, black=0, white=1)
    full_scale = comparison.image.units.full_scale
    if _is_for_display(comparison, before):
        is_photograph = comparison.scene == "photo" or comparison.image.instrument == "camera"
        return Tone(low=0, high=full_scale, black=0, white=full_scale, is_adjustable=not is_photograph)
    if high <= low:  # a constant image is shown as mid-grey
        margin = abs(low) or 1.0
        return Tone(low - margin, high + margin, black=low - margin, white=high + margin)

    one_sigma_below, background = np.quantile(before, _SKY_QUANTILES).tolist()
    peak = float(np.quantile(after, _PEAK_QUANTILE))
    # With less than one photon per pixel both quantiles are zero, and the mean deviation stands in for the noise.
    noise = (background - one_sigma_below) or float(np.mean(np.abs(before - background)))
    knee = _KNEE_SIGMAS * noise
    black = max(background - _BLACK_SIGMAS * noise, low)
    has_bright_peaks = noise != 0 and peak - background > _HIGH_RANGE_KNEES * knee
    if has_bright_peaks and comparison.scene not in ("photo", "planet"):
        is_specimen = comparison.scene == "fluorescence" or comparison.image.instrument == "microscope"
        strongest = _STRONGEST_FOR_SPECIMENS if is_specimen else _STRONGEST_STRETCH
        lowest_encoded = max(low, black - _KNEES_BELOW_BLACK * knee)
        stretch = min((peak - black) / knee, strongest)
        return Tone(lowest_encoded, high, black, white=peak, knee=knee, stretch=stretch)

    black, white = np.quantile(np.concatenate([before, after]), _LINEAR_QUANTILES).tolist()
    if white <= black:
        return Tone(low, high, black=low, white=high)
    # The greys are linear. The codes still get a knee, or a few hot pixels would leave too few codes for the rest.
    span = white - black
    return Tone(max(low, black - span), high, black, white, knee=span)


def _is_for_display(comparison: Comparison, sample: Array) -> bool:
    """Tell whether the stored values are meant to be shown as they are, from black at zero to white at full scale.

    An image that has 8 bits or comes from a camera is shown that way even if it is dark: night must look like night.
    """
    image = comparison.image
    if comparison.scene in ("sky", "fluorescence"):
        return False
    if comparison.scene is None and image.instrument in ("telescope", "microscope"):
        return False
    if image.units.full_scale == _TOP_CODE or image.instrument == "camera":
        return True
    low, high = np.quantile(sample, (_LINEAR_QUANTILES[0], _PEAK_QUANTILE)) / image.units.full_scale
    # Floats may lie far outside 0 to 1, and a 16-bit file may use only 12 bits. Neither can be shown as stored.
    is_in_range = bool(low > -_OVERSHOOT and _TWELVE_BITS < high < 1 + _OVERSHOOT)
    return is_in_range and (comparison.scene == "photo" or image.has_colours)


def _as_bytes(fractions: Array) -> Codes:
    """Round values from 0 to 1 to codes. Values outside that range are clamped, and NaN becomes 0."""
    return np.asarray(np.nan_to_num(fractions.clip(0, 1)) * _TOP_CODE + 0.5, np.uint8)
