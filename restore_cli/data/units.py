"""Convert between the values that a file stores and the working values, which the solvers and the options use.

A working value is stored / full scale, such as stored / 255 for 8 bits. Under the sRGB gamma, that ratio is then
decoded to linear light, in which a blur is a convolution.
"""

from dataclasses import dataclass

import numpy as np

from restore_cli.data.stack import Stored
from restore_cli.kernels import Array
from restore_cli.settings import Gamma

# The sRGB transfer function of IEC 61966-2-1: a straight line near black, and a power law above it.
_SRGB_SLOPE = 12.92  # of the straight line
_SRGB_LINEAR_KNEE = 0.0031308  # where the two meet, in linear light
_SRGB_ENCODED_KNEE = 0.04045  # the same point, encoded
_SRGB_EXPONENT = 2.4
_SRGB_OFFSET = 0.055
_SRGB_SCALE = 1.055  # 1 + the offset, so that white stays 1


@dataclass(frozen=True)
class Units:
    """The scale and the transfer function of a file's stored values."""

    full_scale: float = 1.0  # the stored value that counts as 1
    gamma: Gamma = "linear"

    def from_stored(self, stored: Stored) -> Array:
        """Convert stored values to a new array of working values, in double precision."""
        values: Array = np.divide(stored, self.full_scale, dtype=np.float64)
        return _srgb_to_linear(values) if self.gamma == "srgb" else values

    def to_stored(self, values: Array) -> Array:
        """Convert working values to the stored scale, without rounding or clipping. The result may not be a copy."""
        encoded = _linear_to_srgb(values) if self.gamma == "srgb" else values
        return encoded if self.full_scale == 1 else encoded * self.full_scale

    def level(self, stored: float) -> float:
        """Convert one stored value, such as a saturation level, to a working value."""
        return float(self.from_stored(np.array([stored]))[0])


AS_STORED = Units()  # the working values are the stored ones


def _srgb_to_linear(encoded: Array) -> Array:
    """Decode sRGB values to linear light. Negative values follow the straight line."""
    return np.where(
        encoded > _SRGB_ENCODED_KNEE,
        ((np.maximum(encoded, 0) + _SRGB_OFFSET) / _SRGB_SCALE) ** _SRGB_EXPONENT,
        encoded / _SRGB_SLOPE,
    )


def _linear_to_srgb(linear: Array) -> Array:
    """Encode linear light as sRGB values. Negative values follow the straight line."""
    return np.where(
        linear > _SRGB_LINEAR_KNEE,
        _SRGB_SCALE * np.maximum(linear, 0) ** (1 / _SRGB_EXPONENT) - _SRGB_OFFSET,
        _SRGB_SLOPE * linear,
    )
