"""Apply the inverse of a circulant matrix together with the blur K and its adjoint, by Fourier transforms.

ADMM and --refine both compute d = P (K'y + v) and then Kd. Here y has the data's shape, v has the shape of the unknown
image, and K' is the transpose of K. P is the inverse of a circulant matrix, the "metric", which approximates K'K plus
the penalty's curvature. P acts on a periodic grid that is at least as large as the unknown image. If K is a circulant
matrix on that grid with some rows left out, the products with K', P and K need only four transforms in all.
"""

from collections.abc import Sequence

from numpy.typing import DTypeLike

from restore_cli.kernels import Array
from restore_cli.model.blur import Blur
from restore_cli.model.circulant import Spectrum
from restore_cli.model.differences import opponent_basis, transform_channels


class CirculantMetric:
    """The periodic grid of a blur, and the solves on it.

    Attributes:
        circulant: The blur on the periodic grid, or a circulant stand-in if the blur is not circulant.
        power: The eigenvalues of C'C for that matrix C, in the layout of `kernels.fourier.to_blocked_layout`.
        shape: The periodic grid's (channels, depth, rows, columns).
        unpadded: The slices that select the unknown image from the periodic grid.
        padding: For each axis, the pixels (before, after) that extend the unknown image to the periodic grid.
        basis: The orthonormal matrix that turns the channels into luminance and chroma, the opponent basis.
    """

    def __init__(self, blur: Blur, dtype: DTypeLike) -> None:
        channels, *sides = blur.grid
        self._blur = blur
        self.circulant = blur.circulant(dtype)
        self.power = self.circulant.power()
        self.shape = (channels, *self.circulant.shape)
        self.unpadded = (slice(None), *(slice(side) for side in sides))
        self.padding = [(0, length - side) for length, side in zip(self.shape, blur.grid, strict=True)]
        self.basis = opponent_basis(channels)
        self._spare_spectrum = Spectrum(self.circulant.shape, dtype)

    def solve(self, blurred: Array, on_data: Array, on_x: Array, gains: Sequence[Array]) -> None:
        """Compute d = P (K'y + v), where y is `on_data` and v is `on_x`. Write d into `on_x`, and Kd into `blurred`.

        `on_x` lies on the periodic grid, with its channels in the opponent basis. `gains` has the eigenvalues of P for
        each of those channels, laid out like `power`. `blurred` and `on_data` have the data's shape and channels.
        """
        blur = self._blur
        basis = self.basis
        # `basis` converts the channels to the opponent basis, and `basis.T` converts them back.
        if blur.is_circulant:  # all the channels have one PSF, so K commutes with the change of basis
            for channel_blurred, channel_on_data, channel_on_x, channel_gains in zip(
                blurred, transform_channels(basis, on_data), on_x, gains, strict=True
            ):
                self.circulant.solve(
                    channel_blurred, channel_on_data, channel_on_x, channel_gains, self._spare_spectrum
                )
            transform_channels(basis.T, blurred, in_place=True)
            return

        # Otherwise apply K', P and K one after the other.
        on_x[self.unpadded] += transform_channels(basis, blur.adjoint(on_data), in_place=True)
        for channel, channel_gains in zip(on_x[:, None], gains, strict=True):
            self.circulant.filtered(channel, channel_gains, out=channel)
        blur.apply(transform_channels(basis.T, on_x[self.unpadded]), out=blurred)
