"""Statistics of each pixel's surroundings within its slice. The edges are mirrored."""

from collections.abc import Callable

import numpy as np

from restore_cli.kernels import Array

_Pick = Callable[[Array, Array], Array]


def _three(image: Array, axis: int, step: int = 1) -> tuple[Array, Array, Array]:
    """The pixel before, the pixel itself and the pixel after."""
    count, pads = image.shape[axis], [(0, 0)] * image.ndim
    pads[axis] = (step, step)
    padded = np.pad(image, pads, "reflect")
    if axis == -1:
        return padded[..., :count], image, padded[..., 2 * step :]
    return padded[..., :count, :], image, padded[..., 2 * step :, :]


def _middle(a: Array, b: Array, c: Array) -> Array:
    return np.maximum(np.minimum(a, b), np.minimum(np.maximum(a, b), c))


def median(image: Array) -> Array:
    """Of 3x3 pixels: the middle of the columns' greatest least, middle middle and least greatest."""
    a, b, c = _three(image, -2)
    low, high = _three(np.minimum(np.minimum(a, b), c), -1), _three(np.maximum(np.maximum(a, b), c), -1)
    return _middle(_picked(np.maximum, *low), _middle(*_three(_middle(a, b, c), -1)), _picked(np.minimum, *high))


def least(image: Array, step: int = 1) -> Array:
    """Of 3x3 pixels that lie `step` apart."""
    return _picked(np.minimum, *_three(_picked(np.minimum, *_three(image, -2, step)), -1, step))


def greatest(image: Array, step: int = 1) -> Array:
    return _picked(np.maximum, *_three(_picked(np.maximum, *_three(image, -2, step)), -1, step))


def brightest_other(image: Array) -> Array:
    """The greatest of the eight neighbours."""
    left, _, right = _three(image, -1)
    beside = np.maximum(left, right)
    above, _, below = _three(np.maximum(beside, image), -2)
    return _picked(np.maximum, above, beside, below)


def smoothed(image: Array, step: int = 1, centre: float = 2.0) -> Array:
    """The weighted mean of 3x3 pixels that lie `step` apart, with weights 1, `centre`, 1 along each axis."""
    for axis in (-2, -1):
        before, own, after = _three(image, axis, step)
        image = (before + after + centre * own) / (centre + 2)
    return image


def finest_detail(image: Array) -> Array:
    """Second differences down and across, scaled to keep white noise's variance. A blurred scene has hardly any."""
    for axis in (-2, -1):
        before, own, after = _three(image, axis)
        image = before + after - 2 * own
    return image / 6


def _picked(pick: _Pick, a: Array, b: Array, c: Array) -> Array:
    return pick(pick(a, b), c)
