"""Filters over 3x3 pixels: the median, the maximum, the minimum, a smoothing and a high-pass filter.

They work on the last two axes, so each slice and channel is filtered by itself, and they return a new array of the same
shape. Beyond its edges a slice is mirrored about its last pixel. With a `step` above 1 the nine pixels lie that far
apart, as in the "a trous" wavelet transform, so that steps of 1, 2, 4 and so on make a wide filter cheaply.
"""

import numpy as np

from restore_cli.kernels import Array
from restore_cli.kernels.ranks import greatest_around, mean_around, median_of_nine

# The taps (1, -2, 1) have the norm sqrt(6). Applied down and across, they multiply white noise by 6.
_HIGH_PASS_NORM = 6


def median(image: Array) -> Array:
    """Return the median of the 3x3 pixels around each pixel."""
    filtered = np.empty(image.shape, image.dtype)
    median_of_nine(filtered, _contiguous(image))
    return filtered


def greatest(image: Array, step: int = 1, *, sign: int = 1, with_centre: bool = True) -> Array:
    """Return the maximum of the 3x3 pixels, `step` apart, around each pixel. A `sign` of -1 gives the minimum."""
    filtered = np.empty(image.shape, image.dtype)
    greatest_around(filtered, _contiguous(image), step, sign, with_centre)
    return filtered


def least(image: Array, step: int = 1, *, with_centre: bool = True) -> Array:
    """Return the minimum of the 3x3 pixels, `step` apart, around each pixel."""
    return greatest(image, step, sign=-1, with_centre=with_centre)


def smoothed(image: Array, step: int = 1, centre: float = 2.0) -> Array:
    """Return the weighted mean of 3x3 pixels that lie `step` apart, with weights (1, `centre`, 1) along each axis."""
    filtered = np.empty(image.shape, np.float32 if image.dtype == np.float32 else np.float64)
    if image.size:
        mean_around(filtered, _contiguous(image.astype(filtered.dtype, copy=False)), step, centre)
    return filtered


def finest_detail(image: Array, step: int = 1) -> Array:
    """Return the image filtered by (1, -2, 1) along both axes, and scaled to keep white noise's variance.

    A blurred scene has hardly any such detail, so what remains is mostly noise. This is the mask of Immerkaer, "Fast
    Noise Variance Estimation", 1996, doi:10.1006/cviu.1996.0060.
    """
    for axis in (-2, -1):
        before, middle, after = _shifted(image, axis, step)
        image = before + after - 2 * middle
    return image / _HIGH_PASS_NORM


def _shifted(image: Array, axis: int, step: int) -> tuple[Array, Array, Array]:
    """Return, for every pixel, the one `step` before it, itself, and the one `step` after it. `axis` is -2 or -1."""
    length = image.shape[axis]
    padding = [(0, 0)] * image.ndim
    padding[axis] = (step, step)
    padded = np.pad(image, padding, "reflect")
    if axis == -1:
        return padded[..., :length], image, padded[..., 2 * step :]
    return padded[..., :length, :], image, padded[..., 2 * step :, :]


def _contiguous(image: Array) -> Array:
    """Return the image in C order and aligned, as the compiled kernels need it. It is copied only if it must be."""
    return np.require(image, requirements=("C", "A"))
