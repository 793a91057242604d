"""Statistics of each pixel's surroundings within its slice. The edges are mirrored."""

import numpy as np

from restore_cli.kernels import Array
from restore_cli.kernels.ranks import greatest_around, median_of_nine


def _three(image: Array, axis: int, step: int = 1) -> tuple[Array, Array, Array]:
    """The pixel before, the pixel itself and the pixel after."""
    count, pads = image.shape[axis], [(0, 0)] * image.ndim
    pads[axis] = (step, step)
    padded = np.pad(image, pads, "reflect")
    if axis == -1:
        return padded[..., :count], image, padded[..., 2 * step :]
    return padded[..., :count, :], image, padded[..., 2 * step :, :]


def median(image: Array) -> Array:
    """Of 3x3 pixels."""
    median_of_nine(out := np.empty(image.shape, image.dtype), np.require(image, requirements=("C", "A")))
    return out


def greatest(image: Array, step: int = 1, *, sign: int = 1, with_centre: bool = True) -> Array:
    """Of 3x3 pixels that lie `step` apart."""
    greatest_around(
        out := np.empty(image.shape, image.dtype), np.require(image, requirements=("C", "A")), step, sign, with_centre
    )
    return out


def least(image: Array, step: int = 1, *, with_centre: bool = True) -> Array:
    return greatest(image, step, sign=-1, with_centre=with_centre)


def smoothed(image: Array, step: int = 1, centre: float = 2.0) -> Array:
    """The weighted mean of 3x3 pixels that lie `step` apart, with weights 1, `centre`, 1 along each axis."""
    for axis in (-2, -1):
        before, own, after = _three(image, axis, step)
        image = centre * own
        image += before
        image += after
        image /= centre + 2
    return image


def finest_detail(image: Array, step: int = 1) -> Array:
    """Second differences down and across, scaled to keep white noise's variance. A blurred scene has hardly any."""
    for axis in (-2, -1):
        before, own, after = _three(image, axis, step)
        image = before + after - 2 * own
    return image / 6
