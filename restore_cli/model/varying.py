"""The blur by a PSF that varies over the frame.

The PSF is known at a grid of nodes, and is interpolated linearly between them. That set of PSFs is called a "field".
Each node n has a PSF h_n, and a "share" s_n of every pixel of the sharp image x. The share is the node's weight in the
interpolation, and falls from 1 at the node to 0 at the neighbouring nodes. The blur K is then

    Kx = sum over the nodes n of  h_n * (s_n x),    where * is convolution.

Each node's convolution therefore needs only the window in which its share is not zero. In a 2-D image each pixel lies
in about four windows, two along each axis. The windows are padded to one size, and processed as one array.

Each convolution has an input and an output:

    input window     a piece of x, weighted by the node's share; x is first extended by the boundary conditions
    output window    the blurred input window, which is longer by (taps - 1) along each axis, and is added into Kx

Two attributes of a `PsfField` are used throughout:

    field.kernels    the PSFs, with the axes (node, channel, depth, row, column)
    field.grid       the number of nodes along the depth, the rows and the columns

K' is the transpose of K. A node's "power" is the squared magnitude of its PSF's Fourier transform. The "frame" is the
region that the data cover, and a "tap" is one pixel of a PSF. A "band" of a matrix holds the entries that link each
pixel to the pixel at one fixed offset from it. Each side of the frame has a boundary condition. At a "free" side the
pixels beyond the frame are further unknowns, so x has a margin there and needs no extension.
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
from restore_cli.kernels.fsip import values_at_offset
from restore_cli.kernels.windows import cut_windows, join_windows
from restore_cli.model.blur import Blur
from restore_cli.model.boundary import Axis, Sides
from restore_cli.model.circulant import Circulant, Envelope, fast_length
from restore_cli.model.convolution import Convolution
from restore_cli.model.psf.field import PsfField
from restore_cli.model.scaling import binned_psf, binned_shape
from restore_cli.settings import Boundary

# K'K is assumed to be bounded by the circulant matrix whose eigenvalue at each frequency is
#     _ENVELOPE_FACTOR * (the greatest power of any node) + _ENVELOPE_FLOOR.
# The factor and the floor allow for the variation of the shares. The bound is not trusted if the nodes are closer than
# _LEAST_NODE_SPACING. All three numbers are heuristics.
_ENVELOPE_FACTOR = 1.1
_ENVELOPE_FLOOR = 2e-3
_LEAST_NODE_SPACING = 8  # pixels

# How finely the nodes' powers are sampled. Two frequencies per tap would determine one node's power, but the maximum
# over the nodes has kinks, and needs more. Both numbers are heuristics.
_FREQUENCIES_PER_TAP = 8
_MOST_FINE_FREQUENCIES = 45  # a cap for each axis, but at least 2 * taps - 1 frequencies are always used


def blur_for(psf: Array, field: PsfField | None, shape: tuple[int, ...], boundary: Boundary | Sides = "free") -> Blur:
    """Return the blur for data of this shape: by the `field` of PSFs if there is one, and otherwise by the `psf`."""
    return Convolution(psf, shape, boundary) if field is None else VaryingConvolution(field, shape, boundary)


class _Window(NamedTuple):
    """A range of the extended x, along one axis, in which one node's share is not zero."""

    node: int
    start: int
    shares: Array


class _WindowTables(NamedTuple):
    """The windows as `cut_windows` takes them. Each member has an array for the depth, the rows and the columns."""

    starts: tuple[Indices, ...]  # each array has the shape (windows,)
    shares: tuple[Array, ...]  # each array has the shape (windows, pixels)


class _Autocorrelations(NamedTuple):
    """Two filters, whose Fourier transforms are the mean and the maximum of the nodes' powers at each frequency."""

    mean: Array
    greatest: Array


