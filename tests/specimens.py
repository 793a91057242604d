"""Small simulated fluorescence specimens, for testing that a restoration keeps their intensities."""

import numpy as np
from scipy import ndimage

SIGMA = 1.5  # of the blur, in pixels
PSF = f"gaussian:{SIGMA}"


def cell(side=64, seed=0):
    """Return a plane of spots on a dark background, with an empty border. Its mean is 1."""
    image = np.zeros((side, side))
    rows, columns = np.random.default_rng(seed).integers(12, side - 12, (2, side // 3))
    image[rows, columns] = 1
    image = ndimage.gaussian_filter(image, 1.5)
    return image / image.mean()


def counts_of(image, offset=0, seed=1):
    """Blur a plane of expected photons by `PSF`, and return Poisson counts plus the camera's `offset`."""
    return np.uint16(offset + np.random.default_rng(seed).poisson(ndimage.gaussian_filter(image, SIGMA)))


def tissue(side=96, seed=0):
    """Return a plane that fluoresces all over, with no dark background. Its mean is 1."""
    texture = ndimage.gaussian_filter(np.random.default_rng(seed).standard_normal((side, side)), 4)
    image = np.clip(1 + 0.6 * texture / texture.std(), 0.03, None)
    return image / image.mean()
