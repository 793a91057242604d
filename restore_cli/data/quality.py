"""Measure how near an image is to a sharp reference, by PSNR and SSIM.

With the image x and the reference y both in units of the peak value,

    PSNR  =  -10 log10(mean of (x - y)^2)

    SSIM  =  mean of  (2 mx my + K1^2) (2 cxy + K2^2) / ((mx^2 + my^2 + K1^2) (vx + vy + K2^2))

where m, v and c are the local means, variances and covariance under a Gaussian window. SSIM and its constants are from
Wang, Bovik, Sheikh and Simoncelli, "Image Quality Assessment: From Error Visibility to Structural Similarity" (2004),
doi:10.1109/TIP.2003.819861.

Arrays have the axes (channel, depth, row, column). Pixels that are not finite in either image are left out. Both means
are gathered strip by strip, so the images may be larger than memory.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from restore_cli.data.stack import slabs
from restore_cli.data.views import Box
from restore_cli.data.volume import Volume
from restore_cli.kernels import Array
from restore_cli.model.blur import as_image
from restore_cli.model.convolution import Convolution

# From Wang and others.
_WINDOW_RADIUS = 5  # pixels, for a window of 11 x 11
_WINDOW_SIGMA = 1.5  # pixels
_K1 = 0.01  # a fraction of the peak; stabilises SSIM's first factor where the means are near zero
_K2 = 0.03  # a fraction of the peak; stabilises the second factor where the variances are near zero

# A window is complete if its missing pixels have less than this total weight. The value lies above the convolution's
# rounding error, and below the weight of any one pixel, which is least (1e-6) at the window's corners.
_NEGLIGIBLE_WEIGHT = 1e-9


@dataclass(frozen=True)
class Reference:
    """A sharp image against which others of the same shape are scored."""

    planes: Volume
    peak: float  # the value that counts as white

    def within(self, box: Box) -> "Reference":
        """Return the reference for a box of the image."""
        return Reference(self.planes.within(box), self.peak)

    def psnr(self, planes: Volume, margin: int = 0) -> float:
        """Return the PSNR of an image in decibels, without `margin` pixels along each edge."""
        pairs = self._strip_pairs(planes, margin, overlap=0)
        errors = (squared_error(image, reference, self.peak) for image, reference in pairs)
        return decibels(sum(errors, Mean()))

    def ssim(self, planes: Volume, margin: int = 0) -> float:
        """Return the SSIM of an image, without `margin` pixels along each edge, or NaN if the image is too small."""
        pairs = self._strip_pairs(planes, margin, overlap=2 * _WINDOW_RADIUS)
        similarities = (similarity(image, reference, self.peak) for image, reference in pairs)
        return sum(similarities, Mean()).value

    def _strip_pairs(self, planes: Volume, margin: int, overlap: int) -> Iterator[tuple[Array, Array]]:
        """Yield each strip of the image together with the same strip of the reference."""
        for strip in slabs(planes.shape, margin, overlap):
            yield planes[strip], self.planes[strip]


@dataclass(frozen=True)
class Mean:
    """A running mean, kept as a total and a count. `a + b` is the mean over the values of both."""

    total: float = 0.0
    count: int = 0

    @classmethod
    def of(cls, values: Array) -> "Mean":
        """Return the mean of the finite values."""
        finite = np.isfinite(values)
        return cls(float(values.sum(where=finite)), int(np.count_nonzero(finite)))

    def __add__(self, other: "Mean") -> "Mean":
        return Mean(self.total + other.total, self.count + other.count)

    @property
    def value(self) -> float:
        """The mean as a number, which is NaN if there were no values."""
        return self.total / self.count if self.count else math.nan


def squared_error(image: Array, reference: Array, peak: float) -> Mean:
    """Return the mean squared difference between two images, whose values are taken in units of `peak`."""
    with np.errstate(all="ignore"):
        return Mean.of(np.square((image - reference) / peak))


def decibels(error: Mean) -> float:
    """Turn a mean squared error into a PSNR: infinite for equal images, and NaN if no pixel could be compared."""
    return -10 * math.log10(error.value) if error.value else math.inf


def similarity(image: Array, reference: Array, peak: float) -> Mean:
    """Return the mean SSIM of the windows that lie wholly inside a slice and hold only finite pixels."""
    # How many positions the window can take along the rows and along the columns.
    window_counts = tuple(side - 2 * _WINDOW_RADIUS for side in image.shape[-2:])
    if min(window_counts) < 1:
        return Mean()
    taps = np.exp(-0.5 * (np.arange(-_WINDOW_RADIUS, _WINDOW_RADIUS + 1) / _WINDOW_SIGMA) ** 2)
    window = as_image(np.outer(taps, taps) / taps.sum() ** 2)
    local_mean = Convolution(window, (*image.shape[:2], *window_counts)).apply

    known = np.isfinite(image) & np.isfinite(reference)
    x = np.where(known, image, 0).astype(np.float64) / peak
    y = np.where(known, reference, 0).astype(np.float64) / peak
    mean_x = local_mean(x)
    mean_y = local_mean(y)
    product = mean_x * mean_y
    squares = mean_x**2 + mean_y**2
    covariance = local_mean(x * y) - product
    variances = local_mean(x * x + y * y) - squares  # vx + vy
    ssim = (2 * product + _K1**2) * (2 * covariance + _K2**2) / ((squares + _K1**2) * (variances + _K2**2))
    if known.all():
        return Mean.of(ssim)
    is_complete = local_mean((~known).astype(np.float64)) < _NEGLIGIBLE_WEIGHT
    return Mean.of(ssim[is_complete])
