"""The blur by a PSF that is the same all over the frame:

    (Kx)[i] = sum over t of psf[t] x[i - (t - origin)],    origin = size // 2 along each axis.

That is the convention of `scipy.ndimage.convolve`. Each side of the frame has its own boundary condition. K is computed
as a correlation with the flipped PSF, and K' as a correlation with the PSF itself.

x is the sharp image, and K' is the transpose of K. The "frame" is the region that the data cover. Beyond a free side, x
has a "margin" of further pixels. A "tap" is one pixel of the PSF.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from restore_cli import kernels
from restore_cli.kernels import Array
from restore_cli.kernels.fsip import values_at_offset
from restore_cli.model.boundary import Axis, Sides
from restore_cli.model.circulant import Circulant, fast_length
from restore_cli.model.correlation import AxisMap, Correlation, Fourier, Path, Sliding, correlation
from restore_cli.model.scaling import binned_psf, binned_shape
from restore_cli.settings import Boundary

_FEWEST_FREQUENCIES = 32  # along each axis of the coarse spectrum; a heuristic
_SPATIAL_AXES = (1, 2, 3)


def gaussian_smoothed(planes: Array, sigma: float, reach_sigmas: float = 4.0) -> Array:
    """Smooth each of a stack of planes as `scipy.ndimage.gaussian_filter` would, but with the compiled kernels.

    `sigma` is in pixels, and the Gaussian is cut off at `reach_sigmas` times sigma.
    """
    reach = int(reach_sigmas * sigma + 0.5)
    profile = np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma) ** 2)
    taps = np.outer(profile, profile) / profile.sum() ** 2
    # The planes are treated as the slices of a volume with one channel.
    blur = Convolution(taps[None, None], (1, *planes.shape), boundary="reflect", path="separable")
    smooth: Array = blur.apply(planes[None])[0]
    return smooth


class Convolution:
    """The blur by one PSF. The protocol `Blur`, in blur.py, describes the attributes.

    The PSF has the axes (channel, depth, row, column), with one channel or as many as the data. `shape` is the data's.
    `path` forces one algorithm, "separable", "direct" or "fft"; by default the quickest is chosen.
    """

    def __init__(
        self, psf: Array, shape: tuple[int, ...], boundary: Boundary | Sides = "free", path: Path | None = None
    ) -> None:
        are_channels_alike = (psf == psf[:1]).all()
        self._psf = psf[:1] if are_channels_alike else psf
        self._path = path
        self.shape = shape
        self.psf_shape = psf.shape[1:]
        self.energy = float(np.sum(psf**2)) / len(psf)
        self.sides: Sides = ((boundary, boundary),) * 3 if isinstance(boundary, str) else boundary
        self._axes = [
            Axis(count, taps, before, after)
            for count, taps, (before, after) in zip(shape[1:], self.psf_shape, self.sides, strict=True)
        ]
        self.margins: tuple[tuple[int, int], ...] = ((0, 0), *(axis.margins for axis in self._axes))
        self.grid = tuple(side + sum(margins) for side, margins in zip(shape, self.margins, strict=True))
        self.frame = tuple(slice(first, first + side) for side, (first, _) in zip(shape, self.margins, strict=True))
        self.is_circulant = len(self._psf) == 1 and all(_is_circulant(axis) for axis in self._axes)
        self.has_circulant_bound = self.is_circulant
        self._correlations: dict[tuple[object, ...], list[Correlation]] = {}  # a cache, by purpose and precision

    @property
    def path(self) -> Path:
        """The algorithm that convolves the first channel in single precision."""
        return self._forward(np.dtype(np.float32))[0].path

    def apply(self, x: Array, out: Array | None = None, weights: Array | None = None) -> Array:
        """Return weights * Kx, in `out` if that is given."""
        if out is None:
            out = kernels.zeros(self.shape, x.dtype)
        for channel, correlate in enumerate(self._forward(x.dtype)):
            channel_weights = None if weights is None else weights[channel]
            correlate(out[channel], np.ascontiguousarray(x[channel]), channel_weights)
        return out

    def adjoint(self, y: Array, out: Array | None = None, weights: Array | None = None) -> Array:
        """Return weights * K'y, in `out` if that is given."""
        if out is None:
            out = kernels.zeros(self.grid, y.dtype)
        for channel, forward in enumerate(self._forward(y.dtype)):
            source = np.ascontiguousarray(y[channel])
            channel_weights = None if weights is None else weights[channel]
            if isinstance(forward, Fourier):  # one transfer function serves both directions
                forward(out[channel], source, channel_weights, transposed=True)
            else:
                backward = self._backward(y.dtype)[channel]
                backward(out[channel], source, channel_weights)
        return out

    def gram_band(self, out: Array, weights: Array, down: int, across: int) -> None:
        """Put the band of K' diag(weights) K at this offset in `out`.

        A band is an image of the entries that link each pixel to the one `down` rows below and `across` columns to the
        right. To compute it, multiply the PSF pixel by pixel by a copy that is shifted by that offset, and correlate
        the weights with the product. That costs as much as one blur.

        The band is exact for free and zero sides. At a reflecting or periodic side it is approximate: the boundary
        condition is applied to the weights instead of to x. The matrix made of such bands is still positive
        semidefinite, and differs from the true matrix only within a PSF's width of the edge.
        """
        key = (down, across, out.dtype)
        correlations = self._correlations.get(key)
        if correlations is None:
            product = self._psf * values_at_offset(self._psf, -down, -across)
            correlations = self._for_each_channel(product, [axis.gram() for axis in self._axes], out.dtype)
            # Correlations by FFT are not cached: each holds arrays as large as the band, and there may be dozens.
            if all(isinstance(correlate, Sliding) for correlate in correlations):
                self._correlations[key] = correlations
        for channel, correlate in enumerate(correlations):
            correlate(out[channel], weights[channel])

    def power(self, frequencies: Sequence[Array]) -> Array:
        """Return the squared magnitude of the PSF's Fourier series at these frequencies, in radians per pixel."""
        depth_waves, row_waves, column_waves = (
            np.exp(1j * np.outer(along_axis, np.arange(taps)))
            for along_axis, taps in zip(frequencies, self.psf_shape, strict=True)
        )
        # The einsum sums over the depth z, for each channel c and depth frequency k. The two matrix products then sum
        # over the rows y and the columns x.
        series = row_waves @ np.einsum("kz,czyx->ckyx", depth_waves, self._psf) @ column_waves.T
        power: Array = series.real**2 + series.imag**2
        return power

    def coarse_spectrum(self) -> tuple[list[Array], Array]:
        """Return at least two frequencies per tap along each axis, and the `power` at them.

        The PSF is real, so only the first half of the last axis's frequencies is returned.
        """
        counts = [max(_FEWEST_FREQUENCIES, 2 * taps) for taps in self.psf_shape]
        if self.grid[1] == 1:  # x has only one slice
            counts[0] = 1
        frequencies = [2 * np.pi * np.fft.fftfreq(count) for count in counts]
        frequencies[2] = frequencies[2][: counts[2] // 2 + 1]
        return frequencies, np.abs(np.fft.rfftn(self._psf, s=counts, axes=_SPATIAL_AXES)) ** 2

    def norm_factor(self) -> float:
        """Return max(1, the greatest column sum of K). It can exceed 1 if a side reflects an asymmetric PSF."""
        mirrored_axes = [axis for axis, ends in enumerate(self.sides, start=1) if "reflect" in ends]
        if all(np.allclose(self._psf, np.flip(self._psf, axis)) for axis in mirrored_axes):
            return 1.0
        column_sums = self.adjoint(np.ones(self.shape, np.float32))
        return max(1.0, float(column_sums.max()))

    def circulant(self, dtype: DTypeLike) -> Circulant:
        """Return the blur on a periodic grid. If the channels have different PSFs, it is the blur by their mean."""
        forward = self._forward(np.dtype(dtype))[0]
        if isinstance(forward, Fourier) and len(self._psf) == 1:
            return forward.circulant
        flipped_mean_psf = np.flip(self._psf.mean(axis=0))
        return Fourier(flipped_mean_psf, [axis.forward() for axis in self._axes], dtype).circulant

    def binned(self, axes: Sequence[int]) -> "Convolution":
        """Return the blur between images whose pixels are averaged in pairs along these axes."""
        return Convolution(binned_psf(self._psf, axes), binned_shape(self.shape, axes), self.sides)

    def squared(self) -> "Convolution":
        """Return the blur by the square of the PSF."""
        return Convolution(self._psf**2, self.shape, self.sides)

    def toeplitz_gram(self) -> "Convolution":
        """Return a Toeplitz approximation to K'K: the blur by the PSF's autocorrelation, with zero sides."""
        # The autocorrelation is the flipped PSF, blurred by the PSF. The padding fills the margins of that blur.
        padding = [(taps - 1, taps - 1) for taps in self.psf_shape]
        flipped = np.pad(np.flip(self._psf, _SPATIAL_AXES), [(0, 0), *padding])
        full_shape = (len(self._psf), *(2 * taps - 1 for taps in self.psf_shape))
        autocorrelation = Convolution(self._psf, full_shape).apply(flipped)
        return Convolution(autocorrelation, self.shape, "zero")

    def _forward(self, dtype: np.dtype[np.generic]) -> list[Correlation]:
        """Return the correlation that applies K to each channel."""
        key = ("forward", dtype)
        if key not in self._correlations:
            maps = [axis.forward() for axis in self._axes]
            self._correlations[key] = self._for_each_channel(np.flip(self._psf, _SPATIAL_AXES), maps, dtype)
        return self._correlations[key]

    def _backward(self, dtype: np.dtype[np.generic]) -> list[Correlation]:
        """Return the correlation that applies K' to each channel."""
        key = ("backward", dtype)
        if key not in self._correlations:
            maps = [axis.adjoint() for axis in self._axes]
            self._correlations[key] = self._for_each_channel(self._psf, maps, dtype)
        return self._correlations[key]

    def _for_each_channel(self, taps: Array, maps: list[AxisMap], dtype: DTypeLike) -> list[Correlation]:
        """Make a correlation for each channel of the data. If `taps` has one channel, the same object is repeated."""
        distinct = [correlation(channel_taps, maps, dtype, self._path) for channel_taps in taps]
        return distinct * (self.shape[0] // len(distinct))


def _is_circulant(axis: Axis) -> bool:
    """Tell whether an FFT computes the blur along this axis with no more than zero padding and cropping."""
    is_fft_length = fast_length(axis.count) == axis.count
    return not axis.needs_extension or (axis.before == "periodic" and is_fft_length)
