"""Crops that stand for an image of any size."""

import math
from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from restore_cli.data.stack import Window

_Item = TypeVar("_Item")


def spread_over(items: Sequence[_Item], most: int) -> list[_Item]:
    return [items[at] for at in np.unique(np.linspace(0, len(items) - 1, most).round().astype(int)).tolist()]


def crop_windows(shape: tuple[int, ...], size: tuple[int, ...], count: int) -> list[Window]:
    """About `count` windows of at most this size, on an even grid across the middle of the depth."""
    depth, rows, cols = shape[-3:]
    deep, height, width = (min(side, most) for side, most in zip((depth, rows, cols), size, strict=True))
    down = min(math.ceil(rows / height), count, max(1, round(math.sqrt(count * rows / cols))))
    across = min(math.ceil(cols / width), math.ceil(count / down))

    def along(side: int, length: int, number: int) -> list[slice]:
        starts = (min(max(round((k + 0.5) * side / number - length / 2), 0), side - length) for k in range(number))
        return [slice(start, start + length) for start in starts]

    return [
        (*along(depth, deep, 1), top, left) for top in along(rows, height, down) for left in along(cols, width, across)
    ]


def survey_windows(shape: tuple[int, ...], pixels: int) -> list[Window]:
    """The whole image if it has no more pixels than this, and otherwise crops that together have about as many."""
    if math.prod(shape) <= pixels:
        return [tuple(slice(0, side) for side in shape[-3:])]
    size = (16, 64, 64) if shape[-3] > 1 else (1, 128, 128)
    return crop_windows(shape, size, max(1, pixels // (shape[0] * math.prod(map(min, size, shape[-3:])))))
