"""The cosine or Fourier transform in which K'K and G'G are diagonal, or nearly.

The cosine transform is exact for a mirrored boundary and a PSF that is symmetric in each axis. Under a periodic
boundary the Fourier transform is exact for K'K. Everything else is an approximation, good for preconditioning.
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
from restore_cli.model.differences import Differences, mixed, opponent_basis


class Transform:
    """`gram` and `roughness` are the eigenvalues of K'K and G'G, with the channels in their opponent basis.

    Where it cannot be exact, the cosine transform works on a slightly larger grid whose sides factorise well.
    """

    def __init__(self, blur: Blur, differences: Differences, dtype: DTypeLike) -> None:
        self._blur, self._dtype, (channels, *sides) = blur, dtype, blur.grid
        self._periodic = has_only(blur, "periodic")
        keep = self._periodic or has_only(blur, "reflect")
        self._shape = sides if keep else [fast_length(side) for side in sides]
        self._frequencies = [(2 if self._periodic else 1) * np.pi * np.arange(side) / side for side in self._shape]
        if self._periodic:
            self._frequencies[2] = self._frequencies[2][: sides[2] // 2 + 1]
        roughness = np.multiply.outer(differences.strengths(channels) ** 2, differences.roughness(self._frequencies))
        self.roughness: Array = roughness.astype(dtype)

    @cached_property
    def gram(self) -> Array:
        """A cosine is a sum of waves that run both ways along each axis."""
        deep, down, across = self._frequencies
        ways = [(1,) if self._periodic or taps == 1 else (1, -1) for taps in self._blur.reach[:2]]
        powers = [self._blur.power([a * deep, b * down, across]).mean(axis=0) for a, b in itertools.product(*ways)]
        return np.asarray(sum(powers) / len(powers), self._dtype)[None]

    def operator(self, eigenvalues: Array) -> Operator:
        """The matrix that has these eigenvalues."""
        from scipy import fft

        forward, back = (fft.rfftn, fft.irfftn) if self._periodic else (fft.dctn, fft.idctn)
        axes = [1, 2, 3] if self._shape[0] > 1 else [2, 3]
        shape, basis = self._shape[-len(axes) :], opponent_basis(self._blur.grid[0])

        def multiply(out: Array, vector: Array) -> float:
            spectrum = forward(mixed(basis, vector), s=shape, axes=axes, workers=kernels.thread_count())
            spectrum *= eigenvalues
            product = back(spectrum, s=shape, axes=axes, overwrite_x=True, workers=kernels.thread_count())
            out[...] = mixed(basis.T, product)[tuple(map(slice, out.shape))]
            return dot(out, vector)

        return multiply