class VaryingConvolution:
    """The blur by a field of PSFs. The protocol `Blur`, in blur.py, describes the attributes.

    `shape` is the shape of the data, and the attribute `grid` is the shape of x. `apply` and `adjoint` are exact, and
    the bands and the spectra are approximate.

    The constructor's `offset`, in slices, rows and columns, is used only by `gram_band`, which explains it.
    """

    is_circulant = False

    def __init__(
        self,
        field: PsfField,
        shape: tuple[int, ...],
        boundary: Boundary | Sides = "free",
        offset: Sequence[int] = (0, 0, 0),
    ) -> None:
        self._field = field
        self.shape = shape
        # All the PSFs have one shape, so any of them gives the geometry. `field.sharpest` is simply one of them.
        uniform = Convolution(field.sharpest, shape, boundary)
        self.grid = uniform.grid  # the shape of x, which is unrelated to `field.grid`
        self.margins = uniform.margins
        self.frame = uniform.frame
        self.sides = uniform.sides
        self.psf_shape = uniform.psf_shape
        self._axes = [
            Axis(count, taps, before, after)
            for count, taps, (before, after) in zip(shape[1:], self.psf_shape, self.sides, strict=True)
        ]
        # One circulant matrix can bound K'K only if the channels share their PSFs and every side is free.
        first_channel = field.kernels[:, :1]
        channels_agree = bool((field.kernels == first_channel).all())
        needs_extension = any(axis.needs_extension for axis in self._axes)
        self.has_circulant_bound = channels_agree and not needs_extension and _varies_gradually(field)

        # A 3-D window is any combination of one window along each axis.
        self._windows = [
            _windows(field, axis_index, axis, offset[axis_index]) for axis_index, axis in enumerate(self._axes)
        ]
        nodes_by_axis = [[window.node for window in windows] for windows in self._windows]
        node_counts = field.grid
        psfs_by_node = field.kernels.reshape(*node_counts, *field.kernels.shape[1:])
        # The axes of `_psfs` are (window, channel, depth, row, column).
        self._psfs = psfs_by_node[np.ix_(*nodes_by_axis)].reshape(-1, *field.sharpest.shape)
        self.energy = float(np.sum(self._psfs**2)) / math.prod(self._psfs.shape[:2])  # mean over windows and channels
        self._input_size = [max(len(window.shares) for window in windows) for windows in self._windows]
        self._output_size = [length + taps - 1 for length, taps in zip(self._input_size, self.psf_shape, strict=True)]
        self._is_2d = shape[1] == self.psf_shape[0] == 1

        self._cached_tables: dict[tuple[object, bool], _WindowTables] = {}
        self._cached_circulants: dict[np.dtype[np.generic], list[list[Circulant]]] = {}

    def apply(self, x: Array, out: Array | None = None, weights: Array | None = None) -> Array:
        """Return weights * Kx, in `out` if that is given."""
        if out is None:
            out = kernels.zeros(self.shape, x.dtype)
        for channel, volume in enumerate(x):
            for axis_index, axis in enumerate(self._axes):
                if axis.needs_extension:
                    volume = _extended(volume, axis_index, axis)
            blurred = self._convolved(self._cut(volume, is_input=True), channel, self._output_size, transposed=False)
            out[channel] = self._joined(blurred, self.shape[1:], is_input=False)
        return out if weights is None else np.multiply(out, weights, out=out)

    def adjoint(self, y: Array, out: Array | None = None, weights: Array | None = None) -> Array:
        """Return weights * K'y, in `out` if that is given."""
        if out is None:
            out = kernels.zeros(self.grid, y.dtype)
        extended_shape = [axis.count + axis.taps - 1 for axis in self._axes]
        for channel, volume in enumerate(y):
            correlated = self._convolved(self._cut(volume, is_input=False), channel, self._input_size, transposed=True)
            volume = self._joined(correlated, extended_shape, is_input=True)
            for axis_index, axis in enumerate(self._axes):
                if axis.needs_extension:
                    volume = _folded(volume, axis_index, axis)
            out[channel] = volume
        return out if weights is None else np.multiply(out, weights, out=out)

    def gram_band(self, out: Array, weights: Array, down: int, across: int) -> None:
        """Put the band at this offset of an approximation to K' diag(weights) K in `out`.

        If K_n is the blur by node n's PSF alone, the approximation is

            sum over n of  sqrt(s_n) K_n' diag(weights) K_n sqrt(s_n),

        which is positive semidefinite. Reflecting and periodic sides are treated as zero sides.
        """
        psfs = self._field.kernels
        sides: Sides = tuple((_free_or_zero(before), _free_or_zero(after)) for before, after in self.sides)
        # Multiply each PSF by a shifted copy of itself. Then band = B' weights, where B is the blur by these products.
        # B's `offset` replaces each share s_n[i] by sqrt(s_n[i] s_n[i + offset]), the two roots in the formula above.
        products = replace(self._field, kernels=psfs * values_at_offset(psfs, -down, -across))
        blur_by_products = VaryingConvolution(products, self.shape, sides, offset=(0, down, across))
        blur_by_products.adjoint(weights, out=out)

    def norm_factor(self) -> float:
        """Return a bound on the norm of K'K: max(1, greatest row sum of K * greatest column sum of K)."""
        row_sums = self.apply(np.ones(self.grid, np.float32))
        column_sums = self.adjoint(np.ones(self.shape, np.float32))
        return max(1.0, float(row_sums.max() * column_sums.max()))

    def power(self, frequencies: Sequence[Array]) -> Array:
        """Return the mean of the nodes' power spectra at these frequencies."""
        # The filter's transform is the mean power P, so `Convolution.power` returns P^2.
        return np.sqrt(Convolution(self._autocorrelations.mean, self.shape).power(frequencies))

    def coarse_spectrum(self) -> tuple[list[Array], Array]:
        """Return enough frequencies to resolve the nodes' power spectra, and the greatest power at each."""
        frequencies, squared_power = Convolution(self._autocorrelations.greatest, self.shape).coarse_spectrum()
        return frequencies, np.sqrt(squared_power)

    def circulant(self, dtype: DTypeLike) -> Circulant:
        """Return an `Envelope`: a spectrum a little above every node's power, with the interface of a `Circulant`.

        Use only its `power()`, which is an upper bound on K'K if `has_circulant_bound` is true. If the channels have
        different PSFs, their powers are averaged.
        """
        taps = self._autocorrelations.greatest.mean(axis=0)
        middle = tuple(side // 2 for side in taps.shape)
        taps *= _ENVELOPE_FACTOR
        taps[middle] += _ENVELOPE_FLOOR  # an impulse at the origin adds a constant at every frequency
        shape = tuple(fast_length(side) for side in self.grid[1:])
        return Envelope(taps, lags=[-index for index in middle], shape=shape, dtype=dtype)

    def binned(self, axes: Sequence[int]) -> "VaryingConvolution":
        """Return the blur between images whose pixels are averaged in pairs along these axes."""
        field = self._field
        assert field.nodes is not None
        nodes = []
        for axis, (positions, origin) in enumerate(zip(field.nodes, field.origin, strict=True), start=1):
            in_tile = positions - origin  # the data may be a tile, which starts at `origin` in the whole image
            # Pixels 0 and 1 are binned into pixel 0, so the position 0.5 becomes 0.
            nodes.append((in_tile - 0.5) / 2 if axis in axes else in_tile)
        psfs = binned_psf(field.kernels, [axis + 1 for axis in axes])  # + 1 for the kernels' leading node axis
        return VaryingConvolution(PsfField(psfs, field.grid, tuple(nodes)), binned_shape(self.shape, axes), self.sides)

    def squared(self) -> "VaryingConvolution":
        """Return the blur by the squares of the nodes' PSFs."""
        return VaryingConvolution(replace(self._field, kernels=self._field.kernels**2), self.shape, self.sides)

    def toeplitz_gram(self) -> Convolution:
        """Return a Toeplitz approximation to K'K: the blur by the nodes' mean autocorrelation, with zero sides."""
        return Convolution(self._autocorrelations.mean, self.shape, "zero")

    @cached_property
    def _autocorrelations(self) -> _Autocorrelations:
        """The filters whose transfer functions are the nodes' mean power and their greatest power."""
        axes = (1, 2, 3)
        shape = []  # the number of frequencies along each axis
        for taps in self.psf_shape:
            fine_count = min(_FREQUENCIES_PER_TAP * (taps - 1) + 1, _MOST_FINE_FREQUENCIES)
            shape.append(max(2 * taps - 1, fine_count))

        mean_power = np.zeros(1)  # both broadcast to a spectrum's shape in the loop
        greatest_power = np.zeros(1)
        for psf in self._psfs:
            power = np.abs(np.fft.rfftn(psf, s=shape, axes=axes)) ** 2
            mean_power = mean_power + power / len(self._psfs)
            greatest_power = np.maximum(greatest_power, power)

        def centred_filter(power: Array) -> Array:
            return np.fft.fftshift(np.fft.irfftn(power, s=shape, axes=axes), axes)

        return _Autocorrelations(centred_filter(mean_power), centred_filter(greatest_power))

    def _cut(self, volume: Array, *, is_input: bool) -> Array:
        """Cut the input or output windows from a volume. The result has the axes (window, depth, row, column)."""
        size = self._input_size if is_input else self._output_size
        pieces = np.empty((len(self._psfs), *size), volume.dtype)
        cut_windows(pieces, np.ascontiguousarray(volume), *self._tables(volume.dtype, is_input))
        return pieces

    def _joined(self, pieces: Array, shape: Sequence[int], *, is_input: bool) -> Array:
        """Add the windows together in a volume of this shape. This is the adjoint of `_cut`."""
        volume = np.empty(shape, pieces.dtype)
        join_windows(volume, pieces, *self._tables(pieces.dtype, is_input))
        return volume

    def _tables(self, dtype: np.dtype[np.generic], is_input: bool) -> _WindowTables:
        """Return the starts and shares of the input windows, or of the output windows, whose shares are all 1."""
        if (dtype, is_input) in self._cached_tables:
            return self._cached_tables[dtype, is_input]
        starts = []
        shares = []
        for windows, length, taps in zip(self._windows, self._input_size, self.psf_shape, strict=True):
            input_starts = np.array([window.start for window in windows], np.int32)
            if is_input:
                padded = [np.pad(window.shares, (0, length - len(window.shares))) for window in windows]
                starts.append(input_starts)
                shares.append(np.array(padded, dtype))
            else:
                starts.append(input_starts - (taps - 1))
                shares.append(np.ones((len(windows), length + taps - 1), dtype))
        tables = _WindowTables(tuple(starts), tuple(shares))
        self._cached_tables[dtype, is_input] = tables
        return tables

    def _convolved(self, pieces: Array, channel: int, size: Sequence[int], *, transposed: bool) -> Array:
        """Convolve each window with its node's PSF, or apply the transpose of that, and return windows of this size."""
        by_channel = self._circulants(pieces.dtype)
        circulants = by_channel[channel % len(by_channel)]  # the PSFs may have one channel for all
        out = np.empty((len(pieces), *size), pieces.dtype)
        if self._is_2d:
            (for_all_windows,) = circulants
            for_all_windows(out[:, 0], pieces[:, 0], transposed=transposed)
            return out
        for circulant, target, source in zip(circulants, out, pieces, strict=True):
            circulant(target, source, transposed=transposed)
        return out

    def _circulants(self, dtype: np.dtype[np.generic]) -> list[list[Circulant]]:
        """Return a list for each channel, with a convolution for each window.

        For a 2-D image, each channel has a single convolution, which takes all the windows as a stack of slices.
        """
        if dtype in self._cached_circulants:
            return self._cached_circulants[dtype]
        shape = tuple(fast_length(side) for side in self._output_size)
        # `Circulant` correlates, so the PSFs are flipped. A lag is the offset of the first tap from the output pixel.
        lags = [1 - taps for taps in self.psf_shape]
        by_channel = []
        flipped_by_channel = np.flip(self._psfs, axis=(2, 3, 4)).swapaxes(0, 1)
        for flipped_psfs in flipped_by_channel:
            if self._is_2d:
                stack_shape = (len(flipped_psfs), *shape[1:])
                by_channel.append([Circulant(flipped_psfs[:, 0], lags, stack_shape, dtype, by_slice=True)])
            else:
                by_channel.append([Circulant(psf, lags, shape, dtype) for psf in flipped_psfs])
        self._cached_circulants[dtype] = by_channel
        return by_channel


def _varies_gradually(field: PsfField) -> bool:
    """Tell whether the nodes are far apart, and the PSF has no jump.

    A large image is solved in tiles. If a tile wraps round the edge of a periodic image, the PSF jumps at that edge.
    `field.periods` is non-zero only for such a tile.
    """
    if any(field.periods):
        return False
    return all((np.diff(positions) >= _LEAST_NODE_SPACING).all() for positions in field.nodes or ())


def _windows(field: PsfField, axis_index: int, axis: Axis, offset: int) -> list[_Window]:
    """Return the windows along one axis. Under a periodic boundary a node may have several."""
    index = axis.indices_in_x()  # the pixel of x for each position of the extended x, or -1 beyond a zero side
    positions = index - float(axis.margins[0])  # counted from the frame's first pixel
    # With the usual offset of 0, this is just each node's share. The shape is (nodes, positions).
    shares = np.sqrt(field.shares(axis_index, positions) * field.shares(axis_index, positions + offset))
    shares[:, index < 0] = 0
    windows = []
    for node, node_shares in enumerate(shares):
        # These are the positions at which the share turns positive and returns to zero, alternately.
        changes = np.flatnonzero(np.diff(node_shares > 0, prepend=False, append=False))
        for start, stop in changes.reshape(-1, 2).tolist():
            windows.append(_Window(node, start, node_shares[start:stop]))
    return windows


def _extended(volume: Array, axis_index: int, axis: Axis) -> Array:
    """Extend x by the boundary conditions along one axis.

    Beyond a zero side the index -1 takes the last pixel, which does no harm because no node has a share there.
    """
    return volume.take(axis.indices_in_x(), axis_index)


def _folded(volume: Array, axis_index: int, axis: Axis) -> Array:
    """Add each position of an extended x to the pixel that stands for it. This is the adjoint of `_extended`."""
    layers = np.moveaxis(volume, axis_index, 0)
    total = np.zeros((axis.count + sum(axis.margins), *layers.shape[1:]), volume.dtype)
    for layer, index in zip(layers, axis.indices_in_x().tolist(), strict=True):
        total[index] += layer  # a layer with the index -1 is all zeros, since no node has a share there
    return np.moveaxis(total, 0, axis_index)


def _free_or_zero(side: Boundary) -> Boundary:
    """Replace a reflecting or periodic side by a zero side. Only a free side enlarges x, so x keeps its shape."""
    return "free" if side == "free" else "zero"
