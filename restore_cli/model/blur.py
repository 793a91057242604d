"""The interface of the blur K: the linear map from the sharp image x to the data that it would give.

A solver reaches the PSF only through this interface. `Convolution` implements it for one PSF, and `VaryingConvolution`
for a PSF that varies over the frame. K' is the transpose of K. The "frame" is the region that the data cover.

Under a free boundary the data also depend on pixels outside the frame, so x is larger than the data. Along one axis:

    x       | margin |<------ frame ------>| margin |      its shape is `grid`
    data             |<------------------->|               its shape is `shape`
"""

from collections.abc import Sequence
from typing import Protocol

from numpy.typing import DTypeLike

from restore_cli.kernels import Array
from restore_cli.model.boundary import Sides
from restore_cli.model.circulant import Circulant
from restore_cli.settings import Boundary


class Blur(Protocol):
    """The blur K. `apply` and `adjoint` are exact. The rest serves preconditioners, and may be approximate."""

    shape: tuple[int, ...]  # the channels, depth, rows and columns of the data
    grid: tuple[int, ...]  # the channels, depth, rows and columns of x
    margins: tuple[tuple[int, int], ...]  # the pixels that x has before and after the frame, along those four axes
    frame: tuple[slice, ...]  # the part of x that lies under the data
    sides: Sides  # the boundary condition at each side
    psf_shape: tuple[int, ...]  # the PSF's depth, rows and columns
    energy: float  # the PSF's sum of squares, which is the diagonal of K'K well inside the frame
    is_circulant: bool  # whether K is exactly the matrix of `circulant()`, with some rows and columns left out
    has_circulant_bound: bool  # whether K'K is at most the circulant matrix with the eigenvalues `circulant().power()`

    def apply(self, x: Array, out: Array | None = None, weights: Array | None = None) -> Array:
        """Return weights * Kx, in `out` if that is given. The result and the weights have the data's shape."""

    def adjoint(self, y: Array, out: Array | None = None, weights: Array | None = None) -> Array:
        """Return weights * K'y, in `out` if that is given. The result and the weights have the shape of x."""

    def gram_band(self, out: Array, weights: Array, down: int, across: int) -> None:
        """Put one band of K' diag(weights) K in `out`, which has the shape of x.

        The band holds the entry that links each pixel to the one `down` rows below and `across` columns to the right.
        """

    def norm_factor(self) -> float:
        """Return a factor, at least 1, such that the norm of K'K is at most factor * the greatest `power`.

        The factor exceeds 1 if some pixels of x send more than their own flux to the data, as at a reflecting side.
        """

    def power(self, frequencies: Sequence[Array]) -> Array:
        """Return the squared magnitude of the transfer function, on a grid of frequencies.

        `frequencies` has an array for the depth, the rows and the columns, in radians per pixel. The result has the
        axes (channel, depth frequency, row frequency, column frequency).
        """

    def coarse_spectrum(self) -> tuple[list[Array], Array]:
        """Return just enough frequencies to resolve the transfer function, and the `power` at them."""

    def circulant(self, dtype: DTypeLike) -> Circulant:
        """Return the blur, or an approximation of it, on a periodic grid that is at least as large as x."""

    def binned(self, axes: Sequence[int]) -> "Blur":
        """Return the blur between images whose pixels are averaged in pairs along these axes (1 is the depth)."""

    def squared(self) -> "Blur":
        """Return the blur whose PSF is the square of this one's, pixel by pixel. It propagates variances."""

    def toeplitz_gram(self) -> "Blur":
        """Return the Toeplitz matrix that equals K'K away from the edges: a blur by the PSF's autocorrelation."""


def has_only(blur: Blur, boundary: Boundary) -> bool:
    """Tell whether every side of the blur has this boundary condition, such as "zero" or "periodic"."""
    return all(side == boundary for ends in blur.sides for side in ends)


def as_image(array: Array) -> Array:
    """Give a plane or a volume all four axes (channel, depth, row, column), by adding axes of length 1 in front."""
    missing_axes = (1,) * (4 - array.ndim)
    return array.reshape(missing_axes + array.shape)
