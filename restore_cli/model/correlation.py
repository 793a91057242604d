"""Correlate a volume with fixed taps, by whichever of three paths is the fastest for those taps.

    separable    a few passes down and across, if the taps are a short sum of outer products
    direct       a sum over the non-zero taps
    fft          a product of Fourier transforms; the only path for taps that span several slices

Each path computes

    out = weights * fold(correlate(extend(source), taps)),

where the "taps" are the coefficients of the filter, and the three steps are:

    extend       pads the source as the boundary conditions require
    correlate    keeps only the positions at which all the taps lie on its input, like SciPy's "valid" mode
    fold         adds each position to a pixel of `out`; the adjoint of a reflection adds several to one pixel

`extend` and `fold` follow the index maps of an `AxisMap`, so a blur and its adjoint differ only in their taps and maps.
Arrays have the axes (depth, row, column).
"""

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

# A forward and an inverse FFT together cost about as much per pixel as this many taps of the direct path. There is one
# figure for the NumPy fallback and one for the compiled kernels. Both are heuristics.
_FFT_TAPS = 12 if kernels.backend() == "numpy" else 80
# A sum S of outer products may replace the taps if sum |S - taps| <= this * machine epsilon * sum |taps|.
_TOLERANCE_IN_EPS = 4


class AxisMap(NamedTuple):
    """The boundary conditions along one axis, as two index maps. In each, -1 stands for no pixel."""

    source: Indices  # for each position of the extended source, the pixel of the source that it copies
    out: Indices  # for each position of the correlation, the pixel of the result that it is added to
    # The first tap's offset from the output pixel, or None if the axis is not periodic. An FFT whose length equals the
    # axis's period needs only this offset, and neither map.
    lag: int | None = None


class _OuterProduct(NamedTuple):
    """Separable taps, as their two factors."""

    column: Array
    row: Array


class _TrimmedMap(NamedTuple):
    """An index map without the entries of -1 at its ends."""

    kept: Indices | None  # the remaining entries, or None if they are just 0, 1, 2 and so on
    start: int  # the number of entries that were dropped in front
    length: int  # the number of remaining entries


class Sliding:
    """A correlation by the separable or the direct path, for 2-D taps. Each slice is correlated by itself.

    The path is separable if there are `factors`, whose outer products must sum to the taps.
    """

    def __init__(self, taps: Array, factors: list[_OuterProduct], maps: Sequence[AxisMap], dtype: DTypeLike) -> None:
        _, rows, cols = maps
        self.path: Path = "separable" if factors else "direct"
        self._maps = (rows.source, cols.source, rows.out, cols.out)
        if factors:
            self._columns = np.array([factor.column for factor in factors], dtype)
            self._rows = np.array([factor.row for factor in factors], dtype)
        else:
            self._taps = np.array(taps, dtype, order="C")

    def __call__(self, out: Array, source: Array, weights: Array | None = None) -> None:
        """Put the correlation of `source`, times the weights, in `out`."""
        for z in range(len(out)):
            slice_weights = None if weights is None else weights[z]
            if self.path == "separable":
                convolve_separable(out[z], source[z], slice_weights, *self._maps, self._columns, self._rows)
            else:
                convolve_direct(out[z], source[z], slice_weights, *self._maps, self._taps)


class Fourier:
    """A correlation by FFT. The FFT's grid is padded, so that nothing wraps round unless the boundary is periodic.

    `Circulant` pads its source with zeros and crops its result at no cost. A map that only pads or crops is therefore
    stored as None. Any other map, such as a reflection, costs a copy of the source or of the result.
    """

    path: Path = "fft"

    def __init__(self, taps: Array, maps: Sequence[AxisMap], dtype: DTypeLike) -> None:
        self._source_maps: list[Indices | None] = []
        self._out_maps: list[Indices | None] = []
        lags = []
        lengths = []
        for axis_map, tap_count in zip(maps, taps.shape, strict=True):
            result_length = int(axis_map.out.max()) + 1
            if axis_map.lag is not None and fast_length(result_length) == result_length:
                # The transform's own period gives the periodic boundary.
                self._source_maps.append(None)
                self._out_maps.append(None)
                lags.append(axis_map.lag)
                lengths.append(result_length)
                continue
            source = _trimmed(axis_map.source)
            out = _trimmed(axis_map.out)
            # After the trimming, the output i reads the source from i + lag to i + lag + tap_count - 1. The grid must
            # be long enough that any read beyond either end of the source finds a zero, even if it wraps round.
            lag = out.start - source.start
            zeros_before = -min(lag, 0)
            last_tap_offset = max(tap_count - 1 + lag, 0)
            self._source_maps.append(source.kept)
            self._out_maps.append(out.kept)
            lags.append(lag)
            lengths.append(fast_length(max(source.length + zeros_before, out.length + last_tap_offset)))
        self.circulant = Circulant(taps, lags, tuple(lengths), dtype)

    def __call__(self, out: Array, source: Array, weights: Array | None = None, *, transposed: bool = False) -> None:
        """Put weights * C source in `out`, where C is the correlation's matrix or, if `transposed`, its transpose."""
        extend = self._out_maps if transposed else self._source_maps
        fold = self._source_maps if transposed else self._out_maps
        if any(index is not None for index in extend):
            extended = np.zeros(_mapped_shape(source, extend), source.dtype)
            for in_extended, in_source in _matching_windows(extend):
                extended[in_extended] = source[in_source]
            source = extended
        if all(index is None for index in fold):
            self.circulant(out, source, weights, transposed=transposed)
            return
        extended = np.empty(_mapped_shape(out, fold), out.dtype)
        self.circulant(extended, source, transposed=transposed)
        out.fill(0)
        for in_extended, in_out in _matching_windows(fold):
            out[in_out] += extended[in_extended]
        if weights is not None:
            out *= weights


