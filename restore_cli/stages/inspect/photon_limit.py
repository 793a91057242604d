"""Tells whether an image's noise is photon noise, which suggests a scientific image even if the file has no metadata.

Photon noise has a variance in proportion to the intensity. The fine texture of a photograph may have that too, but
texture comes in patches and edges, whereas photon noise is nearly Gaussian at every bright pixel.

Crops have the axes (channel, depth, row, column), and a pixel that is left out is NaN.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from restore_cli.kernels import Array
from restore_cli.stages.inspect.correlation import without_repeats
from restore_cli.stages.inspect.noise import Noise, means_and_squares, noise_line

# The greatest variance of photon noise at the image's black, as a fraction of that at its white. Thirteen real
# specimens have at most 0.18.
_MOST_VARIANCE_AT_BLACK = 0.25
# The brightest fraction of the pixels, in which the noise is tested for being Gaussian.
_BRIGHT_SHARE = 0.25
# The least mean(|z|)^2 / mean(z^2) in those pixels, where z = high-pass detail / its expected sigma. A normal
# distribution has 2 / pi = 0.64. Ten densely labelled specimens have 0.61 to 0.66. Of 21 photographs whose detail grows
# with the intensity, 19 are below the limit.
_LEAST_GAUSSIAN_RATIO = 0.58


class PhotonNoise(NamedTuple):
    """What is known of noise whose variance is in proportion to the intensity."""

    photons: float  # the number of photons that a pixel at the image's white has counted
    is_gaussian: bool  # the detail in the bright parts is Gaussian, as noise is and texture is not


def photon_noise(crops: Sequence[Array], noise: Noise, black: float, white: float) -> PhotonNoise | None:
    """Describe the photon noise of an image with values from `black` to `white`, or return None if it has none."""
    span = white - black
    if not 0 < span < math.inf:
        return None
    samples, _ = without_repeats([(crop - black) / span for crop in crops])  # undoes any duplication of pixels
    line = noise_line(samples, noise)  # the noise's variance is line.variance + line.slope * (value - line.mean)
    variance_at_black = line.variance - line.slope * line.mean
    variance_at_white = variance_at_black + line.slope
    if not (line.is_sure and variance_at_black < _MOST_VARIANCE_AT_BLACK * variance_at_white):
        return None

    # Each pixel's local mean and its squared high-pass detail, sorted from dark to bright.
    means, squares = means_and_squares(samples, passes=1)
    bright = slice(int((1 - _BRIGHT_SHARE) * len(means)), None)
    variances = np.maximum(variance_at_black + line.slope * means[bright], line.variance)
    z_squared = squares[bright] / variances
    is_gaussian = np.sqrt(z_squared).mean() ** 2 > _LEAST_GAUSSIAN_RATIO * z_squared.mean()
    photons = variance_at_white / line.slope**2  # one photon is worth `slope`, so n photons have the variance n slope^2
    return PhotonNoise(photons, bool(is_gaussian))
