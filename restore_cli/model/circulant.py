"""Circulant matrices: correlations on a periodic grid, computed with the FFT of `kernels.fourier`.

A volume has the axes (depth, row, column). It is transformed in three passes:

    down      along the row axis, keeping only half of the frequencies since the volume is real; "up" is the inverse
    deep      along the depth axis
    across    along the column axis

One compiled loop does the third pass, multiplies by the transfer function, and undoes the third pass. A `Spectrum`
therefore holds the result of only the first two passes.

The "taps" are the coefficients of a correlation, and `gains` are the real eigenvalues of a filter. A transfer function
or `gains` is stored in the "blocked" layout of `kernels.fourier.to_blocked_layout`. That layout interleaves the values
of several rows, so that one vector instruction reads them all.
"""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import DTypeLike

from restore_cli import kernels
from restore_cli.kernels import Array
from restore_cli.kernels.fourier import (
    COLUMN_BLOCK,
    LINE_BLOCK,
    fourier_across,
    fourier_deep,
    fourier_down,
    fourier_filter,
    fourier_solve,
    fourier_up,
    round_up_to_blocks,
)

# Rows whose length is a multiple of this many values would compete for the same sets of the processor's cache.
_CACHE_ALIASING_WIDTH = 128


@functools.cache
def fast_length(least: int) -> int:
    """Return the smallest length >= `least` that has no prime factor above 5. The FFT needs such a length."""
    exponents = range(least.bit_length() + 1)
    candidates: list[int] = []
    for threes, fives in itertools.product(exponents, exponents):
        odd_part = 3**threes * 5**fives
        doublings = ((least - 1) // odd_part).bit_length()  # the least n with odd_part * 2^n >= least
        candidates.append(odd_part << doublings)
    return min(candidates)


class Spectrum:
    """A buffer for a volume that is transformed along the row and depth axes, but not yet along the column axis.

    `shape` is the periodic grid's shape; a smaller volume is padded with zeros. With `by_slice`, the slices are
    separate planes and the depth is not transformed.
    """

    def __init__(self, shape: tuple[int, ...], dtype: DTypeLike, *, by_slice: bool = False) -> None:
        self.shape = shape
        depth, rows, cols = shape
        self._transformed_depth = 1 if by_slice else depth
        width = round_up_to_blocks(cols)  # rounded up to a multiple of COLUMN_BLOCK
        if width % _CACHE_ALIASING_WIDTH == 0:
            width += COLUMN_BLOCK // 2  # unused padding, which staggers the rows in the cache
        self.values = kernels.zeros((2, depth, rows // 2 + 1, width), dtype)  # the real and the imaginary parts
        self._depth_roots = _roots_of_unity(depth, np.dtype(dtype))
        self._row_roots = _roots_of_unity(rows, np.dtype(dtype))
        self.column_roots = _roots_of_unity(cols, np.dtype(dtype))

    def analyse(self, volume: Array) -> None:
        """Transform a volume into the buffer."""
        fourier_down(self.values, volume, self._row_roots)
        if self._transformed_depth > 1:
            inverse = False  # the compiled kernels take no keywords
            fourier_deep(self.values, self._depth_roots, len(volume), volume.shape[-1], inverse)

    def synthesise(self, out: Array, weights: Array | None = None) -> None:
        """Set `out` to weights * the buffer's inverse transform, cropped to the shape of `out`."""
        if self._transformed_depth > 1:
            inverse = True
            fourier_deep(self.values, self._depth_roots, len(out), out.shape[-1], inverse)
        normalisation = 1 / (self._transformed_depth * math.prod(self.shape[1:]))
        fourier_up(out, self.values, weights, self._row_roots, normalisation)


class Circulant:
    """The matrix C of a correlation on a periodic grid: (C source)[i] = sum over t of taps[t] source[i + t + lag].

    `lags` and the grid's `shape` each have a number for the depth, the rows and the columns. A source that is smaller
    than the grid is padded with zeros, and a result is cropped. With `by_slice`, slice z of the source is correlated
    in 2-D with slice z of the taps.
    """

    def __init__(
        self, taps: Array, lags: Sequence[int], shape: tuple[int, ...], dtype: DTypeLike, *, by_slice: bool = False
    ) -> None:
        self.shape = shape
        self._spectrum = Spectrum(shape, dtype, by_slice=by_slice)
        if by_slice:
            # `_impulse_response` flips and shifts the taps. Cancel both along the depth, so that slice z stays at z.
            taps = taps[::-1]
            lags = (1 - len(taps), *lags[1:])
        depth, rows, cols = shape
        lines = depth * (rows // 2 + 1)  # the spectrum's rows, in all the slices
        # The blocked layout has the axes (block of lines, column, real or imaginary part, line in the block).
        self._transfer = kernels.zeros((math.ceil(lines / LINE_BLOCK), cols, 2, LINE_BLOCK), dtype)
        self._spectrum.analyse(_impulse_response(taps, lags, shape, dtype))
        fourier_across(self._transfer, self._spectrum.values, self._spectrum.column_roots)

    def __call__(self, out: Array, source: Array, weights: Array | None = None, *, transposed: bool = False) -> None:
        """Put weights * C source in `out`, or the same with the transpose of C."""
        spectrum = self._spectrum
        spectrum.analyse(source)
        width_in, width_out = source.shape[-1], out.shape[-1]
        fourier_filter(spectrum.values, self._transfer, spectrum.column_roots, width_in, width_out, transposed)
        spectrum.synthesise(out, weights)

    def frequencies(self) -> list[Array]:
        """Return the transform's frequencies along the depth, the rows and the columns, in radians per pixel."""
        depth, rows, cols = self.shape
        cycles_per_pixel = (np.fft.fftfreq(depth), np.fft.rfftfreq(rows), np.fft.fftfreq(cols))
        return [2 * np.pi * along_axis for along_axis in cycles_per_pixel]

    def power(self) -> Array:
        """Return the eigenvalues of C'C, where C' is the transpose of C, in the blocked layout."""
        real = self._transfer[:, :, :1]
        imaginary = self._transfer[:, :, 1:]
        power: Array = real * real + imaginary * imaginary
        return power

    def filtered(self, image: Array, gains: Array, out: Array | None = None, weights: Array | None = None) -> Array:
        """Return weights * M image for each channel, where M is the circulant matrix with the eigenvalues `gains`."""
        if out is None:
            out = np.empty_like(image)
        spectrum = self._spectrum
        width = image.shape[-1]
        conjugate = False  # the gains are real, so there is nothing to conjugate
        for channel, volume in enumerate(image):
            spectrum.analyse(volume)
            fourier_filter(spectrum.values, gains, spectrum.column_roots, width, width, conjugate)
            spectrum.synthesise(out[channel], None if weights is None else weights[channel])
        return out

    def solve(self, blurred: Array, on_data: Array, on_x: Array, gains: Array, spare: Spectrum) -> None:
        """Solve A x = C' on_data + on_x for a circulant matrix A. Overwrite `on_x` with x, and put C x in `blurred`.

        `gains` holds the reciprocals of the eigenvalues of A. `on_data` has the shape of a cropped result of C, and
        `on_x` has the grid's shape. `spare` is a second buffer for this grid.

        The solve takes four transforms, whereas applying C', A^-1 and C separately would take six.
        """
        spectrum = self._spectrum
        spectrum.analyse(on_data)
        spare.analyse(on_x)
        fourier_solve(spectrum.values, spare.values, self._transfer, gains, spectrum.column_roots, on_data.shape[-1])
        spectrum.synthesise(blurred)
        spare.synthesise(on_x)


class Envelope(Circulant):
    """A stand-in for a blur of which only the power spectrum is known.

    Its taps are not a PSF but an autocorrelation: the inverse Fourier transform of that power spectrum.
    """

    def power(self) -> Array:
        """Return the transfer function itself, which is real and already a power."""
        return np.abs(self._transfer[:, :, :1])


@functools.lru_cache(maxsize=32)
def _roots_of_unity(length: int, dtype: np.dtype[np.generic]) -> Array:
    """Return the real and the imaginary parts of exp(-2 pi i k / length), as two rows."""
    angles = -2 * np.pi * np.arange(length) / length
    return np.array([np.cos(angles), np.sin(angles)], dtype)


def _impulse_response(taps: Array, lags: Sequence[int], shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Return the correlation of a unit impulse at the origin: the reversed taps, wrapped round the grid."""
    response = kernels.zeros(shape, dtype)
    reversed_taps = np.flip(taps)
    ranges_by_axis = [
        _wrapped_ranges(count, lag, length) for count, lag, length in zip(taps.shape, lags, shape, strict=True)
    ]
    for ranges in itertools.product(*ranges_by_axis):
        in_grid, in_taps = zip(*ranges, strict=True)
        response[in_grid] += reversed_taps[in_taps]
    return response


def _wrapped_ranges(count: int, lag: int, length: int) -> Iterator[tuple[slice, slice]]:
    """Lay `count` reversed taps on a periodic axis of this length, and split them wherever they wrap round.

    Yield each part as two slices: its range on the axis, and its range among the reversed taps. The reversed tap j
    lies at (j + 1 - count - lag) mod length.
    """
    done = 0
    while done < count:
        start = (done + 1 - count - lag) % length
        size = min(count - done, length - start)
        yield slice(start, start + size), slice(done, done + size)
        done += size
