"""Small simulated specimens, for the tests of their intensities."""

import numpy as np
from scipy import ndimage

SIGMA = 1.5
PSF = f"gaussian:{SIGMA}"


def cell(side=64, seed=0):
    """Make a plane of spots on a dark ground, with an empty rim. Its mean is 1."""
    light = np.zeros((side, side))
    light[*np.random.default_rng(seed).integers(12, side - 12, (2, side // 3))] = 1
    light = ndimage.gaussian_filter(light, 1.5)
    return light / light.mean()


def counts_of(light, floor=0, seed=1):
    """Blur a plane by `PSF` and count its photons, on a camera's offset."""
    return np.uint16(floor + np.random.default_rng(seed).poisson(ndimage.gaussian_filter(light, SIGMA)))


def tissue(side=96, seed=0):
    """Make a plane that is labelled all over, with no dark ground. Its mean is 1."""
    texture = ndimage.gaussian_filter(np.random.default_rng(seed).standard_normal((side, side)), 4)
    light = np.clip(1 + 0.6 * texture / texture.std(), 0.03, None)
    return light / light.mean()
