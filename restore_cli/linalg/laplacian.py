"""Solve the discrete Poisson equation G'G p = image, where G takes first differences between pixels of the grid.

The cosine transform (DCT-II) makes this G'G diagonal on a grid of any size. The transform is computed from NumPy's FFT,
because importing SciPy would take longer than the whole of a small solve.

Source: Makhoul, "A fast cosine transform in one and two dimensions", doi:10.1109/TASSP.1980.1163351.
"""

import numpy as np

from restore_cli.kernels import Array
from restore_cli.model.differences import Differences, opponent_basis, transform_channels


class InverseLaplacian:
    """The pseudo-inverse of G'G for float64 images whose shape is `grid`: (channels, depth, rows, columns)."""

    def __init__(self, differences: Differences, grid: tuple[int, ...]) -> None:
        channels, *sides = grid
        self._transforms = [_CosineTransform(side) for side in sides]
        self._basis = opponent_basis(channels)  # converts to luminance and chroma, which G'G does not couple
        # `roughness` gives the eigenvalues of G'G for one channel. A channel's strength is the factor on its G.
        eigenvalues = differences.roughness([transform.frequencies for transform in self._transforms])
        eigenvalues = np.multiply.outer(differences.strengths(channels) ** 2, eigenvalues)
        self._inverse_eigenvalues = 1 / np.where(eigenvalues > 0, eigenvalues, np.inf)  # 0 at frequency 0

    def __call__(self, image: Array) -> Array:
        """Return the solution p whose channels have zero mean. The mean of each channel of `image` is ignored."""
        values = transform_channels(self._basis, image)  # in luminance and chroma
        # Each spatial axis in turn is moved to the end and transformed. After all three, the axes are in order again.
        for transform in self._transforms:
            values = transform.forward(np.moveaxis(values, 1, -1))
        values = values * self._inverse_eigenvalues
        for transform in reversed(self._transforms):
            values = np.moveaxis(transform.inverse(values), -1, 1)
        return transform_channels(self._basis.T, np.ascontiguousarray(values), in_place=True)


class _CosineTransform:
    """The cosine transform of length n along the last axis, up to the scale, sign and order of its coefficients.

    Makhoul's method reorders the samples, takes their Fourier transform, and rotates coefficient k by -pi k / (2 n).
    The real and imaginary parts are then the cosine coefficients k and n - k, which are left in the order
    (0, n, 1, n - 1, ...). Coefficient n is always zero. `frequencies` gives the frequency of each in radians per pixel.
    """

    def __init__(self, length: int) -> None:
        self._length = length
        pixels = np.arange(length)
        self._order = np.concatenate([pixels[::2], pixels[1::2][::-1]])  # the even samples, then the odd ones reversed
        low_frequencies = np.pi * np.arange(length // 2 + 1) / length
        self._twiddles = np.exp(-0.5j * low_frequencies)
        interleaved = np.column_stack([low_frequencies, np.pi - low_frequencies]).ravel()
        self.frequencies = interleaved if length > 1 else low_frequencies

    def forward(self, lines: Array) -> Array:
        """Return the interleaved coefficients of each line."""
        if self._length == 1:
            return lines
        rotated: Array = np.multiply(np.fft.rfft(lines[..., self._order]), self._twiddles, order="C")
        return rotated.view(np.float64)  # the real and imaginary parts alternate

    def inverse(self, coefficients: Array) -> Array:
        """Return the lines that have these interleaved coefficients."""
        if self._length == 1:
            return coefficients
        spectrum = np.ascontiguousarray(coefficients).view(np.complex128) * self._twiddles.conj()
        return np.fft.irfft(spectrum, self._length)[..., np.argsort(self._order)]
