"""The blur by one PSF, whose origin is index size // 2, under any boundary on any side."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from restore_cli import kernels
from restore_cli.kernels import Array
from restore_cli.kernels.fsip import shifted
from restore_cli.model.boundary import Axis, Sides
from restore_cli.model.circulant import Circulant, fast_length
from restore_cli.model.correlation import AxisMap, Fourier, Path, Sliding, correlation
from restore_cli.model.scaling import binned_psf
from restore_cli.settings import Boundary

_FEWEST_FREQUENCIES = 32


def gaussian_smoothed(planes: Array, sigma: float, reach_sigmas: float = 4.0) -> Array:
    """Smooth each of a stack of planes as `scipy.ndimage.gaussian_filter` would, but with the compiled kernels."""
    reach = int(reach_sigmas * sigma + 0.5)
    line = np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma) ** 2)
    taps = np.outer(line, line) / line.sum() ** 2
    smooth: Array = Convolution(taps[None, None], (1, *planes.shape), "reflect", "separable").apply(planes[None])[0]
    return smooth


class Convolution:
    """A `Blur`. The PSF has one channel, or one for each of the data's."""

    def __init__(
        self, psf: Array, shape: tuple[int, ...], boundary: Boundary | Sides = "free", path: Path | None = None
    ) -> None:
        self._psf, self.shape, self._path = psf[:1] if (psf == psf[:1]).all() else psf, shape, path
        self.sides: Sides = ((boundary, boundary),) * 3 if isinstance(boundary, str) else boundary
        self._axes = [Axis(n, taps, *ends) for n, taps, ends in zip(shape[1:], psf.shape[1:], self.sides, strict=True)]
        self.margins: tuple[tuple[int, int], ...] = ((0, 0), *(axis.margins for axis in self._axes))
        self.grid = tuple(side + sum(margin) for side, margin in zip(shape, self.margins, strict=True))
        self.frame = tuple(slice(first, first + side) for side, (first, _) in zip(shape, self.margins, strict=True))
        self.reach, self.energy = psf.shape[1:], float(np.sum(psf**2)) / len(psf)
        self.is_under_circulant = self.is_circulant = len(self._psf) == 1 and all(
            axis.is_plain or (axis.before == "periodic" and fast_length(axis.count) == axis.count)
            for axis in self._axes
        )
        self._correlations: dict[tuple[object, ...], list[Sliding | Fourier]] = {}

    @property
    def path(self) -> Path:
        return self._forward(np.dtype(np.float32))[0].path

    def apply(self, x: Array, out: Array | None = None, weights: Array | None = None) -> Array:
        out = kernels.zeros(self.shape, x.dtype) if out is None else out
        for channel, correlate in enumerate(self._forward(x.dtype)):
            correlate(out[channel], np.ascontiguousarray(x[channel]), None if weights is None else weights[channel])
        return out

    def adjoint(self, y: Array, out: Array | None = None, weights: Array | None = None) -> Array:
        out = kernels.zeros(self.grid, y.dtype) if out is None else out
        for channel, forward in enumerate(self._forward(y.dtype)):
            arrays = out[channel], np.ascontiguousarray(y[channel]), None if weights is None else weights[channel]
            if isinstance(forward, Fourier):
                forward(*arrays, transposed=True)
            else:
                self._backward(y.dtype)[channel](*arrays)
        return out

    def gram_band(self, out: Array, weights: Array, down: int, across: int) -> None:
        """A correlation of the weights with the product of the PSF and its shifted self, so it costs one blur.

        It is exact for free and zero sides. Past the others the weights continue instead of the pixels folding
        back, which keeps the matrix positive semidefinite and differs only within the PSF's reach of the edge.
        """
        key = down, across, out.dtype
        correlations = self._correlations.get(key)
        if correlations is None:
            product = self._psf * shifted(self._psf, -down, -across)
            correlations = self._each_channel(product, [axis.gram() for axis in self._axes], out.dtype)
            # A transfer function is as large as the band, and there may be dozens.
            if all(isinstance(correlate, Sliding) for correlate in correlations):
                self._correlations[key] = correlations
        for channel, correlate in enumerate(correlations):
            correlate(out[channel], weights[channel])

    def power(self, frequencies: Sequence[Array]) -> Array:
        deep, down, across = (
            np.exp(1j * np.outer(at, np.arange(taps))) for at, taps in zip(frequencies, self.reach, strict=True)
        )
        series = down @ np.einsum("kz,czyx->ckyx", deep, self._psf) @ across.T
        power: Array = series.real**2 + series.imag**2
        return power

    def coarse_spectrum(self) -> tuple[list[Array], Array]:
        counts = [max(_FEWEST_FREQUENCIES, 2 * taps) for taps in self.reach]
        counts[0] = 1 if self.grid[1] == 1 else counts[0]
        frequencies = [2 * np.pi * np.fft.fftfreq(count) for count in counts]
        frequencies[2] = frequencies[2][: counts[2] // 2 + 1]
        return frequencies, np.abs(np.fft.rfftn(self._psf, counts, (1, 2, 3))) ** 2

    def folding(self) -> float:
        """Mirroring counts a pixel more than once under a lopsided PSF."""
        mirrored = [axis + 1 for axis, ends in enumerate(self.sides) if "reflect" in ends]
        if all(np.allclose(self._psf, np.flip(self._psf, axis)) for axis in mirrored):
            return 1.0
        return max(1.0, float(self.adjoint(np.ones(self.shape, np.float32)).max()))

    def circulant(self, dtype: DTypeLike) -> Circulant:
        forward = self._forward(np.dtype(dtype))[0]
        if isinstance(forward, Fourier) and len(self._psf) == 1:
            return forward.circulant
        return Fourier(np.flip(self._psf.mean(axis=0)), [axis.forward() for axis in self._axes], dtype).circulant

    def binned(self, axes: Sequence[int]) -> "Convolution":
        shape = tuple(-(-side // 2) if axis in axes else side for axis, side in enumerate(self.shape))
        return Convolution(binned_psf(self._psf, axes), shape, self.sides)

    def squared(self) -> "Convolution":
        return Convolution(self._psf**2, self.shape, self.sides)

    def toeplitz_gram(self) -> "Convolution":
        """A blur by the PSF's autocorrelation."""
        psf, spare = self._psf, [(0, 0), *((taps - 1, taps - 1) for taps in self.reach)]
        overlaps = Convolution(psf, (len(psf), *(2 * taps - 1 for taps in self.reach)))
        return Convolution(overlaps.apply(np.pad(np.flip(psf, (1, 2, 3)), spare)), self.shape, "zero")

    def _forward(self, dtype: np.dtype[np.generic]) -> list[Sliding | Fourier]:
        if (key := ("forward", dtype)) not in self._correlations:
            spans = [axis.forward() for axis in self._axes]
            self._correlations[key] = self._each_channel(np.flip(self._psf, (1, 2, 3)), spans, dtype)
        return self._correlations[key]

    def _backward(self, dtype: np.dtype[np.generic]) -> list[Sliding | Fourier]:
        if (key := ("backward", dtype)) not in self._correlations:
            self._correlations[key] = self._each_channel(self._psf, [axis.adjoint() for axis in self._axes], dtype)
        return self._correlations[key]

    def _each_channel(self, taps: Array, spans: list[AxisMap], dtype: DTypeLike) -> list[Sliding | Fourier]:
        distinct = [correlation(channel, spans, dtype, self._path) for channel in taps]
        return distinct * (self.shape[0] // len(distinct))
