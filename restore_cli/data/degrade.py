"""Make a test case from a sharp image, by blurring it and then adding noise.

Images and PSFs have the axes (channel, depth, row, column).
"""

from dataclasses import dataclass

import numpy as np

from restore_cli.kernels import Array
from restore_cli.model.psf.field import PsfField
from restore_cli.model.varying import blur_for
from restore_cli.settings import Boundary

# A floor on the fraction of the PSF's flux that falls on known pixels. It avoids a division by zero inside a hole.
_MIN_COVERAGE = 1e-6


@dataclass(frozen=True)
class AddedNoise:
    """The noise to simulate, in a camera's order: photons are counted, the read-out adds noise, and pixels fail."""

    photons: float | None = None  # the mean count of a pixel of value 1, or None for no Poisson noise
    gaussian: float = 0.0  # the standard deviation of the Gaussian noise
    gaussian_share: float = 1.0  # the fraction of the pixels that get the Gaussian noise
    impulse_share: float = 0.0  # the fraction that turn white or black, with equal chances (salt and pepper)

    def add_to(self, image: Array, white: float, random: np.random.Generator) -> Array:
        """Return the image with this noise, and leave the original as it is. `white` is the value of salt."""
        if self.photons:
            image = random.poisson(np.maximum(image, 0) * self.photons) / self.photons
        if self.gaussian:
            is_noisy = random.random(image.shape) < self.gaussian_share
            image = image + self.gaussian * is_noisy * random.standard_normal(image.shape)
        if self.impulse_share:
            draw = random.random(image.shape)
            salt_or_pepper = white * (draw < self.impulse_share / 2)
            image = np.where(draw < self.impulse_share, salt_or_pepper, image)
        return image


def blurred(image: Array, psf: Array, boundary: Boundary, field: PsfField | None = None) -> Array:
    """Blur an image with a PSF, or with a `field` of PSFs that varies over the frame. The shape stays the same.

    A solver treats the scene beyond a free boundary as unknown. Here the edge pixels are repeated there.

    Pixels that are not finite are left out by normalised convolution. With known = 1 at the finite pixels and 0 at the
    others, the result is blur(known * image) / blur(known).
    """
    blur = blur_for(psf, field, image.shape, boundary)

    def convolved(values: Array) -> Array:
        # The blur takes a scene that is larger than the image by its `margins` on each side.
        return blur.apply(np.pad(values.astype(np.float64), blur.margins, "edge"))

    known = np.isfinite(image)
    if known.all():
        return convolved(image)
    blurred_known = convolved(np.where(known, image, 0))
    coverage = np.maximum(1 - convolved((~known).astype(np.float64)), _MIN_COVERAGE)
    return blurred_known / coverage
