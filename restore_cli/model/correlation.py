"""Correlation with fixed taps, along whichever of the separable, direct and FFT paths is fastest for them."""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from restore_cli import kernels
from restore_cli.kernels import Array, Indices
from restore_cli.kernels.convolve import convolve_direct, convolve_separable

Path = Literal["separable", "direct", "fft"]

# A pair of transforms costs about as much per pixel as this many taps.
_FFT_TAPS = 12 if kernels.backend() == "numpy" else 450


class Span(NamedTuple):
    """One axis: the maps that extend the source and fold the result (see `kernels.convolve`)."""

    source: Indices
    out: Indices
    # On a periodic axis, the offset of the first tap from the pixel; the FFT then needs no extension.
    lag: int | None = None


class Correlation:
    """Call with (out, source, weights): out = weights * fold(correlate(extend(source), taps))."""

    def __init__(self, taps: Array, rows: Span, cols: Span, dtype: DTypeLike, path: Path | None = None) -> None:
        maps = (rows.source, cols.source, rows.out, cols.out)
        padding = math.prod(len(span.source) / len(span.out) for span in (rows, cols) if span.lag is None)
        costs: dict[Path, float] = {"direct": int(np.count_nonzero(taps)), "fft": _FFT_TAPS * padding}
        most_rank = min(taps.shape) if path == "separable" else int(min(costs.values()) // sum(taps.shape))
        factors = _outer_products(taps, most_rank, float(np.finfo(np.dtype(dtype)).eps))
        quickest: Path = "separable" if factors else min(costs, key=costs.__getitem__)
        self.path = path or quickest
        self._run: Callable[[Array, Array, Array | None], None]
        if self.path == "fft":
            self._run = _Fourier(taps, rows, cols, dtype)
        elif self.path == "separable" and factors:
            down, across = (np.array(side, dtype) for side in zip(*factors, strict=True))
            self._run = lambda out, x, weights: convolve_separable(out, x, weights, *maps, down, across)
        else:
            typed = np.ascontiguousarray(taps, dtype)
            self._run = lambda out, x, weights: convolve_direct(out, x, weights, *maps, typed)

    def __call__(self, out: Array, source: Array, weights: Array | None = None) -> None:
        self._run(out, source, weights)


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


class _Fourier:
    def __init__(self, taps: Array, rows: Span, cols: Span, dtype: DTypeLike) -> None:
        from scipy import fft

        self._fft, self._one = fft, np.ones((1, 1), dtype)
        self._source_maps, self._out_maps, self._whole, positions = [], [], [], []
        for span, reach in zip((rows, cols), taps.shape, strict=True):
            if span.lag is None:
                length = fft.next_fast_len(len(span.source), real=True)
                source, out = (np.pad(m, (0, length - len(m)), constant_values=-1) for m in span[:2])
            else:
                length = int(span.out.max()) + 1
                source = out = np.arange(length, dtype=np.int32)
            self._source_maps.append(source)
            self._out_maps.append(out)
            self._whole.append(np.arange(length, dtype=np.int32))
            positions.append((np.arange(reach) + (span.lag or 0)) % length)
        self._shape = tuple(map(len, self._whole))
        wrapped = np.zeros(self._shape, dtype)
        np.add.at(wrapped, np.ix_(*positions), taps)
        self._spectrum = fft.rfft2(wrapped).conj()

    def __call__(self, out: Array, source: Array, weights: Array | None) -> None:
        (source_rows, source_cols), (out_rows, out_cols), (rows, cols) = self._source_maps, self._out_maps, self._whole
        extended = np.empty(self._shape, out.dtype)
        convolve_direct(extended, source, None, source_rows, source_cols, rows, cols, self._one)
        spectrum = self._fft.rfft2(extended, workers=kernels.thread_count())
        spectrum *= self._spectrum
        extended = self._fft.irfft2(spectrum, self._shape, overwrite_x=True, workers=kernels.thread_count())
        convolve_direct(out, extended, weights, rows, cols, out_rows, out_cols, self._one)
