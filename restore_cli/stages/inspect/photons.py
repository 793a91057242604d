"""The variance that photon counting gives each pixel, for the fits that take weights."""

import numpy as np

from restore_cli.kernels import Array
from restore_cli.model.camera import Camera
from restore_cli.model.observation import filled
from restore_cli.stages.inspect import neighbours

# A pixel's own noise must hardly enter its weight, or light is lost: one part in this many photons.
_ENOUGH_PHOTONS = 100
_STEPS = (1, 2, 4, 8)
_LEAST_SHARE = 0.02  # of the typical variance


def photon_weights(values: Array, camera: Camera, level: float) -> Array:
    """`level` over the light above the dark level, smoothed at each pixel as far as gathers enough photons."""
    smooth = np.maximum(filled(values) - camera.dark, 0)
    light, pixels = smooth, 1.0
    for step in _STEPS:
        doubt = np.clip(2 - smooth * (camera.gain * pixels / _ENOUGH_PHOTONS), 0, 1)
        smooth, pixels = neighbours.smoothed(smooth, step), 7.0 * step**2
        light = light + doubt * (smooth - light)
    inverse_variance: Array = level / np.maximum(light, _LEAST_SHARE * level)
    return inverse_variance


def stabilised(values: Array, camera: Camera, level: float) -> Array:
    """Anscombe's transform, scaled so that the noise everywhere is what it was at `level`."""
    even: Array = 2 * np.sqrt(level * (np.maximum(values - camera.dark, 0) + 0.375 / camera.gain))
    return even
