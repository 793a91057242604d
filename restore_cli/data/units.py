"""Between stored values and the units of the options."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from restore_cli.data.stack import Stored
from restore_cli.kernels import Array

Gamma = Literal["linear", "srgb"]


@dataclass(frozen=True)
class Units:
    """`full_scale` is the stored value that counts as 1."""

    full_scale: float = 1.0
    gamma: Gamma = "linear"

    def from_stored(self, stored: Stored) -> Array:
        values: Array = np.divide(stored, self.full_scale, dtype=np.float64)
        return _srgb_to_light(values) if self.gamma == "srgb" else values

    def to_stored(self, values: Array) -> Array:
        encoded = _light_to_srgb(values) if self.gamma == "srgb" else values
        return encoded if self.full_scale == 1 else encoded * self.full_scale

    def level(self, stored: float) -> float:
        return float(self.from_stored(np.array([stored]))[0])


AS_STORED = Units()


def _srgb_to_light(values: Array) -> Array:
    return np.where(values > 0.04045, ((np.maximum(values, 0) + 0.055) / 1.055) ** 2.4, values / 12.92)


def _light_to_srgb(light: Array) -> Array:
    return np.where(light > 0.0031308, 1.055 * np.maximum(light, 0) ** (1 / 2.4) - 0.055, 12.92 * light)
