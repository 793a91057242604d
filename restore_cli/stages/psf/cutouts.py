"""Cuts stars or beads out of an image, and stacks the cut-outs robustly.

A cut-out has an odd side along each axis, and NaN where a pixel is unknown. A stack has the cut-outs on its first axis.
"""

import numpy as np
from numpy.typing import NDArray

from restore_cli.kernels import Array

# A value is left out of a stack's mean if it is more than this many sigmas from the median. A heuristic.
_CLIPPING_SIGMAS = 4


def cut_out(image: Array, pixel: NDArray[np.intp], reach: NDArray[np.intp] | int) -> Array:
    """Return a copy of the image within `reach` pixels of `pixel` along each axis, with NaN beyond the frame."""
    start = pixel - reach
    stop = pixel + reach + 1
    inner_start = np.maximum(start, 0)
    inner_stop = np.minimum(stop, image.shape)
    padding = np.transpose([inner_start - start, stop - inner_stop])
    return np.pad(image[*map(slice, inner_start, inner_stop)].astype(float), padding, constant_values=np.nan)


def median_of(stack: Array) -> Array:
    """Return the median of a stack's known values at each pixel, or zero where none is known."""
    median: Array = np.nanmedian(np.where(np.isnan(stack).all(axis=0), 0, stack), axis=0)
    return median


def clipped_mean(
    stack: Array, median: Array, sigmas: Array, weights: Array, least_weight: float
) -> tuple[Array, Array]:
    """Return a stack's weighted, sigma-clipped mean at each pixel, and the sum of the weights that were used.

    `sigmas` says how far each value may be expected to lie from the `median`. Values that lie much further, such as a
    neighbour's or a cosmic ray's, are left out, as are unknown ones. Where no value is left, the mean is zero. The sum
    of the weights is never below `least_weight`. `sigmas` and `weights` broadcast against the stack.
    """
    kept_weights = weights * (np.abs(stack - median) <= _CLIPPING_SIGMAS * sigmas)
    total = np.maximum(kept_weights.sum(axis=0), least_weight)
    return np.sum(kept_weights * np.nan_to_num(stack), axis=0) / total, total


def focal_rim(cutout: Array) -> Array:
    """Return the outermost pixels of a 3-D cut-out's middle slice, where even a widefield PSF is dark."""
    focal = cutout[len(cutout) // 2]
    return np.concatenate([focal[[0, -1]].ravel(), focal[1:-1, [0, -1]].ravel()])
