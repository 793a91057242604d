"""Move images and PSFs between a fine grid and a coarse one, which has half as many pixels along some axes.

The coarse pixel i covers the fine pixels 2i and 2i + 1. So the centre of the fine pixel j lies at the coarse
coordinate (j - 0.5) / 2.
"""

from collections.abc import Sequence

import numpy as np

from restore_cli.kernels import Array


def binned(image: Array, axes: Sequence[int]) -> Array:
    """Return the means of pairs of pixels along these axes. On an odd length, the last pixel is paired with zero."""
    for axis in axes:
        earlier_axes = (slice(None),) * axis
        even = image[*earlier_axes, 0::2]
        odd = image[*earlier_axes, 1::2]
        image = even.copy()
        image[*earlier_axes, : odd.shape[axis]] += odd
        image /= 2
    return image


def binned_shape(shape: Sequence[int], axes: Sequence[int]) -> tuple[int, ...]:
    """Return the shape that `binned` gives an image of this shape."""
    return tuple((side + 1) // 2 if axis in axes else side for axis, side in enumerate(shape))


def binned_psf(psf: Array, axes: Sequence[int]) -> Array:
    """Return the PSF on the coarse grid: the fraction of one coarse pixel's flux that reaches each other one.

    With offsets counted from the origin, which stays at the index size // 2,

        coarse[k] = fine[2k - 1] / 2 + fine[2k] + fine[2k + 1] / 2.
    """
    for axis in axes:
        side = psf.shape[axis]
        fine_offsets = np.arange(side) - side // 2
        coarse_reach = (side // 2 + 1) // 2
        coarse_offsets = np.arange(-coarse_reach, coarse_reach + 1)
        triangle = np.maximum(1 - np.abs(fine_offsets / 2 - coarse_offsets[:, None]), 0)
        psf = np.moveaxis(np.tensordot(triangle, psf, (1, axis)), 0, axis)
    return np.ascontiguousarray(psf)


def interpolated(coarse: Array, axis: int, first: int, margins: tuple[int, int], count: int) -> Array:
    """Interpolate an image linearly onto the fine grid, along one axis.

    Each image consists of a "frame", the region that the data cover, and a margin at each end. The result has
    margins[0] + count + margins[1] pixels. In the coarse image, the frame starts at the index `first`. Beyond the
    coarse image's ends, its edge values are repeated.
    """
    fine_indices = np.arange(-margins[0], count + margins[1])
    positions = first + (fine_indices - 0.5) / 2
    below = np.floor(positions).astype(int)
    later_axes = (1,) * (coarse.ndim - 1 - axis)
    upper_weight = (positions - below).astype(coarse.dtype).reshape(-1, *later_axes)
    lower = coarse.take(below, axis, mode="clip")
    upper = coarse.take(below + 1, axis, mode="clip")
    # fine = lower + upper_weight * (upper - lower), computed in place.
    fine: Array = np.subtract(upper, lower, out=upper)
    fine *= upper_weight
    fine += lower
    return fine
