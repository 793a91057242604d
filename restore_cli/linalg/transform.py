"""The cosine or Fourier transform in which K'K and G'G are diagonal, or nearly.

The cosine transform is exact for a mirrored boundary and a PSF that is symmetric in each axis. Under a periodic
boundary the Fourier transform is exact for K'K. Everything else is an approximation, good for preconditioning.
"""

import numpy as np
from numpy.typing import DTypeLike

from restore_cli import kernels
from restore_cli.kernels import Array
from restore_cli.linalg.krylov import Operator, dot
from restore_cli.model.blur import Blur


class Transform:
    """`gram` and `roughness` are the eigenvalues of K'K and G'G.

    Unless `exact_grid`, the cosine transform works on a slightly larger grid whose sides factorise well.
    """

    def __init__(self, blur: Blur, dtype: DTypeLike, order: int = 1, *, exact_grid: bool = False) -> None:
        from scipy import fft

        self._fft, self._grid = fft, blur.grid
        self._periodic = set(blur.sides) == {"periodic"} and not exact_grid
        keep = exact_grid or self._periodic or set(blur.sides) == {"reflect"}
        self._shape = blur.grid if keep else tuple(fft.next_fast_len(side, real=True) for side in blur.grid)
        rows, cols = self._shape
        down, across = np.pi * np.arange(rows) / rows, np.pi * np.arange(cols) / cols
        if self._periodic:
            down, across = 2 * down, 2 * across[: cols // 2 + 1]
        gram = _power(blur.psf, down, across)
        if not self._periodic:
            gram = (gram + _power(blur.psf, -down, across)) / 2
        self.gram: Array = gram.astype(dtype)
        bends = [(2 - 2 * np.cos(frequency)) ** order for frequency in (down, across)]
        self.roughness: Array = np.add.outer(*bends).astype(dtype)

    def operator(self, eigenvalues: Array) -> Operator:
        """The matrix that has these eigenvalues."""

        def multiply(out: Array, vector: Array) -> float:
            fft = self._fft
            forward, back = (fft.rfft2, fft.irfft2) if self._periodic else (fft.dctn, fft.idctn)
            spectrum = forward(vector, s=self._shape, workers=kernels.thread_count())
            spectrum *= eigenvalues
            product = back(spectrum, s=self._shape, overwrite_x=True, workers=kernels.thread_count())
            out[...] = product[: self._grid[0], : self._grid[1]]
            return dot(out, vector)

        return multiply


def _power(psf: Array, down: Array, across: Array) -> Array:
    """The squared magnitude of the PSF's Fourier series at every pair of these frequencies."""
    left, right = (np.exp(1j * np.outer(at, np.arange(n))) for at, n in zip((down, across), psf.shape, strict=True))
    series = left @ psf @ right.T
    power: Array = series.real**2 + series.imag**2
    return power
