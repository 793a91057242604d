"""The blur by a PSF that varies: K = the sum over the nodes of convolution(psf) diag(share).

A node's share is zero beyond its neighbours, so its convolution needs only that window. The windows together cover the
frame about four times, however many there are, and are cut out and transformed all at once.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from restore_cli import kernels
from restore_cli.kernels import Array
from restore_cli.kernels.dispatch import Indices
from restore_cli.kernels.fsip import shifted
from restore_cli.kernels.windows import cut_windows, join_windows
from restore_cli.model.blur import Blur
from restore_cli.model.boundary import Axis, Sides
from restore_cli.model.circulant import Circulant, Envelope, fast_length
from restore_cli.model.convolution import Convolution
from restore_cli.model.psf.field import PsfField
from restore_cli.model.scaling import binned_psf
from restore_cli.settings import Boundary

# Where the shares change, K'K exceeds the nodes' greatest power by a little: a factor, and a floor.
_ENVELOPE, _FINE_SPECTRUM = (1.1, 2e-3), 45
_GRADUAL = 8  # pixels between nodes, below which it may exceed that by much


def blur_for(psf: Array, field: PsfField | None, shape: tuple[int, ...], boundary: Boundary | Sides = "free") -> Blur:
    return Convolution(psf, shape, boundary) if field is None else VaryingConvolution(field, shape, boundary)


_Tables = tuple[tuple[Indices, ...], tuple[Array, ...]]


class _Window(NamedTuple):
    """Along one axis, a stretch of the extended x in which one node has a share."""

    node: int
    start: int
    shares: Array


class VaryingConvolution:
    """A `Blur`. Its bands and its spectrum are approximate."""

    is_circulant = False

    def __init__(
        self,
        field: PsfField,
        shape: tuple[int, ...],
        boundary: Boundary | Sides = "free",
        offset: Sequence[int] = (0, 0, 0),
    ) -> None:
        """With an `offset`, a pixel's share is the geometric mean of its own and that of the pixel so far from it."""
        plain = Convolution(field.sharpest, shape, boundary)
        self.shape, self.grid, self.margins, self.frame = shape, plain.grid, plain.margins, plain.frame
        self.sides, self.reach, self._field = plain.sides, plain.reach, field
        self._axes = [Axis(n, taps, *ends) for n, taps, ends in zip(shape[1:], self.reach, self.sides, strict=True)]
        is_gradual = not any(field.periods) and all((np.diff(at) >= _GRADUAL).all() for at in field.nodes or ())
        self.is_under_circulant = is_gradual and all(axis.is_plain for axis in self._axes)
        self._windows = [_windows(field, number, axis, offset[number]) for number, axis in enumerate(self._axes)]
        used = np.ix_(*([window.node for window in windows] for windows in self._windows))
        self._psfs = field.kernels.reshape(*field.grid, *field.kernels.shape[1:])[used].reshape(
            -1, *field.sharpest.shape
        )
        self.energy = float(np.sum(self._psfs**2)) / math.prod(self._psfs.shape[:2])
        self._lengths = [max(len(window.shares) for window in windows) for windows in self._windows]
        self._spreads = [length + taps - 1 for length, taps in zip(self._lengths, self.reach, strict=True)]
        self._known_tables: dict[tuple[object, bool], _Tables] = {}
        self._banks: dict[np.dtype[np.generic], list[list[Circulant]]] = {}

    def apply(self, x: Array, out: Array | None = None, weights: Array | None = None) -> Array:
        out = kernels.zeros(self.shape, x.dtype) if out is None else out
        for channel, volume in enumerate(x):
            for number, axis in enumerate(self._axes):
                volume = volume if axis.is_plain else _extended(volume, number, axis)
            spread = self._convolved(self._cut(volume, of_x=True), channel, self._spreads, transposed=False)
            out[channel] = self._joined(spread, self.shape[1:], of_x=False)
        return out if weights is None else np.multiply(out, weights, out=out)

    def adjoint(self, y: Array, out: Array | None = None, weights: Array | None = None) -> Array:
        out = kernels.zeros(self.grid, y.dtype) if out is None else out
        for channel, volume in enumerate(y):
            gathered = self._convolved(self._cut(volume, of_x=False), channel, self._lengths, transposed=True)
            volume = self._joined(gathered, [axis.count + axis.taps - 1 for axis in self._axes], of_x=True)
            for number, axis in enumerate(self._axes):
                volume = volume if axis.is_plain else _folded(volume, number, axis)
            out[channel] = volume
        return out if weights is None else np.multiply(out, weights, out=out)

    def gram_band(self, out: Array, weights: Array, down: int, across: int) -> None:
        """Of the sum of each node's own K' D K between the roots of its shares, which is positive semidefinite."""
        psfs = self._field.kernels
        sides: Sides = tuple((_unfolded(before), _unfolded(after)) for before, after in self.sides)
        products = replace(self._field, kernels=psfs * shifted(psfs, -down, -across))
        VaryingConvolution(products, self.shape, sides, (0, down, across)).adjoint(weights, out)

    def folding(self) -> float:
        rows, cols = self.apply(np.ones(self.grid, np.float32)), self.adjoint(np.ones(self.shape, np.float32))
        return max(1.0, float(rows.max() * cols.max()))

    def power(self, frequencies: Sequence[Array]) -> Array:
        """The mean over the nodes."""
        return np.sqrt(Convolution(self._autocorrelations[0], self.shape).power(frequencies))

    def coarse_spectrum(self) -> tuple[list[Array], Array]:
        frequencies, power = Convolution(self._autocorrelations[1], self.shape).coarse_spectrum()
        return frequencies, np.sqrt(power)

    def circulant(self, dtype: DTypeLike) -> Circulant:
        """Its power is at least that of every node."""
        taps, shape = self._autocorrelations[1].mean(axis=0), tuple(map(fast_length, self.grid[1:]))
        taps *= _ENVELOPE[0]
        taps[*(side // 2 for side in taps.shape)] += _ENVELOPE[1]
        return Envelope(taps, [-(side // 2) for side in taps.shape], shape, dtype)

    def binned(self, axes: Sequence[int]) -> "VaryingConvolution":
        field, halved = self._field, [axis + 1 in axes for axis in range(3)]
        assert field.nodes is not None
        places = zip(field.nodes, field.origin, halved, strict=True)
        nodes = tuple((at - first - 0.5) / 2 if halves else at - first for at, first, halves in places)
        shape = tuple(-(-side // 2) if axis in axes else side for axis, side in enumerate(self.shape))
        psfs = binned_psf(field.kernels, [axis + 1 for axis in axes])
        return VaryingConvolution(PsfField(psfs, field.grid, nodes), shape, self.sides)

    def squared(self) -> "VaryingConvolution":
        return VaryingConvolution(replace(self._field, kernels=self._field.kernels**2), self.shape, self.sides)

    def toeplitz_gram(self) -> Convolution:
        return Convolution(self._autocorrelations[0], self.shape, "zero")

    @cached_property
    def _autocorrelations(self) -> tuple[Array, Array]:
        """The kernels whose transfer functions are the nodes' mean power, and their greatest."""
        # The greatest has creases, which the frequencies of a small kernel's own autocorrelation would miss.
        shape, axes = [max(2 * taps - 1, min(8 * taps - 7, _FINE_SPECTRUM)) for taps in self.reach], (1, 2, 3)
        total = greatest = np.zeros(1)
        for psf in self._psfs:
            power = np.abs(np.fft.rfftn(psf, shape, axes)) ** 2
            total, greatest = total + power / len(self._psfs), np.maximum(greatest, power)
        mean, most = (np.fft.fftshift(np.fft.irfftn(each, shape, axes), axes) for each in (total, greatest))
        return mean, most

    def _cut(self, volume: Array, *, of_x: bool) -> Array:
        """By window, and then depth, row and column."""
        pieces = np.empty((len(self._psfs), *(self._lengths if of_x else self._spreads)), volume.dtype)
        cut_windows(pieces, np.ascontiguousarray(volume), *self._tables(volume.dtype, of_x))
        return pieces

    def _joined(self, pieces: Array, sides: Sequence[int], *, of_x: bool) -> Array:
        join_windows(volume := np.empty(sides, pieces.dtype), pieces, *self._tables(pieces.dtype, of_x))
        return volume

    def _tables(self, dtype: np.dtype[np.generic], of_x: bool) -> _Tables:
        """The windows' starts and shares. On the data they are wider by the PSF's reach, and unweighted."""
        if (dtype, of_x) not in self._known_tables:
            starts, shares = [], []
            for windows, length, taps in zip(self._windows, self._lengths, self.reach, strict=True):
                starts.append(np.array([window.start - (0 if of_x else taps - 1) for window in windows], np.int32))
                own = [np.pad(window.shares, (0, length - len(window.shares))) for window in windows]
                shares.append(np.array(own, dtype) if of_x else np.ones((len(own), length + taps - 1), dtype))
            self._known_tables[dtype, of_x] = tuple(starts), tuple(shares)
        return self._known_tables[dtype, of_x]

    def _convolved(self, pieces: Array, channel: int, sides: Sequence[int], *, transposed: bool) -> Array:
        """The windows of a plane are one stack of slices."""
        is_plane = self.shape[1] == self.reach[0] == 1
        if pieces.dtype not in self._banks:
            lengths, lags = tuple(map(fast_length, self._spreads)), [1 - taps for taps in self.reach]
            flipped = np.flip(self._psfs, (2, 3, 4)).swapaxes(0, 1)
            self._banks[pieces.dtype] = [
                [Circulant(psfs[:, 0], lags, (len(psfs), *lengths[1:]), pieces.dtype, by_slice=True)]
                if is_plane
                else [Circulant(psf, lags, lengths, pieces.dtype) for psf in psfs]
                for psfs in flipped
            ]
        banks = self._banks[pieces.dtype]
        out = np.empty((len(pieces), *sides), pieces.dtype)
        targets, sources = (each.swapaxes(0, 1) if is_plane else each for each in (out, pieces))
        for circulant, target, source in zip(banks[channel % len(banks)], targets, sources, strict=True):
            circulant(target, source, transposed=transposed)
        return out


def _windows(field: PsfField, number: int, axis: Axis, offset: int) -> list[_Window]:
    """Under a periodic boundary a node may have several."""
    index = axis.unknowns()
    own, other = (field.shares(number, index + float(by - axis.margins[0])) for by in (0, offset))
    shares = np.sqrt(own * other) * (index >= 0)
    return [
        _Window(node, start, line[start:stop])
        for node, line in enumerate(shares)
        for start, stop in np.flatnonzero(np.diff(line > 0, prepend=False, append=False)).reshape(-1, 2).tolist()
    ]


def _extended(volume: Array, number: int, axis: Axis) -> Array:
    """What lies beyond a zero side has no share, so any pixel may stand for it."""
    return volume.take(axis.unknowns(), number)


def _folded(volume: Array, number: int, axis: Axis) -> Array:
    index, lines = axis.unknowns(), np.moveaxis(volume, number, 0)
    total = np.zeros((axis.count + sum(axis.margins), *lines.shape[1:]), volume.dtype)
    for line, at in zip(lines, index.tolist(), strict=True):
        total[at] += line
    return np.moveaxis(total, 0, number)


def _unfolded(side: Boundary) -> Boundary:
    return "free" if side == "free" else "zero"
