"""What was measured, with what is known about how."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from restore_cli.kernels import Array
from restore_cli.model.differences import Scales
from restore_cli.model.psf.field import PsfField
from restore_cli.model.scaling import binned


@dataclass(frozen=True)
class Observation:
    """One volume, or a tile of one, in the options' units."""

    values: Array  # not finite where a pixel is left out of the fit
    inverse_variance: Array | None = None  # the typical variance of the noise over each pixel's
    background: Array | float | None = None
    dark: float = 0.0  # photon noise has a variance in proportion to the values above this
    clipped: Array | None = None  # for a pixel left out because it is clipped, its value; NaN elsewhere
    scales: Scales = (1.0, 1.0, 1.0)  # the size of a voxel across, over its size along each axis
    field: PsfField | None = None  # if the PSF varies, as it lies over these pixels
    psf_error: float = 0.0
    confidence: Array | None = None  # the noise's share of the variance, where the PSF's error adds to it
    outliers: NDArray[np.bool_] | None = None  # where pixels are left out as hot or dead
    starlight: Array | None = None  # of fitted stars, which the background includes
    points: Array | None = None  # the same stars as the result shows them

    @property
    def excess(self) -> Array:
        """The values above the background."""
        return self.values if self.background is None else self.values - self.background

    @property
    def weights(self) -> Array | None:
        """The typical variance of the noise, over that of each pixel's noise and error."""
        if self.inverse_variance is None or self.confidence is None:
            return self.inverse_variance if self.confidence is None else self.confidence
        return self.inverse_variance * self.confidence

    def whitened(self, residual: Array) -> Array:
        """With the noise of a typical pixel everywhere."""
        return residual if self.weights is None else residual * np.sqrt(self.weights)


def filled(values: Array) -> Array:
    """Each pixel that is not finite becomes the mean of the finite ones in the smallest block around it with any."""
    known = np.isfinite(values)
    if known.all():
        return values
    return _fill(np.where(known, values, 0), known)


def _fill(values: Array, known: NDArray[np.bool_]) -> Array:
    """In place. `values` are 0 where they are not `known`."""
    axes = [axis for axis in (1, 2, 3) if values.shape[axis] > 1]
    if axes and not known.all():
        sums, shares = binned(values, axes), binned(known.astype(np.float32), axes)
        coarse = _fill(np.divide(sums, shares, out=sums, where=shares > 0), shares > 0)
        channel, *place = np.unravel_index(np.flatnonzero(~known), known.shape)
        values[channel, *place] = coarse[channel, *(at // 2 for at in place)]
    return values


def contrast_of(image: Array) -> float:
    """The mean difference between neighbours, on a sample of lines: the natural scale of a step in x."""
    *_, rows, cols = image.shape
    slices = image.reshape(-1, rows, cols)
    slices = slices[:: max(1, len(slices) // 8)]
    sample = slices[:, :: max(1, rows // 64)], slices[:, :, :: max(1, cols // 64)].swapaxes(1, 2)
    means = [float(np.abs(np.diff(lines)).mean()) for lines in sample if lines.shape[-1] > 1]
    return max([*means, 1e-12])
