"""The camera that counts photons."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self


@dataclass(frozen=True)
class CameraHints:
    """What a user or a header says of a camera, in stored values. None is unknown."""

    gain: float | None = None
    read_noise: float | None = None
    offset: float | None = None
    saturation: float | None = None

    def in_units(self, full_scale: float) -> Self:
        offset = None if self.offset is None else self.offset / full_scale
        return type(self)(self.gain and self.gain * full_scale, self.read_noise, offset)


@dataclass(frozen=True)
class Camera:
    gain: float  # electrons for a value of 1
    read_noise: float  # electrons
    offset: float  # the value of darkness

    @property
    def dark(self) -> float:
        """The noise's variance is (value - dark) / gain."""
        return self.offset - self.read_noise**2 / self.gain

    def stored(self, full_scale: float) -> Self:
        return type(self)(self.gain / full_scale, self.read_noise, self.offset * full_scale)


class Photons(NamedTuple):
    """A camera, and the light at which a pixel has a weight of 1 in the fit."""

    camera: Camera
    level: float  # above the camera's dark level

    @property
    def noise(self) -> float:
        """The standard deviation of a pixel at that level."""
        return math.sqrt(self.level / self.camera.gain)