Correlation = Sliding | Fourier


def correlation(taps: Array, maps: Sequence[AxisMap], dtype: DTypeLike, path: Path | None = None) -> Correlation:
    """Return the correlation with these taps by the given `path`, or by the one that costs least."""
    spans_slices = len(taps) > 1
    if spans_slices or path == "fft":
        return Fourier(taps, maps, dtype)

    # The costs are in taps per pixel of the result. An FFT costs more if it must also transform padding, which a
    # periodic axis usually does not need.
    padding_factor = math.prod(len(axis.source) / len(axis.out) for axis in maps if axis.lag is None)
    fft_cost = _FFT_TAPS * padding_factor
    direct_cost = int(np.count_nonzero(taps))
    cost_per_outer_product = sum(taps.shape[1:])
    # `max_rank` is the greatest number of outer products that the separable path may use.
    if path == "separable":
        max_rank = min(taps.shape[1:])
    elif path == "direct":
        max_rank = 0
    else:
        max_rank = int(min(fft_cost, direct_cost) // cost_per_outer_product)

    eps = float(np.finfo(np.float32 if dtype == np.float32 else np.float64).eps)
    factors = _outer_products(taps[0], max_rank, eps)
    if factors or path in ("separable", "direct") or direct_cost <= fft_cost:
        return Sliding(taps[0], factors, maps, dtype)  # separable if there are factors, and otherwise direct
    return Fourier(taps, maps, dtype)


def _outer_products(taps: Array, max_rank: int, eps: float) -> list[_OuterProduct]:
    """Split 2-D taps into a sum of outer products, by Gaussian elimination with complete pivoting.

    The sum is exact to the relative precision `eps`. The list is empty if that would take more than `max_rank` terms.
    """
    remainder = taps.astype(np.float64)
    factors: list[_OuterProduct] = []
    negligible = _TOLERANCE_IN_EPS * eps * np.abs(taps).sum()
    while np.abs(remainder).sum() > negligible:
        if len(factors) == max_rank:
            return []
        i, j = np.unravel_index(np.abs(remainder).argmax(), remainder.shape)
        factor = _OuterProduct(column=remainder[:, j] / remainder[i, j], row=remainder[i].copy())
        factors.append(factor)
        remainder -= np.outer(factor.column, factor.row)
    return factors


def _trimmed(index: Indices) -> _TrimmedMap:
    """Drop the entries of -1 from both ends of a map."""
    first, last = np.flatnonzero(index >= 0)[[0, -1]].tolist()
    kept = index[first : last + 1]
    is_identity = np.array_equal(kept, np.arange(len(kept)))
    return _TrimmedMap(None if is_identity else kept, first, len(kept))


def _mapped_shape(array: Array, maps: Sequence[Indices | None]) -> list[int]:
    """Return the shape of an array once it is extended by these maps."""
    return [side if index is None else len(index) for side, index in zip(array.shape, maps, strict=True)]


def _matching_windows(maps: Sequence[Indices | None]) -> Iterator[tuple[tuple[slice, ...], tuple[slice, ...]]]:
    """Yield windows that cover an extended array, each with the window of the original array that it stands for."""
    for runs in itertools.product(*(_runs(index) for index in maps)):
        in_extended, in_original = zip(*runs, strict=True)
        yield in_extended, in_original


def _runs(index: Indices | None) -> list[tuple[slice, slice]]:
    """Split a map into runs that count up or down by one. Return each run as two slices: its positions and its values.

    For example, the map [1, 0, 0, 1, 2] has two runs. The positions 0:2 hold 1, 0, and the positions 2:5 hold 0, 1, 2.
    """
    if index is None:
        return [(slice(None), slice(None))]
    steps = np.pad(np.diff(index), (0, 1))  # the final 0 ends the last run
    runs = []
    start = 0
    while start < len(index):
        direction = -1 if steps[start] == -1 else 1
        steps_in_run = int(np.argmax(steps[start:] != direction))  # argmax finds the first True
        end = start + 1 + steps_in_run
        stop = int(index[end - 1]) + direction
        pixels = slice(int(index[start]), stop if stop >= 0 else None, direction)  # a stop of -1 would wrap round
        runs.append((slice(start, end), pixels))
        start = end
    return runs
