"""How much light an integer output loses to rounding and clamping, and when that is worth telling."""

import math
from dataclasses import dataclass

import numpy as np

from restore_cli.files.storage import Pixels

# Some pixels overshoot white in any sharpened photograph. That is told above this share of the light, or this peak.
_PLAIN_OVERSHOOT, _PLAIN_PEAK = 0.005, 2 * 255
_HARMLESS_ROUNDING = 0.02  # of the light; and of a level, in the mean


@dataclass
class Light:
    """Sums over the output, in its own numbers."""

    pixels: int = 0
    restored: float = 0.0  # in magnitude
    clamped: float = 0.0  # what the range took away
    rounded: float = 0.0  # what rounding took away, or added if negative
    brightest: float = 0.0
    darkest_input: float = math.inf

    @property
    def clamped_share(self) -> float:
        return self.clamped / (self.restored or 1)

    @property
    def is_plain_overshoot(self) -> bool:
        """For 8 bits."""
        return self.clamped_share < _PLAIN_OVERSHOOT and self.brightest < _PLAIN_PEAK

    def weigh(self, values: Pixels, least: float, greatest: float, darkest_input: float) -> None:
        within = values.clip(least, greatest)
        self.pixels += values.size
        self.restored += float(np.abs(values).sum())
        self.clamped += float((values - within).clip(0).sum())
        self.rounded += float((within - np.rint(within)).sum())
        self.brightest = max(self.brightest, float(values.max()))
        self.darkest_input = min(self.darkest_input, darkest_input)

    def absorb(self, other: "Light") -> None:
        self.pixels, self.restored = self.pixels + other.pixels, self.restored + other.restored
        self.clamped, self.rounded = self.clamped + other.clamped, self.rounded + other.rounded
        self.brightest = max(self.brightest, other.brightest)
        self.darkest_input = min(self.darkest_input, other.darkest_input)

    def take(self, amount: float, brightest: float) -> None:
        """Light that was dimmed away before the values were weighed."""
        self.clamped += amount
        self.restored += amount
        self.brightest = max(self.brightest, brightest)

    def about_rounding(self, *, may_have_bias: bool) -> str | None:
        """A camera's bias is no light, and would hide the loss."""
        if abs(self.rounded) <= _HARMLESS_ROUNDING * self.pixels:
            return None
        bias = max(self.darkest_input, 0) if may_have_bias else 0
        above = self.restored - bias * self.pixels
        if not 0 < _HARMLESS_ROUNDING * above < abs(self.rounded):
            return None
        change = f"{'loses' if self.rounded > 0 else 'adds'} {percent(abs(self.rounded) / above)} of the light"
        return f"Rounding to whole numbers {change}" + f" above {bias:g}" * (bias > 0)


def percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.095 else f"{100 * share:.2g}%" if share >= 1e-4 else "under 0.01%"
