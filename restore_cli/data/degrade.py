"""Makes a test case from a sharp image: blur, then noise."""

from dataclasses import dataclass

import numpy as np

from restore_cli.kernels import Array
from restore_cli.model.psf.field import PsfField
from restore_cli.model.varying import blur_for
from restore_cli.settings import Boundary


@dataclass(frozen=True)
class AddedNoise:
    """Applied in the order of a camera: photons are counted, the read-out adds to them, and some pixels fail."""

    photons: float | None = None  # counted by a pixel of value 1
    gaussian: float = 0.0
    gaussian_share: float = 1.0
    impulse_share: float = 0.0

    def add_to(self, image: Array, white: float, random: np.random.Generator) -> Array:
        if self.photons:
            image = random.poisson(np.maximum(image, 0) * self.photons) / self.photons
        if self.gaussian:
            struck = random.random(image.shape) < self.gaussian_share
            image = image + self.gaussian * struck * random.standard_normal(image.shape)
        if self.impulse_share:
            draw = random.random(image.shape)
            image = np.where(draw < self.impulse_share, white * (draw < self.impulse_share / 2), image)
        return image


def blurred(image: Array, psf: Array, boundary: Boundary, field: PsfField | None = None) -> Array:
    """The same shape as `image`. Beyond a free boundary, which a solver takes as unknown, the edge pixels go on."""
    blur = blur_for(psf, field, image.shape, boundary)

    def apply(values: Array) -> Array:
        return blur.apply(np.pad(values.astype(np.float64), blur.margins, "edge"))

    known = np.isfinite(image)
    if known.all():
        return apply(image)
    # The light of a missing pixel is made up by its neighbours in proportion.
    return apply(np.where(known, image, 0)) / np.maximum(1 - apply((~known).astype(np.float64)), 1e-6)
