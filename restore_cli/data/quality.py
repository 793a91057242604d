"""How near a picture is to a reference: PSNR and SSIM. Pixels that are not finite in either are left out."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from restore_cli.data.stack import slabs
from restore_cli.data.volume import Volume
from restore_cli.kernels import Array
from restore_cli.model.blur import as_image
from restore_cli.model.convolution import Convolution

# Wang, Bovik, Sheikh and Simoncelli (2004): an 11x11 Gaussian window of sigma 1.5, K1 = 0.01, K2 = 0.03.
_SSIM_REACH = 5
_SSIM_SIGMA, _K1, _K2 = 1.5, 0.01, 0.03


@dataclass(frozen=True)
class Reference:
    """The sharp planes, and the value that counts as white."""

    planes: Volume
    peak: float

    def psnr(self, planes: Volume, margin: int = 0) -> float:
        pieces = self._pieces(planes, margin, 0)
        return decibels(sum((squared_error(*pair, self.peak) for pair in pieces), Mean()))

    def ssim(self, planes: Volume, margin: int = 0) -> float:
        """NaN if the planes are smaller than the window."""
        pieces = self._pieces(planes, margin, 2 * _SSIM_REACH)
        return sum((similarity(*pair, self.peak) for pair in pieces), Mean()).value

    def _pieces(self, planes: Volume, margin: int, overlap: int) -> Iterator[tuple[Array, Array]]:
        for window in slabs(planes.shape, margin, overlap):
            yield planes[window], self.planes[window]


@dataclass(frozen=True)
class Mean:
    """A mean that can be gathered piece by piece."""

    total: float = 0.0
    count: int = 0

    @classmethod
    def of(cls, values: Array) -> "Mean":
        finite = np.isfinite(values)
        return cls(float(values.sum(where=finite)), int(np.count_nonzero(finite)))

    def __add__(self, other: "Mean") -> "Mean":
        return Mean(self.total + other.total, self.count + other.count)

    @property
    def value(self) -> float:
        return self.total / self.count if self.count else math.nan


def squared_error(image: Array, reference: Array, peak: float) -> Mean:
    """In units of `peak`."""
    with np.errstate(all="ignore"):
        return Mean.of(np.square((image - reference) / peak))


def decibels(error: Mean) -> float:
    """The PSNR: infinite for equal pictures, and NaN if no pixel could be compared."""
    return -10 * math.log10(error.value) if error.value else math.inf


def similarity(image: Array, reference: Array, peak: float) -> Mean:
    """SSIM over the windows that lie wholly inside the plane and hold only finite pixels."""
    inside = tuple(side - 2 * _SSIM_REACH for side in image.shape[-2:])
    if min(inside) < 1:
        return Mean()
    line = np.exp(-0.5 * (np.arange(-_SSIM_REACH, _SSIM_REACH + 1) / _SSIM_SIGMA) ** 2)
    local_mean = Convolution(as_image(np.outer(line, line) / line.sum() ** 2), (*image.shape[:2], *inside)).apply
    known = np.isfinite(image) & np.isfinite(reference)
    x, y = (np.where(known, plane, 0).astype(np.float64) / peak for plane in (image, reference))
    mean_x, mean_y = local_mean(x), local_mean(y)
    product, squares = mean_x * mean_y, mean_x**2 + mean_y**2
    covariance, variances = local_mean(x * y) - product, local_mean(x * x + y * y) - squares
    index = (2 * product + _K1**2) * (2 * covariance + _K2**2) / ((squares + _K1**2) * (variances + _K2**2))
    return Mean.of(index if known.all() else index[local_mean((~known).astype(np.float64)) < 1e-9])
