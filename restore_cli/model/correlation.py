"""Correlation with fixed taps, along whichever of the separable, direct and FFT paths is fastest for them."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from restore_cli import kernels
from restore_cli.kernels import Array, Indices
from restore_cli.kernels.convolve import convolve_direct, convolve_separable
from restore_cli.model.circulant import Circulant, fast_length

Path = Literal["separable", "direct", "fft"]

# A pair of transforms costs about as much per pixel as this many taps.
_FFT_TAPS = 12 if kernels.backend() == "numpy" else 80


class AxisMap(NamedTuple):
    """One axis: the maps that extend the source and fold the result (see `kernels.convolve`)."""

    source: Indices
    out: Indices
    # On a periodic axis, the offset of the first tap from the pixel; the FFT may then need no extension.
    lag: int | None = None


class Sliding:
    """Sums of shifted rows, slice by slice: for taps that lie in one slice, and are few or of low rank."""

    def __init__(
        self, taps: Array, factors: list[tuple[Array, Array]], spans: Sequence[AxisMap], dtype: DTypeLike
    ) -> None:
        _, rows, cols = spans
        self.path: Path = "separable" if factors else "direct"
        self._maps = rows.source, cols.source, rows.out, cols.out
        self._taps = [np.array(side, dtype) for side in zip(*factors, strict=True)] or [
            np.array(taps, dtype, order="C")
        ]

    def __call__(self, out: Array, source: Array, weights: Array | None = None) -> None:
        for z in range(len(out)):
            arrays = out[z], source[z], None if weights is None else weights[z]
            if self.path == "separable":
                convolve_separable(*arrays, *self._maps, self._taps[0], self._taps[1])
            else:
                convolve_direct(*arrays, *self._maps, self._taps[0])


class Fourier:
    """Zeros at the ends of a map cost nothing. Any other boundary is a copy of the source, or of the result."""

    path: Path = "fft"

    def __init__(self, taps: Array, spans: Sequence[AxisMap], dtype: DTypeLike) -> None:
        self._source_maps: list[Indices | None] = []
        self._out_maps: list[Indices | None] = []
        lags, lengths = [], []
        for span, reach in zip(spans, taps.shape, strict=True):
            (source, skipped, read), (out, dropped, written) = _trimmed(span.source), _trimmed(span.out)
            lag = dropped - skipped
            length = fast_length(max(read - min(lag, 0), written + max(reach - 1 + lag, 0)))
            if span.lag is not None and fast_length(period := int(span.out.max()) + 1) == period:
                source, out, lag, length = None, None, span.lag, period
            self._source_maps.append(source)
            self._out_maps.append(out)
            lags.append(lag)
            lengths.append(length)
        self.circulant = Circulant(taps, lags, tuple(lengths), dtype)

    def __call__(self, out: Array, source: Array, weights: Array | None = None, *, transposed: bool = False) -> None:
        extend, fold = (self._out_maps, self._source_maps) if transposed else (self._source_maps, self._out_maps)
        if any(index is not None for index in extend):
            extended = np.zeros(_mapped_shape(source, extend), source.dtype)
            for wide, narrow in _pieces(extend):
                extended[wide] = source[narrow]
            source = extended
        if all(index is None for index in fold):
            self.circulant(out, source, weights, transposed=transposed)
            return
        extended = np.empty(_mapped_shape(out, fold), out.dtype)
        self.circulant(extended, source, transposed=transposed)
        out.fill(0)
        for wide, narrow in _pieces(fold):
            out[narrow] += extended[wide]
        if weights is not None:
            out *= weights


def correlation(taps: Array, spans: Sequence[AxisMap], dtype: DTypeLike, path: Path | None = None) -> Sliding | Fourier:
    """Call it with (out, source, weights): out = weights * fold(correlate(extend(source), taps))."""
    if len(taps) > 1 or path == "fft":
        return Fourier(taps, spans, dtype)
    by_fft = _FFT_TAPS * math.prod(len(span.source) / len(span.out) for span in spans if span.lag is None)
    directly = int(np.count_nonzero(taps))
    most_rank = {"separable": min(taps.shape[1:]), "direct": 0, None: min(by_fft, directly) // sum(taps.shape[1:])}[
        path
    ]
    precision = np.finfo(np.float32 if dtype == np.float32 else np.float64).eps
    factors = _outer_products(taps[0], int(most_rank), float(precision))
    if factors or path or directly <= by_fft:
        return Sliding(taps[0], factors, spans, dtype)
    return Fourier(taps, spans, dtype)


def _outer_products(taps: Array, most: int, eps: float) -> list[tuple[Array, Array]]:
    """At most `most` (column, row) pairs whose products sum to the taps within rounding, or none at all."""
    rest = taps.astype(np.float64)
    factors: list[tuple[Array, Array]] = []
    negligible = 4 * eps * np.abs(taps).sum()
    while np.abs(rest).sum() > negligible:
        if len(factors) == most:
            return []
        i, j = np.unravel_index(np.abs(rest).argmax(), rest.shape)
        factors.append((rest[:, j] / rest[i, j], rest[i].copy()))
        rest -= np.outer(*factors[-1])
    return factors


def _trimmed(index: Indices) -> tuple[Indices | None, int, int]:
    """The map without the zeros at its ends, or None if that is the identity; where it starts; and its length."""
    first, last = np.flatnonzero(index >= 0)[[0, -1]].tolist()
    kept = index[first : last + 1]
    return None if np.array_equal(kept, np.arange(len(kept))) else kept, first, len(kept)


def _mapped_shape(array: Array, maps: Sequence[Indices | None]) -> list[int]:
    return [side if index is None else len(index) for side, index in zip(array.shape, maps, strict=True)]


def _pieces(maps: Sequence[Indices | None]) -> Iterator[tuple[tuple[slice, ...], tuple[slice, ...]]]:
    """Pairs of windows, of the extended array and of the one that it stands for."""
    for runs in itertools.product(*map(_runs, maps)):
        yield tuple(wide for wide, _ in runs), tuple(narrow for _, narrow in runs)


def _runs(index: Indices | None) -> list[tuple[slice, slice]]:
    """The stretches over which a map counts steadily up or down."""
    if index is None:
        return [(slice(None), slice(None))]
    steps, runs, start = np.append(np.diff(index), 0), [], 0
    while start < len(index):
        way = -1 if steps[start] == -1 else 1
        end = start + 1 + int(np.argmax(steps[start:] != way))
        beyond = int(index[end - 1]) + way
        runs.append((slice(start, end), slice(int(index[start]), beyond if beyond >= 0 else None, way)))
        start = end
    return runs
