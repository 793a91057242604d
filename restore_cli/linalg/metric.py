"""Solves with a matrix that one Fourier transform inverts: one near K'K plus a filter, on a grid that wraps round."""

from collections.abc import Sequence

from numpy.typing import DTypeLike

from restore_cli.kernels import Array
from restore_cli.model.blur import Blur
from restore_cli.model.circulant import Spectrum
from restore_cli.model.differences import mixed, opponent_basis


class CirculantMetric:
    """Its grid is `shape`, of which the blur's is the part `own`. Colours are in the opponent `basis`."""

    def __init__(self, blur: Blur, dtype: DTypeLike) -> None:
        self._blur, self.circulant, (channels, *sides) = blur, blur.circulant(dtype), blur.grid
        self.shape, self.own = (channels, *self.circulant.shape), (slice(None), *map(slice, sides))
        self.beyond = [(0, length - side) for length, side in zip(self.shape, blur.grid, strict=True)]
        self.power, self.basis = self.circulant.power(), opponent_basis(channels)
        self._spare = Spectrum(self.circulant.shape, dtype)

    def solve(self, blurred: Array, on_data: Array, on_x: Array, gains: Sequence[Array]) -> None:
        """on_x = M (K' on_data + on_x), and blurred = K on_x, where M has the eigenvalues `gains` for each channel.

        `blurred` and `on_data` keep the data's own colours.
        """
        blur, basis = self._blur, self.basis
        if blur.is_circulant:
            for arrays in zip(blurred, mixed(basis, on_data), on_x, gains, strict=True):
                self.circulant.solve(*arrays, self._spare)
            mixed(basis.T, blurred, in_place=True)
            return
        on_x[self.own] += mixed(basis, blur.adjoint(on_data), in_place=True)
        for channel, own_gains in zip(on_x[:, None], gains, strict=True):
            self.circulant.filtered(channel, own_gains, channel)
        blur.apply(mixed(basis.T, on_x[self.own]), blurred)
