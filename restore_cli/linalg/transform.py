"""The cosine or Fourier transform in which K'K and G'G are diagonal or nearly so, for the blur K and the differences G.

The cosine transform is exact for a mirrored boundary and a PSF that is symmetric along each axis. Under a periodic
boundary, the Fourier transform is exact for K'K. In every other case the eigenvalues are approximate, which is enough
for a preconditioner.
"""

import itertools
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike

from restore_cli import kernels
from restore_cli.kernels import Array
from restore_cli.kernels.vectors import dot
from restore_cli.linalg.krylov import Operator
from restore_cli.model.blur import Blur, has_only
from restore_cli.model.circulant import fast_length
from restore_cli.model.differences import Differences, opponent_basis, transform_channels


class Transform:
    """The eigenvalues of K'K and G'G in the transform that suits a blur's boundary, and operators built from them.

    `gram` has the eigenvalues of K'K, and `roughness` those of G'G. Their first axis is the channel (luminance, then
    chroma), and the other three are the frequencies along the depth, rows and columns. The first axis of `gram` has
    length 1, and is broadcast.
    """

    def __init__(self, blur: Blur, differences: Differences, dtype: DTypeLike) -> None:
        channels, *sides = blur.grid
        self._blur = blur
        self._dtype = dtype
        self._is_periodic = has_only(blur, "periodic")

        # Where the transform cannot be exact anyway, it works on a slightly larger grid whose sides suit the FFT.
        may_be_exact = self._is_periodic or has_only(blur, "reflect")
        self._shape = sides if may_be_exact else [fast_length(side) for side in sides]

        frequency_range = 2 * np.pi if self._is_periodic else np.pi  # radians per pixel
        self._frequencies = [frequency_range * np.arange(side) / side for side in self._shape]
        if self._is_periodic:  # the transform of a real image keeps only half of the last axis
            self._frequencies[2] = self._frequencies[2][: sides[2] // 2 + 1]

        # A channel's strength is the factor on its differences: 1 for luminance, and --chroma for chroma.
        roughness = np.multiply.outer(differences.strengths(channels) ** 2, differences.roughness(self._frequencies))
        self.roughness: Array = roughness.astype(dtype)

    @cached_property
    def gram(self) -> Array:
        """The eigenvalues of K'K, averaged over the channels.

        A cosine is the sum of two waves that run in opposite directions, so its eigenvalue is the mean of the PSF's
        power spectrum at those two frequencies. Reversing all three axes leaves the power unchanged, so only the signs
        along the first two axes are varied.
        """
        depth_frequencies, row_frequencies, column_frequencies = self._frequencies
        # One direction is enough for the Fourier transform, and along an axis where the PSF is one pixel long.
        signs_by_axis = [(1,) if self._is_periodic or side == 1 else (1, -1) for side in self._blur.psf_shape[:2]]
        powers = []
        for depth_sign, row_sign in itertools.product(*signs_by_axis):
            frequencies = [depth_sign * depth_frequencies, row_sign * row_frequencies, column_frequencies]
            powers.append(self._blur.power(frequencies).mean(axis=0))
        return np.asarray(sum(powers) / len(powers), self._dtype)[None]

    def operator(self, eigenvalues: Array) -> Operator:
        """Return the operator that has these eigenvalues, which are laid out like `roughness`."""
        from scipy import fft

        forward, inverse = (fft.rfftn, fft.irfftn) if self._is_periodic else (fft.dctn, fft.idctn)
        is_volume = self._shape[0] > 1
        axes = [1, 2, 3] if is_volume else [2, 3]
        shape = self._shape if is_volume else self._shape[1:]
        basis = opponent_basis(self._blur.grid[0])

        def multiply(out: Array, vector: Array) -> float:
            # `basis` converts the channels to luminance and chroma, and `basis.T` converts them back.
            spectrum = forward(transform_channels(basis, vector), s=shape, axes=axes, workers=kernels.thread_count())
            spectrum *= eigenvalues
            product = inverse(spectrum, s=shape, axes=axes, overwrite_x=True, workers=kernels.thread_count())
            without_padding = tuple(slice(side) for side in out.shape)
            out[...] = transform_channels(basis.T, product)[without_padding]
            return dot(out, vector)

        return multiply
