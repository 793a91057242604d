"""The noise model of a camera that counts photons.

A pixel that collects n electrons has the value offset + n / gain. Photon noise and read noise give it the variance

    (value - offset) / gain + (read_noise / gain)^2  =  (value - dark) / gain,    dark = offset - read_noise^2 / gain.

Values come in two units. "Stored" values are the numbers in the file. "Normalised" values, which the solvers and their
options use, are stored values divided by `full_scale`, such as 65535 for a 16-bit file.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self


@dataclass(frozen=True)
class CameraHints:
    """What the user or a file's header says about a camera. A field is None if it is unknown."""

    gain: float | None = None  # electrons per stored value
    read_noise: float | None = None  # electrons
    offset: float | None = None  # the stored value of a pixel that receives no photons
    saturation: float | None = None  # the stored value at which a pixel is clipped

    def in_units(self, full_scale: float) -> Self:
        """Convert the gain and the offset from stored to normalised values. The result has no saturation."""
        gain = None if self.gain is None else self.gain * full_scale
        offset = None if self.offset is None else self.offset / full_scale
        return type(self)(gain, self.read_noise, offset)


@dataclass(frozen=True)
class Camera:
    """The three numbers that give a camera's noise at any intensity."""

    gain: float  # electrons per unit of value
    read_noise: float  # electrons
    offset: float  # the value of a pixel that receives no photons

    @property
    def dark(self) -> float:
        """The dark level: the value at which the noise's variance, (value - dark) / gain, would vanish."""
        return self.offset - self.read_noise**2 / self.gain

    def stored(self, full_scale: float) -> Self:
        """Convert the camera from normalised to stored values."""
        return type(self)(self.gain / full_scale, self.read_noise, self.offset * full_scale)


class Photons(NamedTuple):
    """An image's photon noise: the camera, and the typical intensity, at which a pixel's least-squares weight is 1."""

    camera: Camera
    level: float  # the typical intensity, above the camera's dark level

    @property
    def noise(self) -> float:
        """The standard deviation of the noise of a pixel at the typical intensity."""
        return math.sqrt(self.level / self.camera.gain)
