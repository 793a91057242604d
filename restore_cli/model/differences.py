"""The finite differences G to which a penalty is applied.

For an image x, Gx has several components at each pixel. Its axes are (component, depth, row, column).
There are three kinds of G, whose components are:

    first      the forward difference x[i+1] - x[i] along each axis
    second     the centred difference x[i-1] - 2 x[i] + x[i+1] along each axis
    hessian    the centred differences, and sqrt(2) times the mixed forward difference for each pair of axes.
               Their Euclidean length is the Frobenius norm of the Hessian.

A difference that would reach outside the grid is zero. In an image of several channels, the differences are taken of
the luminance and of each chroma component, as `opponent_basis` defines them.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import DTypeLike

from restore_cli.kernels import Array
from restore_cli.kernels.stencil import Stencil
from restore_cli.kernels.vectors import mix_channels

Kind = Literal["first", "second", "hessian"]
Scales = tuple[float, float, float]  # a factor for the depth, the rows and the columns
_LineTaps = dict[int, float]  # a difference along one axis: the factor for each offset
_Taps = dict[tuple[int, ...], float]  # a difference in three dimensions: the factor for each triple of offsets

_FORWARD = {0: -1.0, 1: 1.0}
_CENTRED = {-1: 1.0, 0: -2.0, 1: 1.0}
_IDENTITY = {0: 1.0}  # for an axis along which no difference is taken
_EMPTY_BOX = [0, 0, 0, 0, 0, 0]  # start = end = 0 along each of the three axes
_ROUNDING = 1e-12  # a cosine smaller than this is rounding error, and is set to 0


@dataclass(frozen=True)
class Differences:
    """The operator G, for a grid of any size."""

    kind: Kind = "first"
    scales: Scales = (1.0, 1.0, 1.0)  # the factor on a difference along each axis, for voxels that are not cubes
    chroma: float = 1.0  # the factor on a difference of chroma, relative to a difference of luminance

    def stencil(self, grid: tuple[int, ...], dtype: DTypeLike) -> Stencil:
        """Return G as tables for the compiled kernels, for an x of shape `grid`: (channels, depth, rows, columns).

        A "tap" is one term of a difference. A component's "box" is the region in which all its taps lie on the grid.
        """
        channels, *sides = grid
        taps = []
        boxes = []
        factors = []
        # Each row of `mixing` gives the luminance or a chroma. Each spatial difference of each of those is a component.
        spatial_differences = self._components(is_volume=sides[0] > 1)
        components = itertools.product(self.mixing(channels), spatial_differences)
        for component, (channel_factors, spatial_taps) in enumerate(components):
            for channel in np.flatnonzero(channel_factors):
                for offset, factor in spatial_taps.items():
                    taps.append((component, channel, *offset))
                    factors.append(channel_factors[channel] * factor)
            boxes.append(_box_within_grid(spatial_taps, sides))
        return Stencil(np.array(taps, np.int32), np.array(boxes, np.int32), np.array(factors, dtype))

    def count(self, *, is_volume: bool) -> int:
        """Count the components of Gx for an image of one channel."""
        return len(self._components(is_volume=is_volume))

    def mixing(self, channels: int) -> Array:
        """Return the matrix that turns the channels into luminance and chroma, and multiplies them by `strengths`."""
        return self.strengths(channels)[:, None] * opponent_basis(channels)

    def strengths(self, channels: int) -> Array:
        """Return the factors on the luminance and on each chroma component."""
        return np.array([1.0] + [self.chroma] * (channels - 1))

    def roughness(self, frequencies: Sequence[Array]) -> Array:
        """Return the eigenvalues of G'G for one channel on a periodic grid, by depth, row and column frequency.

        `frequencies` has an array for the depth, the rows and the columns, in radians per pixel. A forward difference
        has the squared gain 2 - 2 cos(frequency), and a centred difference has (2 - 2 cos(frequency))^2.
        """
        by_axis = [
            scale**2 * (2 - 2 * np.cos(frequency)) for scale, frequency in zip(self.scales, frequencies, strict=True)
        ]
        if self.kind == "second":
            by_axis = [gains**2 for gains in by_axis]
        total: Array = functools.reduce(np.add.outer, by_axis)
        # With the mixed terms, the Hessian's squared gain is a^2 + b^2 + 2ab = (a + b)^2, for the axes' gains a and b.
        return total**2 if self.kind == "hessian" else total

    def squared_norm(self, grid: tuple[int, ...]) -> float:
        """Return an upper bound on the eigenvalues of G'G: their value at the highest frequency.

        This assumes that `roughness` rises with the frequency along every axis, as it does for all three kinds.
        """
        channels, depth = grid[:2]
        highest = [np.array([np.pi if depth > 1 else 0.0]), np.array([np.pi]), np.array([np.pi])]
        return float(self.roughness(highest).item() * self.strengths(channels).max() ** 2)

    def _components(self, *, is_volume: bool) -> list[_Taps]:
        """Return the taps of each component of Gx, for one channel."""
        axes = (0, 1, 2) if is_volume else (1, 2)
        if self.kind == "first":
            return [_outer_product({axis: _FORWARD}, self.scales[axis]) for axis in axes]
        components = [_outer_product({axis: _CENTRED}, self.scales[axis] ** 2) for axis in axes]
        if self.kind == "hessian":
            for axis_a, axis_b in itertools.combinations(axes, 2):
                scale = math.sqrt(2) * self.scales[axis_a] * self.scales[axis_b]
                components.append(_outer_product({axis_a: _FORWARD, axis_b: _FORWARD}, scale))
        return components


def _outer_product(by_axis: dict[int, _LineTaps], scale: float) -> _Taps:
    """Combine differences along some of the three axes into one set of taps, and multiply them by `scale`."""
    lines = [by_axis.get(axis, _IDENTITY).items() for axis in range(3)]
    taps = {}
    for combination in itertools.product(*lines):
        offsets, factors = zip(*combination, strict=True)
        taps[offsets] = scale * math.prod(factors)
    return taps


def _box_within_grid(taps: _Taps, sides: Sequence[int]) -> list[int]:
    """Return the start and the end, along each axis in turn, of the region in which all the taps lie on the grid."""
    box = []
    offsets_by_axis = zip(*taps, strict=True)
    for side, offsets in zip(sides, offsets_by_axis, strict=True):
        start = -min(offsets)
        end = side - max(offsets)
        if start >= end:
            return _EMPTY_BOX
        box += [start, end]
    return box


def opponent_basis(channels: int) -> Array:
    """Return the orthonormal cosine transform across the channels, whose rows are the luminance and then the chroma.

    For red, green and blue, the rows are in proportion to R + G + B, R - B and R - 2G + B.
    """
    basis = np.cos(np.pi * np.outer(np.arange(channels), np.arange(channels) + 0.5) / channels)
    basis[np.abs(basis) < _ROUNDING] = 0
    normalised: Array = basis / np.linalg.norm(basis, axis=1, keepdims=True)
    return normalised


def transform_channels(matrix: Array, image: Array, *, in_place: bool = False) -> Array:
    """Return the image with each pixel's vector of channels multiplied by a matrix.

    With `in_place`, the image itself is overwritten. An image of one channel is returned as it is, without a copy,
    and the matrix is then ignored.
    """
    if len(image) <= 1:
        return image
    result = image if in_place else image.copy()
    mix_channels(result, np.ascontiguousarray(matrix, image.dtype))
    return result
