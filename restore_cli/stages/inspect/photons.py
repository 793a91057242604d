"""Two ways to make photon noise look uniform: weights for a fit, and a transform of the values.

A pixel's noise has the variance (value - dark) / gain, with the camera's dark level and gain. Both functions take a
typical `level` above the dark level, and leave the noise of a pixel at that level as it is.
"""

import numpy as np

from restore_cli.kernels import Array
from restore_cli.model.camera import Camera
from restore_cli.model.observation import inpainted
from restore_cli.stages.inspect import neighbours

# A weight that is estimated from a pixel's own noisy value favours the pixels that came out low. The fit then loses
# about 1 / n of the flux, where n is the number of photons that the weight is estimated from.
_ENOUGH_PHOTONS = 100  # for a loss of about 1%
_SMOOTHING_STEPS = (1, 2, 4, 8)  # pixels between the taps of each successive filter
# The filter (1, 2, 1) / 4, down and across, reduces noise as much as a mean of 1 / (3/8)^2 = 7.1 pixels. Each further
# filter, with twice the step, averages about four times as many pixels.
_PIXELS_PER_FILTER = 7.0
_MIN_VARIANCE_SHARE = 0.02  # of the typical variance; a heuristic, which limits a weight to 50
_ANSCOMBE_SHIFT = 3 / 8  # photons


def photon_weights(values: Array, camera: Camera, level: float) -> Array:
    """Return each pixel's inverse variance under photon noise, relative to that of a pixel at `level`.

    The variance is estimated from the image itself, which is smoothed at each pixel just as widely as it takes to
    gather enough photons. Missing pixels are filled in first.
    """
    smooth = np.maximum(inpainted(values) - camera.dark, 0)
    signal = smooth
    pixels_averaged = 1.0
    for step in _SMOOTHING_STEPS:
        # The next, wider filter is used in full where the previous one gathered at most `_ENOUGH_PHOTONS`, and is
        # faded out linearly up to twice that number.
        blend = np.clip(2 - smooth * (camera.gain * pixels_averaged / _ENOUGH_PHOTONS), 0, 1)
        if not blend.any():
            break
        smooth = neighbours.smoothed(smooth, step)
        pixels_averaged = _PIXELS_PER_FILTER * step**2
        signal = signal + blend * (smooth - signal)
    inverse_variance: Array = level / np.maximum(signal, _MIN_VARIANCE_SHARE * level)
    return inverse_variance


def stabilised(values: Array, camera: Camera, level: float) -> Array:
    """Apply the Anscombe transform, scaled so that the noise everywhere is what it was at `level`.

    For n photons the transform is 2 sqrt(n + 3/8), whose variance is about 1 (Anscombe, "The Transformation of Poisson,
    Binomial and Negative-Binomial Data", 1948, doi:10.1093/biomet/35.3-4.246).
    """
    transformed: Array = 2 * np.sqrt(level * (np.maximum(values - camera.dark, 0) + _ANSCOMBE_SHIFT / camera.gain))
    return transformed
