"""Resample a PSF onto pixels of another size, conserving its flux.

Along each axis, the cumulative flux is interpolated at the new pixels' edges, and its differences are the new values.
The interpolant is a monotone cubic (PCHIP), so no flux is lost and a non-negative PSF stays non-negative.
"""

import math

import numpy as np

from restore_cli.errors import UsageError
from restore_cli.kernels import Array
from restore_cli.model.psf.shapes import require_size

_ROUNDING = 1e-9  # pixels; a tolerance, so that a rounding error does not add an empty pixel at each end


def resampled(kernel: Array, scale: tuple[float, ...]) -> Array:
    """Return a kernel with `scale` times as many pixels along each axis, and its origin still at size // 2.

    `scale` has one factor for all the axes, or one for each.
    """
    if len(scale) not in (1, kernel.ndim):
        raise UsageError(f"--psf-scale takes one factor, or one for each of this PSF's {kernel.ndim} axes.")
    factors = scale * kernel.ndim if len(scale) == 1 else scale
    reaches = [_new_reach(side, factor) for side, factor in zip(kernel.shape, factors, strict=True)]
    require_size([2 * reach + 1 for reach in reaches])
    for axis, (factor, reach) in enumerate(zip(factors, reaches, strict=True)):
        kernel = _resampled_along(kernel, axis, factor, reach)
    return kernel


def _new_reach(side: int, factor: float) -> int:
    """Count the new pixels that are needed on each side of the origin to cover `side` old ones."""
    outer_edge = (side // 2 + 0.5) * factor  # in new pixels from the origin
    return math.ceil(outer_edge - 0.5 - _ROUNDING)


def _resampled_along(kernel: Array, axis: int, factor: float, reach: int) -> Array:
    """Resample one axis to 2 * reach + 1 pixels, each 1 / factor as wide as an old one."""
    from scipy.interpolate import PchipInterpolator

    # Both sets of edges are in old pixels from the origin.
    side = kernel.shape[axis]
    old_edges = np.arange(side + 1) - 0.5 - side // 2
    new_edges = (np.arange(-reach, reach + 2) - 0.5) / factor
    cumulative_flux = np.insert(np.cumsum(kernel, axis), 0, values=0, axis=axis)  # it is 0 at the first edge
    interpolant = PchipInterpolator(old_edges, cumulative_flux, axis)
    flux: Array = np.diff(interpolant(np.clip(new_edges, old_edges[0], old_edges[-1])), axis=axis)
    return flux
