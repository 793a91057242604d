"""A PSF on pixels of another size. Each new pixel gets the light that falls on it."""

import math

import numpy as np

from restore_cli.errors import UsageError
from restore_cli.kernels import Array
from restore_cli.model.psf.shapes import require_size


def resampled(kernel: Array, scale: tuple[float, ...]) -> Array:
    """`scale` times as many pixels along each axis, with the origin still at index size // 2."""
    from scipy.interpolate import PchipInterpolator

    if len(scale) not in (1, kernel.ndim):
        raise UsageError(f"--psf-scale takes one factor, or one for each of this PSF's {kernel.ndim} axes.")
    factors = scale * kernel.ndim if len(scale) == 1 else scale
    reaches = [math.ceil((side // 2 + 0.5) * by - 0.5 - 1e-9) for side, by in zip(kernel.shape, factors, strict=True)]
    require_size([2 * reach + 1 for reach in reaches])
    for axis, (factor, reach) in enumerate(zip(factors, reaches, strict=True)):
        # The light so far is interpolated without overshoot, so none is lost and none turns negative.
        edges = np.arange(kernel.shape[axis] + 1) - 0.5 - kernel.shape[axis] // 2
        so_far = PchipInterpolator(edges, np.insert(np.cumsum(kernel, axis), 0, 0, axis), axis)
        kernel = np.diff(so_far(np.clip((np.arange(-reach, reach + 2) - 0.5) / factor, edges[0], edges[-1])), axis=axis)
    return kernel
