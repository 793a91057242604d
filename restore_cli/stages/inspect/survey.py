"""Choose crops that stand for a whole image, so that measuring it takes a bounded time whatever its size.

A shape is (channels, depth, rows, columns). A window is a slice of each of the last three, and takes every channel.
"""

import math
from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from restore_cli.data.stack import Window

_Item = TypeVar("_Item")

# The depth, rows and columns of a survey's crops. Both are heuristics.
_PLANE_CROP = (1, 128, 128)
_VOLUME_CROP = (16, 64, 64)


def spread_over(items: Sequence[_Item], most: int) -> list[_Item]:
    """Pick at most `most` of the items, evenly spaced from the first to the last."""
    indices = np.unique(np.linspace(0, len(items) - 1, most).round().astype(int))
    return [items[index] for index in indices.tolist()]


def crop_windows(shape: tuple[int, ...], size: tuple[int, ...], count: int) -> list[Window]:
    """Lay about `count` windows of at most this `size` on an even grid over the frame, at the middle of the depth."""
    depth, rows, cols = shape[-3:]
    thickness, height, width = (min(side, limit) for side, limit in zip((depth, rows, cols), size, strict=True))

    # The grid has about the frame's proportions, and no more windows along an axis than it takes to cover it.
    proportional_rows = max(1, round(math.sqrt(count * rows / cols)))
    grid_rows = min(math.ceil(rows / height), count, proportional_rows)
    grid_cols = min(math.ceil(cols / width), math.ceil(count / grid_rows))

    [slices] = _even_slices(depth, thickness, count=1)
    return [
        (slices, row_range, col_range)
        for row_range in _even_slices(rows, height, grid_rows)
        for col_range in _even_slices(cols, width, grid_cols)
    ]


def survey_windows(shape: tuple[int, ...], pixels: int) -> list[Window]:
    """Return windows that together hold about this many `pixels`, or the whole image if it has no more."""
    sides = shape[-3:]
    if math.prod(shape) <= pixels:
        return [tuple(slice(0, side) for side in sides)]
    size = _VOLUME_CROP if sides[0] > 1 else _PLANE_CROP
    pixels_per_crop = shape[0] * math.prod(map(min, size, sides))
    return crop_windows(shape, size, max(1, pixels // pixels_per_crop))


def _even_slices(axis_length: int, length: int, count: int) -> list[slice]:
    """Centre a slice of this `length` on each of `count` equal parts of an axis, moved inwards if it sticks out."""
    slices = []
    for index in range(count):
        centre = (index + 0.5) * axis_length / count
        start = min(max(round(centre - length / 2), 0), axis_length - length)
        slices.append(slice(start, start + length))
    return slices
