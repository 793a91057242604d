"""Correlation on a grid that wraps round, by the Fourier kernels."""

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
    whole_blocks,
)


@functools.cache
def fast_length(least: int) -> int:
    """The first length from there on that has no prime factor above 5."""
    exponents = range(least.bit_length() + 1)
    odd: list[int] = [3**a * 5**b for a in exponents for b in exponents]
    return min(part << (-(-least // part) - 1).bit_length() for part in odd)


class Spectrum:
    """Room for the transform of a volume of up to `shape`, along all axes but the last."""

    def __init__(self, shape: tuple[int, ...], dtype: DTypeLike, *, by_slice: bool = False) -> None:
        depth, rows, cols = self.shape = shape
        self._depth = 1 if by_slice else depth
        width = whole_blocks(cols)
        if width % 128 == 0:  # rows a large power of two apart would compete for the same places in the cache
            width += COLUMN_BLOCK // 2
        self.values = kernels.zeros((2, depth, rows // 2 + 1, width), dtype)
        self._deep, self._down, self.across = (_roots(length, np.dtype(dtype)) for length in shape)

    def analyse(self, volume: Array) -> None:
        fourier_down(self.values, volume, self._down)
        if self._depth > 1:
            fourier_deep(self.values, self._deep, len(volume), volume.shape[-1], False)

    def synthesise(self, out: Array, weights: Array | None = None) -> None:
        if self._depth > 1:
            fourier_deep(self.values, self._deep, len(out), out.shape[-1], True)
        fourier_up(out, self.values, weights, self._down, 1 / (self._depth * math.prod(self.shape[1:])))


class Circulant:
    """out[i] = sum of taps[t] source[i + t + lag] on a grid of `shape`. Smaller arrays are padded or cropped.

    `by_slice`, each slice of the taps serves that slice of the source alone.
    """

    def __init__(
        self, taps: Array, lags: Sequence[int], shape: tuple[int, ...], dtype: DTypeLike, *, by_slice: bool = False
    ) -> None:
        self.shape, self._spectrum = shape, Spectrum(shape, dtype, by_slice=by_slice)
        taps, lags = (taps[::-1], (1 - len(taps), *lags[1:])) if by_slice else (taps, lags)
        spectrum, lines = self._spectrum, shape[0] * (shape[1] // 2 + 1)
        self._transfer = kernels.zeros((-(-lines // LINE_BLOCK), shape[2], 2, LINE_BLOCK), dtype)
        spectrum.analyse(_wrapped(taps, lags, shape, dtype))
        fourier_across(self._transfer, spectrum.values, spectrum.across)

    def __call__(self, out: Array, source: Array, weights: Array | None = None, *, transposed: bool = False) -> None:
        spectrum = self._spectrum
        spectrum.analyse(source)
        fourier_filter(spectrum.values, self._transfer, spectrum.across, source.shape[-1], out.shape[-1], transposed)
        spectrum.synthesise(out, weights)

    def frequencies(self) -> list[Array]:
        """In radians a pixel, along each axis."""
        depth, rows, cols = self.shape
        return [2 * np.pi * at for at in (np.fft.fftfreq(depth), np.fft.rfftfreq(rows), np.fft.fftfreq(cols))]

    def power(self) -> Array:
        """The eigenvalues of C'C, blocked."""
        real, imaginary = self._transfer[:, :, :1], self._transfer[:, :, 1:]
        power: Array = real * real + imaginary * imaginary
        return power

    def filtered(self, image: Array, gains: Array, out: Array | None = None, weights: Array | None = None) -> Array:
        """Each channel times the matrix whose eigenvalues are `gains`, blocked; then times the weights."""
        out, spectrum = np.empty_like(image) if out is None else out, self._spectrum
        for channel, volume in enumerate(image):
            spectrum.analyse(volume)
            fourier_filter(spectrum.values, gains, spectrum.across, volume.shape[-1], volume.shape[-1], False)
            spectrum.synthesise(out[channel], None if weights is None else weights[channel])
        return out

    def solve(self, blurred: Array, on_data: Array, on_x: Array, gains: Array, spare: Spectrum) -> None:
        """on_x = M (C' on_data + on_x) for the matrix M whose eigenvalues are `gains`, and blurred = C on_x."""
        own = self._spectrum
        own.analyse(on_data)
        spare.analyse(on_x)
        fourier_solve(own.values, spare.values, self._transfer, gains, own.across, on_data.shape[-1])
        own.synthesise(blurred)
        spare.synthesise(on_x)


class Envelope(Circulant):
    """Its taps are an autocorrelation, so their transfer function is already a power."""

    def power(self) -> Array:
        return np.abs(self._transfer[:, :, :1])


@functools.lru_cache(maxsize=32)
def _roots(length: int, dtype: np.dtype[np.generic]) -> Array:
    angles = -2 * np.pi * np.arange(length) / length
    return np.array([np.cos(angles), np.sin(angles)], dtype)


def _wrapped(taps: Array, lags: Sequence[int], shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """The response to a point at the origin."""
    response = kernels.zeros(shape, dtype)
    for pieces in itertools.product(*map(_pieces, taps.shape, lags, shape)):
        response[tuple(place for place, _ in pieces)] += np.flip(taps)[tuple(part for _, part in pieces)]
    return response


def _pieces(count: int, lag: int, length: int) -> Iterator[tuple[slice, slice]]:
    """Along one axis, the stretches of the grid and of the reversed taps that fall on them."""
    done = 0
    while done < count:
        start = (done + 1 - count - lag) % length
        size = min(count - done, length - start)
        yield slice(start, start + size), slice(done, done + size)
        done += size
