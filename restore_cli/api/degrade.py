"""Makes a test case from a sharp plane: blur, then noise."""

from dataclasses import dataclass

import numpy as np

from restore_cli.kernels import Array
from restore_cli.model.blur import Blur
from restore_cli.settings import Boundary


@dataclass(frozen=True)
class Noise:
    """Applied in the order of a camera: photons are counted, the read-out adds to them, and some pixels fail."""

    photons: float | None = None  # counted by a pixel of value 1
    gaussian: float = 0.0
    gaussian_share: float = 1.0
    impulse_share: float = 0.0

    def add_to(self, plane: Array, white: float, random: np.random.Generator) -> Array:
        if self.photons:
            plane = random.poisson(np.maximum(plane, 0) * self.photons) / self.photons
        if self.gaussian:
            struck = random.random(plane.shape) < self.gaussian_share
            plane = plane + self.gaussian * struck * random.standard_normal(plane.shape)
        if self.impulse_share:
            draw = random.random(plane.shape)
            plane = np.where(draw < self.impulse_share, white * (draw < self.impulse_share / 2), plane)
        return plane


def blurred(plane: Array, psf: Array, boundary: Boundary) -> Array:
    """The same shape as `plane`. Beyond a free boundary, which a solver takes as unknown, the edge pixels go on."""
    blur = Blur(psf, plane.shape, boundary)

    def apply(values: Array) -> Array:
        return blur.apply(np.pad(values.astype(np.float64), blur.margins, "edge"))

    known = np.isfinite(plane)
    if known.all():
        return apply(plane)
    # The light of a missing pixel is made up by its neighbours in proportion.
    return apply(np.where(known, plane, 0)) / np.maximum(1 - apply((~known).astype(np.float64)), 1e-6)
