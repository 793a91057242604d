"""The differences G that a penalty is applied to. One that would leave the grid is zero."""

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
Scales = tuple[float, float, float]
_Taps = dict[tuple[int, ...], float]  # a factor for each offset

_FORWARD, _CENTRED = {0: -1.0, 1: 1.0}, {-1: 1.0, 0: -2.0, 1: 1.0}


@dataclass(frozen=True)
class Differences:
    """Each difference along an axis is multiplied by that axis's scale.

    Several channels are turned into their mean and their contrasts, and the contrasts count `chroma` times.
    """

    kind: Kind = "first"
    scales: Scales = (1.0, 1.0, 1.0)
    chroma: float = 1.0

    def stencil(self, grid: tuple[int, ...], dtype: DTypeLike) -> Stencil:
        channels, *sides = grid
        taps, boxes, factors = [], [], []
        components = itertools.product(self.mixing(channels), self._components(is_volume=sides[0] > 1))
        for component, (mix, spatial) in enumerate(components):
            for channel, (offset, factor) in itertools.product(np.flatnonzero(mix), spatial.items()):
                taps.append((component, channel, *offset))
                factors.append(mix[channel] * factor)
            starts, ends = -np.min(list(spatial), axis=0), sides - np.max(list(spatial), axis=0)
            boxes.append(np.ravel([starts, ends], "F") if all(starts < ends) else [0] * 6)
        return Stencil(np.array(taps, np.int32), np.array(boxes, np.int32), np.array(factors, dtype))

    def count(self, *, is_volume: bool) -> int:
        """The components for one channel."""
        return len(self._components(is_volume=is_volume))

    def mixing(self, channels: int) -> Array:
        """The rows of the cosine transform across the channels, each times its strength."""
        return self.strengths(channels)[:, None] * opponent_basis(channels)

    def strengths(self, channels: int) -> Array:
        return np.array([1.0] + [self.chroma] * (channels - 1))

    def roughness(self, frequencies: Sequence[Array]) -> Array:
        """The eigenvalues of G'G for one channel at every triple of these frequencies, were the grid endless."""
        bends = [scale**2 * (2 - 2 * np.cos(at)) for scale, at in zip(self.scales, frequencies, strict=True)]
        if self.kind == "second":
            bends = [bend**2 for bend in bends]
        total: Array = functools.reduce(np.add.outer, bends)
        return total**2 if self.kind == "hessian" else total

    def squared_norm(self, grid: tuple[int, ...]) -> float:
        """A bound on the eigenvalues of G'G."""
        highest = [np.array([np.pi if grid[1] > 1 else 0.0]), np.array([np.pi]), np.array([np.pi])]
        return float(self.roughness(highest).item() * self.strengths(grid[0]).max() ** 2)

    def _components(self, *, is_volume: bool) -> list[_Taps]:
        axes = (0, 1, 2) if is_volume else (1, 2)
        if self.kind == "first":
            return [self._product({axis: _FORWARD}, self.scales[axis]) for axis in axes]
        components = [self._product({axis: _CENTRED}, self.scales[axis] ** 2) for axis in axes]
        if self.kind == "hessian":
            for one, other in itertools.combinations(axes, 2):
                scale = math.sqrt(2) * self.scales[one] * self.scales[other]
                components.append(self._product({one: _FORWARD, other: _FORWARD}, scale))
        return components

    @staticmethod
    def _product(by_axis: dict[int, dict[int, float]], scale: float) -> _Taps:
        lines = [by_axis.get(axis, {0: 1.0}).items() for axis in range(3)]
        return {
            tuple(offset for offset, _ in tap): scale * math.prod(factor for _, factor in tap)
            for tap in itertools.product(*lines)
        }


def opponent_basis(channels: int) -> Array:
    """Orthonormal rows: the mean first. For red, green and blue, then red against blue and green against both."""
    basis = np.cos(np.pi * np.outer(np.arange(channels), np.arange(channels) + 0.5) / channels)
    basis[np.abs(basis) < 1e-12] = 0
    normalised: Array = basis / np.linalg.norm(basis, axis=1, keepdims=True)
    return normalised


def mixed(matrix: Array, image: Array, *, in_place: bool = False) -> Array:
    """The matrix applied across the channels. One channel is left as it is."""
    if len(image) > 1:
        mix_channels(image := image if in_place else image.copy(), np.ascontiguousarray(matrix, image.dtype))
    return image
