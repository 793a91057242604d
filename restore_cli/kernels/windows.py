"""Cut a volume into overlapping, weighted windows of one size, and join them again.

There is a window for each triple of starts along z, y and x, in row-major order. The weight of a pixel in a window is
the product of one factor along each axis. These factors are the "shares". A "piece" is a window's pixels times their
weights.

    volume   (depth, rows, columns)
    pieces   (windows, window depth, window rows, window columns)
    starts   for each axis, where each window starts, which may be outside the volume
    shares   for each axis, an array of the shape (starts, side of a window)

The C is in `c/overlap.h`.
"""

import functools
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from restore_cli.kernels.dispatch import Array, Indices, kernel


class _Window(NamedTuple):
    """The part of a window that lies inside the volume."""

    in_volume: tuple[slice, ...]
    in_piece: tuple[slice, ...]
    weights: Array  # of that part


@kernel
def cut_windows(pieces: Array, volume: Array, starts: tuple[Indices, ...], shares: tuple[Array, ...], /) -> None:
    """Copy each window of the volume into its piece, times its weights. Pixels beyond the volume are zero."""
    pieces.fill(0)
    for piece, window in zip(pieces, _windows(volume.shape, starts, shares), strict=True):
        piece[window.in_piece] = volume[window.in_volume] * window.weights


@kernel
def join_windows(volume: Array, pieces: Array, starts: tuple[Indices, ...], shares: tuple[Array, ...], /) -> None:
    """Multiply each piece by its weights, and set the volume to their sum. This is the adjoint of `cut_windows`."""
    volume.fill(0)
    for piece, window in zip(pieces, _windows(volume.shape, starts, shares), strict=True):
        volume[window.in_volume] += piece[window.in_piece] * window.weights


def _windows(sides: tuple[int, ...], starts: tuple[Indices, ...], shares: tuple[Array, ...]) -> Iterator[_Window]:
    """Yield each window of a volume with these sides, in row-major order."""
    for corner, axis_shares in zip(itertools.product(*starts), itertools.product(*shares), strict=True):
        weights = functools.reduce(np.multiply.outer, axis_shares)
        first = np.clip(corner, 0, sides)
        end = np.clip(np.add(corner, weights.shape), first, sides)
        skipped = np.maximum(first - corner, 0)  # the pixels of the window that come before the volume
        in_volume = tuple(map(slice, first, end))
        in_piece = tuple(map(slice, skipped, skipped + end - first))
        yield _Window(in_volume, in_piece, weights[in_piece])
