"""The data that a solver sees: the pixels of one volume or tile, and what is known about their noise and background.

Values are normalised so that the file's full scale is 1. A pixel that is "left out" is not compared with the model,
for example because it is masked or clipped.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from restore_cli.kernels import Array
from restore_cli.model.differences import Scales
from restore_cli.model.psf.field import PsfField
from restore_cli.model.scaling import binned

# `contrast_of` samples about this many slices, and about this many rows and columns of each. Both are heuristics.
_SAMPLED_SLICES = 8
_SAMPLED_LINES = 64
_LEAST_CONTRAST = 1e-12  # for a flat image, since step sizes are divided by the contrast


@dataclass(frozen=True)
class Observation:
    """One image or volume, or a tile of it. Each array has the axes (channel, depth, row, column)."""

    values: Array  # not finite where a pixel is left out of the fit
    inverse_variance: Array | None = None  # the typical noise variance / each pixel's noise variance
    background: Array | float | None = None
    dark: float = 0.0  # the value at which the noise would vanish: its variance is in proportion to values - dark
    clipped: Array | None = None  # the value of each pixel that is left out because it is clipped, and NaN elsewhere
    scales: Scales = (1.0, 1.0, 1.0)  # a voxel's lateral size, divided by its size along each axis
    field: PsfField | None = None  # the grid of PSFs, in this tile's coordinates, if the PSF varies over the image
    psf_error: float = 0.0  # the PSF's relative error, as --psf-error gives it
    confidence: Array | None = None  # noise variance / (noise variance + variance from the PSF's error)
    outliers: NDArray[np.bool_] | None = None  # true where a pixel is left out because it is hot or dead
    starlight: Array | None = None  # the stars that were fitted separately, as blurred; `background` includes them
    points: Array | None = None  # the same stars, as they are to be drawn in the restored image

    @property
    def excess(self) -> Array:
        """The values with the background subtracted."""
        return self.values if self.background is None else self.values - self.background

    @property
    def weights(self) -> Array | None:
        """Each pixel's weight in a least-squares fit: inverse_variance * confidence. None stands for ones."""
        if self.confidence is None:
            return self.inverse_variance
        if self.inverse_variance is None:
            return self.confidence
        return self.inverse_variance * self.confidence

    def whitened(self, residual: Array) -> Array:
        """Scale a residual so that every pixel has the noise of a typical one."""
        return residual if self.weights is None else residual * np.sqrt(self.weights)


def inpainted(values: Array) -> Array:
    """Replace each pixel that is not finite by a mean of the finite pixels near it.

    The image is binned by 2, 4, 8 and so on, and the pixel takes the value of the first bin around it that holds a
    finite pixel. The input is never changed. If every pixel is finite, the input itself is returned and not a copy.
    """
    is_known = np.isfinite(values)
    if is_known.all():
        return values
    return _fill(np.where(is_known, values, 0), is_known)


def _fill(values: Array, is_known: NDArray[np.bool_]) -> Array:
    """Fill the unknown pixels in place from a binned copy, which is filled by recursion. They must be 0 on entry."""
    axes = [axis for axis in (1, 2, 3) if values.shape[axis] > 1]
    if not axes or is_known.all():
        return values
    means = binned(values, axes)
    known_fractions = binned(is_known.astype(np.float32), axes)
    np.divide(means, known_fractions, out=means, where=known_fractions > 0)
    coarse = _fill(means, known_fractions > 0)
    channel, z, y, x = np.unravel_index(np.flatnonzero(~is_known), is_known.shape)
    values[channel, z, y, x] = coarse[channel, z // 2, y // 2, x // 2]
    return values


def contrast_of(image: Array) -> float:
    """Return an image's "contrast": the mean absolute difference between neighbouring pixels.

    One mean is taken along a sample of the rows and another along a sample of the columns, and the greater is
    returned. Solvers scale their steps by the contrast.
    """
    *_, rows, cols = image.shape
    slices = image.reshape(-1, rows, cols)
    slices = slices[:: max(1, len(slices) // _SAMPLED_SLICES)]
    some_rows = slices[:, :: max(1, rows // _SAMPLED_LINES)]
    some_columns = slices[:, :, :: max(1, cols // _SAMPLED_LINES)].swapaxes(1, 2)
    means = [float(np.abs(np.diff(lines)).mean()) for lines in (some_rows, some_columns) if lines.shape[-1] > 1]
    return max([*means, _LEAST_CONTRAST])
