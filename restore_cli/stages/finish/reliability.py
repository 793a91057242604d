"""Where the solve could not fit the data, the refinement must not try harder: it would only ring."""

import numpy as np

from restore_cli.kernels import Array
from restore_cli.model.noise import robust_sigma
from restore_cli.stages.inspect import neighbours

_OUTLYING = 4  # sigmas
_SHRINKAGE = 1.4  # of the residual that an absolute fit leaves, which is exactly zero at some pixels


def reliability(residual: Array, noise: float, *, has_outliers: bool) -> tuple[Array, float]:
    """A weight from 0 to 1 for each pixel, from the solve's whitened residual; and the noise of those that count."""
    known = np.isfinite(residual)
    if has_outliers and known.any():
        if level := _SHRINKAGE * robust_sigma(residual[np.abs(residual) < _OUTLYING * noise]):
            noise = min(noise, level)
        known &= np.abs(residual) < _OUTLYING * noise
    misfit = (np.where(known, residual / noise, 0).astype(np.float32) ** 2).mean(axis=0, keepdims=True)
    for step in (1, 2, 4):
        misfit = neighbours.smoothed(misfit, step)
    return known / np.maximum(misfit, 1), noise
