"""The pseudo-inverse of G'G for first differences, which the cosine transform makes diagonal on a grid of any size.

The transform is Makhoul's, from NumPy's FFT: a small solve would wait longer for SciPy's import than for all its steps.
"""

import numpy as np

from restore_cli.kernels import Array
from restore_cli.model.differences import Differences, mixed, opponent_basis


class InverseLaplacian:
    def __init__(self, differences: Differences, grid: tuple[int, ...]) -> None:
        channels, *sides = grid
        self._axes, self._basis = [_Cosines(side) for side in sides], opponent_basis(channels)
        roughness = differences.roughness([axis.frequencies for axis in self._axes])
        roughness = np.multiply.outer(differences.strengths(channels) ** 2, roughness)
        self._gains = 1 / np.where(roughness > 0, roughness, np.inf)

    def __call__(self, image: Array) -> Array:
        values = mixed(self._basis, image)
        for axis in self._axes:
            values = axis.analyse(np.moveaxis(values, 1, -1))
        values = values * self._gains
        for axis in reversed(self._axes):
            values = np.moveaxis(axis.synthesise(values), -1, 1)
        return mixed(self._basis.T, np.ascontiguousarray(values), in_place=True)


class _Cosines:
    """Along the last axis. Cosines k and n - k are the two parts of one Fourier coefficient, so they lie in pairs."""

    def __init__(self, length: int) -> None:
        self._length, pixels, low = length, np.arange(length), np.pi * np.arange(length // 2 + 1) / length
        self._order, self._turn = np.concatenate([pixels[::2], pixels[1::2][::-1]]), np.exp(-0.5j * low)
        self.frequencies = np.ravel([low, np.pi - low], "F") if length > 1 else low

    def analyse(self, lines: Array) -> Array:
        if self._length == 1:
            return lines
        return np.multiply(np.fft.rfft(lines[..., self._order]), self._turn, order="C").view(np.float64)

    def synthesise(self, lines: Array) -> Array:
        if self._length == 1:
            return lines
        turned = np.ascontiguousarray(lines).view(np.complex128) * self._turn.conj()
        return np.fft.irfft(turned, self._length)[..., np.argsort(self._order)]
