"""Weigh each pixel for the refinement, by how well the solver could fit the data around it.

Where the model does not explain the data, as under a wrong PSF, a closer fit would only ring. So a pixel's weight is

    1 / max(1, local mean of (residual / noise)^2).

The "refinement" alternates between fitting the data and denoising, after the solve. The residual is the data less the
blurred solution. The constants are heuristics.
"""

import numpy as np

from restore_cli.kernels import Array
from restore_cli.model.noise import robust_sigma
from restore_cli.stages.inspect import neighbours

_OUTLIER_SIGMAS = 4  # under a least-absolute fit, a residual above this many times the noise marks an outlier
# A least-absolute fit passes exactly through some pixels, so its residual understates the noise by this factor.
_NOISE_PER_RESIDUAL = 1.4
_SMOOTHING_STEPS = (1, 2, 4)  # pixels between the taps of each filter; together they span 15 x 15 pixels


def reliability(residual: Array, noise: float, *, has_outliers: bool) -> tuple[Array, float]:
    """Return a weight from 0 to 1 for each pixel, and the standard deviation of the noise in the pixels that count.

    `residual` has the axes (channel, depth, row, column), is NaN where a pixel is left out, and has been scaled to have
    the same noise everywhere. `noise` is the measured standard deviation. `has_outliers` says that the solver
    minimised absolute residuals. The outliers then get no weight, and the returned noise may be lower than `noise`,
    since the outliers may have inflated that measurement.
    """
    is_used = np.isfinite(residual)
    if has_outliers and is_used.any():
        inlier_noise = _NOISE_PER_RESIDUAL * robust_sigma(residual[np.abs(residual) < _OUTLIER_SIGMAS * noise])
        if inlier_noise:
            noise = min(noise, inlier_noise)
        is_used &= np.abs(residual) < _OUTLIER_SIGMAS * noise

    misfit = (np.where(is_used, residual / noise, 0).astype(np.float32) ** 2).mean(axis=0, keepdims=True)
    for step in _SMOOTHING_STEPS:
        misfit = neighbours.smoothed(misfit, step)
    return is_used / np.maximum(misfit, 1), noise
