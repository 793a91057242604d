"""Overlapping windows of one size on a volume, each weighted by a product of shares along the three axes."""

import functools
import itertools
from collections.abc import Iterator

import numpy as np

from restore_cli.kernels.dispatch import Array, Indices, kernel

_Box = tuple[slice, ...]


@kernel
def cut_windows(pieces: Array, volume: Array, starts: tuple[Indices, ...], shares: tuple[Array, ...], /) -> None:
    """A piece for each triple of starts, in row order. Beyond the volume they are zero."""
    pieces.fill(0)
    for piece, (outer, inner, weights) in zip(pieces, _windows(volume.shape, starts, shares), strict=True):
        piece[inner] = volume[outer] * weights[inner]


@kernel
def join_windows(volume: Array, pieces: Array, starts: tuple[Indices, ...], shares: tuple[Array, ...], /) -> None:
    """The adjoint."""
    volume.fill(0)
    for piece, (outer, inner, weights) in zip(pieces, _windows(volume.shape, starts, shares), strict=True):
        volume[outer] += piece[inner] * weights[inner]


def _windows(
    sides: tuple[int, ...], starts: tuple[Indices, ...], shares: tuple[Array, ...]
) -> Iterator[tuple[_Box, _Box, Array]]:
    """Where each lies in the volume, which part of it that is, and its weights."""
    for corner, lines in zip(itertools.product(*starts), itertools.product(*shares), strict=True):
        weights = functools.reduce(np.multiply.outer, lines)
        first = np.clip(corner, 0, sides)
        last = np.clip(np.add(corner, weights.shape), first, sides)
        inner = np.maximum(first - corner, 0)
        yield tuple(map(slice, first, last)), tuple(map(slice, inner, inner + last - first)), weights
