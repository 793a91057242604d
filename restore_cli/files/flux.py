"""Measure how much flux an integer output loses to rounding and clamping, and decide when that deserves a warning.

The flux is the sum of the pixel values, and a level is one step of the output's integers.
The thresholds are heuristics.
"""

import math
from dataclasses import dataclass

import numpy as np

from restore_cli.files.storage import Pixels

# Some pixels overshoot white in any sharpened 8-bit photograph. There is no warning below both of these limits.
_ORDINARY_OVERSHOOT_SHARE = 0.005  # of the flux
_ORDINARY_OVERSHOOT_PEAK = 2 * 255  # levels: twice the white of 8 bits

# There is a warning about rounding only if the change that it makes exceeds both of these limits.
_HARMLESS_ROUNDING_SHARE = 0.02  # of the flux
_HARMLESS_MEAN_ROUNDING = 0.02  # levels, as the change in the image's mean


@dataclass
class FluxTally:
    """Running sums over the pixels that have been converted to integers, in the output's levels."""

    pixels: int = 0
    restored: float = 0.0  # the sum of the restored values' magnitudes
    clamped: float = 0.0  # the flux that lay above the type's range
    rounded: float = 0.0  # the flux that rounding took away; negative if rounding added flux
    brightest: float = 0.0  # the greatest restored value
    darkest_input: float = math.inf  # the least value of the input

    @property
    def clamped_share(self) -> float:
        """The fraction of the flux that clamping took away."""
        return self.clamped / (self.restored or 1)

    @property
    def is_ordinary_overshoot(self) -> bool:
        """Whether no more was clamped than is usual for an 8-bit photograph."""
        return self.clamped_share < _ORDINARY_OVERSHOOT_SHARE and self.brightest < _ORDINARY_OVERSHOOT_PEAK

    def add(self, values: Pixels, least: float, greatest: float, darkest_input: float) -> None:
        """Count values that are about to be rounded, and clamped to the range from `least` to `greatest`."""
        in_range = values.clip(least, greatest)
        self.pixels += values.size
        self.restored += float(np.abs(values).sum())
        self.clamped += float((values - in_range).clip(0).sum())
        self.rounded += float((in_range - np.rint(in_range)).sum())
        self.brightest = max(self.brightest, float(values.max()))
        self.darkest_input = min(self.darkest_input, darkest_input)

    def add_dimmed(self, flux: float, brightest: float) -> None:
        """Count as clamped the flux lost by RGB pixels that were scaled down to fit the range before `add` saw them."""
        self.clamped += flux
        self.restored += flux
        self.brightest = max(self.brightest, brightest)

    def absorb(self, other: "FluxTally") -> None:
        """Add the tally of another part of the same output."""
        self.pixels += other.pixels
        self.restored += other.restored
        self.clamped += other.clamped
        self.rounded += other.rounded
        self.brightest = max(self.brightest, other.brightest)
        self.darkest_input = min(self.darkest_input, other.darkest_input)

    def rounding_warning(self, *, may_have_bias: bool) -> str | None:
        """Return a sentence, without its full stop, on the flux that rounding has changed, or None if that is little.

        A camera's bias, the constant that it adds to every pixel, would make the loss look smaller. If the input may
        have a bias, the flux is therefore measured from the input's least value.
        """
        if abs(self.rounded) <= _HARMLESS_MEAN_ROUNDING * self.pixels:
            return None
        bias = max(self.darkest_input, 0) if may_have_bias else 0
        flux = self.restored - bias * self.pixels
        harmless_change = _HARMLESS_ROUNDING_SHARE * flux
        if not 0 < harmless_change < abs(self.rounded):
            return None
        verb = "loses" if self.rounded > 0 else "adds"
        warning = f"Rounding to whole numbers {verb} {percent(abs(self.rounded) / flux)} of the flux"
        return f"{warning} above {bias:g}" if bias > 0 else warning


def percent(share: float) -> str:
    """Format a fraction as a percentage, such as 12%, 1.2% or 0.012%."""
    if share >= 0.095:
        return f"{share:.0%}"
    if share >= 1e-4:
        return f"{100 * share:.2g}%"
    return "under 0.01%"
