"""Pixels that stand out more sharply than the blur allows: hot and dead pixels, cosmic rays, salt and pepper."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from restore_cli.kernels import Array
from restore_cli.model.noise import SIGMAS_PER_MEDIAN
from restore_cli.stages.inspect import neighbours

_SIGMAS = 6  # of the noise, by which an outlier must exceed what the blur allows
_ON_LOCAL_NOISE = 1.5  # measured on a few pixels, it is uncertain and too low
_MARGIN = 1.25  # on the PSF's sharpness: a star may be sharper than the PSF says
_SHARPEST = 0.9
# From this share on, outliers lie side by side. Whatever then stands out by half its height is taken for one.
_DENSE, _DENSE_SHARPNESS, _DENSE_ROUNDS = 0.004, 0.5, 3


class Outliers(NamedTuple):
    where: NDArray[np.bool_]
    cleaned: Array  # the image with the median of their surroundings in their place


def can_tell_outliers(psf: Array) -> bool:
    """Under hardly any blur, a point of the scene looks like one."""
    return _sharpness(psf)[0] < _SHARPEST


def find_outliers(image: Array, psf: Array) -> Outliers:
    """`image` is finite."""
    if min(image.shape[-2:]) < 3:
        return Outliers(np.zeros(image.shape, bool), image)
    alone, together = _sharpness(psf)
    around = _surroundings(image)
    height, even = _height(image, around)
    departure = np.abs(image - around)
    local = neighbours.smoothed(neighbours.smoothed(neighbours.median(departure)), 2)
    allowance = np.maximum(even, _SIGMAS * _ON_LOCAL_NOISE * SIGMAS_PER_MEDIAN * local)
    brightest, darkest = (pick(image, with_centre=False) for pick in (neighbours.greatest, neighbours.least))
    beyond = np.maximum(image - brightest, darkest - image)
    where = beyond > min(alone, _SHARPEST) * height + allowance / 2
    if together < _SHARPEST:
        inside = np.s_[..., 1:-1, 1:-1]  # mirrored, a slope at the edge would look like a crease
        where[inside] |= (departure > together * height + allowance)[inside]
    if where.mean() <= _DENSE:
        where &= departure > even  # a peak of the noise may top its neighbours by half of that
        return Outliers(where, np.where(where, around, image))
    for _ in range(_DENSE_ROUNDS):
        where = np.abs(image - around) > _DENSE_SHARPNESS * height + even / 2
        around = _surroundings(np.where(where, around, image))
        height, even = _height(image, around)
    return Outliers(where, np.where(where, around, image))


def _sharpness(psf: Array) -> tuple[float, float]:
    """The share of a point's peak by which it may stand above its brightest neighbour, and above its surroundings."""
    padded = np.pad(psf / psf.max(), [(0, 0), (0, 0), (2, 2), (2, 2)])
    others = neighbours.greatest(padded, with_centre=False), _surroundings(padded)
    alone, together = (np.max(padded - other) for other in others)
    return _MARGIN * float(alone), _MARGIN * float(together)


def _surroundings(image: Array) -> Array:
    return neighbours.median(neighbours.median(image))


def _height(image: Array, around: Array) -> tuple[Array, float]:
    """How far each pixel is from the level that it would rise or sink from, and what noise may add."""
    excess = image - around
    sample = np.abs(excess[..., ::3, ::3])
    noise = float(np.quantile(sample[sample > 0], 0.4)) / 0.52 if sample.any() else 0.0
    base = np.where(excess > 0, neighbours.least(around, 2), neighbours.greatest(around, 2))
    return np.abs(image - base), _SIGMAS * noise
