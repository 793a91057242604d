"""Find pixels that stand out more sharply than the blur allows: hot and dead pixels, cosmic rays, salt and pepper.

Nothing in a blurred scene is sharper than the image of a point, which is the PSF. So a pixel is an outlier if

    contrast  >  sharpness * height  +  an allowance for noise.

The terms are these:

    surroundings   the image after a 3x3 median filter has been applied twice
    contrast       how far a pixel stands out. It is taken against the most extreme of the eight neighbours, to find
                   single pixels, and against the surroundings, to find small clusters.
    deviation      the second of those contrasts, |pixel - surroundings|
    height         |pixel - base|, where the base is the level two pixels away
    sharpness      the PSF's greatest contrast, divided by its peak

Images and PSFs have the axes (channel, depth, row, column). Constants with no stated source are heuristics.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from restore_cli.kernels import Array
from restore_cli.model.noise import SIGMAS_PER_MEDIAN, quantile
from restore_cli.stages.inspect import neighbours

_OUTLIER_SIGMAS = 6  # of the noise, by which an outlier must exceed what the blur allows
_LOCAL_NOISE_FACTOR = 1.5  # raises the local noise estimate, which comes from few pixels and is often too low
_SHARPNESS_FACTOR = 1.25  # a star may be sharper than the PSF says
_MAX_SHARPNESS = 0.9  # under a sharper PSF, a point of the scene looks like an outlier
_MEDIAN_REACH = 2  # pixels: the reach of two 3x3 medians that are applied in turn

# The noise of the whole image.
_NOISE_STRIDE = 3  # pixels between the samples, down and across
_NOISE_QUANTILE = 0.4  # of the samples' magnitudes
_SIGMAS_AT_QUANTILE = 0.52  # 40% of a normal distribution lies within 0.52 sigmas of its mean

# Dense outliers lie side by side, and so hide each other from the usual tests.
_DENSE_SHARE = 0.004  # of the pixels, above which outliers are dense
_DENSE_SHARPNESS = 0.5  # replaces the PSF's sharpness: a pixel that stands out by half its height is an outlier
_DENSE_ROUNDS = 3


class Outliers(NamedTuple):
    """The outliers of an image, and the image without them."""

    where: NDArray[np.bool_]
    cleaned: Array  # each outlier is replaced by the median of its surroundings


class _Sharpness(NamedTuple):
    """The greatest contrasts that a blurred point may have, as shares of its peak."""

    over_neighbours: float  # above the brightest of the eight neighbours
    over_surroundings: float  # above the median of the surroundings


def can_tell_outliers(psf: Array) -> bool:
    """Tell whether the PSF is wide enough that an outlier can be told from a point of the scene."""
    return _sharpness(psf).over_neighbours < _MAX_SHARPNESS


def find_outliers(image: Array, psf: Array, least_noise: float = 0.0) -> Outliers:
    """Find the pixels that are too sharp for an image that this PSF has blurred. The image must be finite.

    `least_noise` is the standard deviation that a model of the noise predicts. It is needed where most pixels count no
    photon: the measured noise is then far too low, and each single photon would pass for a hot pixel.
    """
    if min(image.shape[-2:]) < 3:  # smaller than the filters
        return Outliers(np.zeros(image.shape, bool), image)
    sharpness = _sharpness(psf)
    surroundings = _surroundings(image)
    height, global_allowance = _height_and_allowance(image, surroundings, least_noise)
    deviation = np.abs(image - surroundings)
    local_deviation = neighbours.smoothed(neighbours.smoothed(neighbours.median(deviation)), step=2)
    # The allowance for noise is the larger of the whole image's and the local one.
    allowance = np.maximum(
        global_allowance, _OUTLIER_SIGMAS * _LOCAL_NOISE_FACTOR * SIGMAS_PER_MEDIAN * local_deviation
    )

    # Single pixels. Only half of the allowance is used, since noise has already raised the most extreme neighbour.
    brightest = neighbours.greatest(image, with_centre=False)
    darkest = neighbours.least(image, with_centre=False)
    beyond_neighbours = np.maximum(image - brightest, darkest - image)
    is_outlier = beyond_neighbours > min(sharpness.over_neighbours, _MAX_SHARPNESS) * height + allowance / 2

    # Small clusters.
    if sharpness.over_surroundings < _MAX_SHARPNESS:
        # The filters mirror the image at its edge, where a slope then looks like a ridge. So the edge is not tested.
        inside = np.s_[..., 1:-1, 1:-1]
        is_outlier[inside] |= (deviation > sharpness.over_surroundings * height + allowance)[inside]

    if is_outlier.mean() <= _DENSE_SHARE:
        is_outlier &= deviation > global_allowance  # the test for single pixels is lax enough for noise to pass
    else:
        # Outliers are dense, so one simpler test replaces both of those above.
        # Each round measures the surroundings without the outliers of the round before.
        for _ in range(_DENSE_ROUNDS):
            is_outlier = np.abs(image - surroundings) > _DENSE_SHARPNESS * height + global_allowance / 2
            surroundings = _surroundings(np.where(is_outlier, surroundings, image))
            height, global_allowance = _height_and_allowance(image, surroundings, least_noise)
    return Outliers(is_outlier, np.where(is_outlier, surroundings, image))


def _sharpness(psf: Array) -> _Sharpness:
    """Measure the PSF's two contrasts in the same way as an image's, and add a margin of safety."""
    padding = (_MEDIAN_REACH, _MEDIAN_REACH)
    point = np.pad(psf / psf.max(), [(0, 0), (0, 0), padding, padding])
    over_neighbours = float(np.max(point - neighbours.greatest(point, with_centre=False)))
    over_surroundings = float(np.max(point - _surroundings(point)))
    return _Sharpness(_SHARPNESS_FACTOR * over_neighbours, _SHARPNESS_FACTOR * over_surroundings)


def _surroundings(image: Array) -> Array:
    """Return the level around each pixel: a 3x3 median, taken twice so that small clusters vanish too."""
    return neighbours.median(neighbours.median(image))


def _height_and_allowance(image: Array, surroundings: Array, least_noise: float) -> tuple[Array, float]:
    """Return each pixel's distance from its base, and the deviation that the whole image's noise may cause.

    A bright pixel's base is the minimum of the surroundings two pixels away. A dark pixel's base is their maximum.
    """
    excess = image - surroundings
    sample = np.abs(excess[..., ::_NOISE_STRIDE, ::_NOISE_STRIDE])
    sigma = 0.0
    if sample.any():  # a pixel that is its own median says nothing of the noise
        sigma = quantile(sample[sample > 0], _NOISE_QUANTILE) / _SIGMAS_AT_QUANTILE
    base = np.where(excess > 0, neighbours.least(surroundings, step=2), neighbours.greatest(surroundings, step=2))
    return np.abs(image - base), _OUTLIER_SIGMAS * max(sigma, least_noise)
