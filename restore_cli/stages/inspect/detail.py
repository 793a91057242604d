"""Finds a detailed part of an image, on which settings can be tried quickly and judged by eye."""

import numpy as np

from restore_cli.data.image import Image
from restore_cli.data.views import Box
from restore_cli.kernels import Array
from restore_cli.stages.inspect.masked_volume import masked_volume

_SIDE = 400  # pixels; three such parts fit across a screen at 100%
_MOST_SIDE = 500  # an image that is no longer than this along an axis is taken whole
_MOST_PLACES = 9  # the most positions that are tried along each axis; this bounds the cost
_BIN = 4  # squares of this many pixels a side are averaged, so that noise does not count as detail


def detailed_part(image: Image) -> Box:
    """Return the box of about 400 pixels a side with most detail in the middle slice of the middle frame."""
    volume = masked_volume(image, len(image.planes) // 2, slice(None))
    middle = slice(image.depth // 2, image.depth // 2 + 1)
    boxes = [Box(rows, columns) for rows in _spans(volume.shape[2]) for columns in _spans(volume.shape[3])]
    return max(boxes, key=lambda box: _detail(volume.unmasked((middle, *box)).mean(axis=(0, 1))))


def _spans(length: int) -> list[slice]:
    """Return the ranges that are tried along one axis. They overlap by about half, unless that makes too many."""
    if length <= _MOST_SIDE:
        return [slice(0, length)]
    count = min(round(2 * length / _SIDE), _MOST_PLACES)
    starts = np.linspace(0, length - _SIDE, count).round().astype(int).tolist()
    return [slice(start, start + _SIDE) for start in starts]


def _detail(plane: Array) -> float:
    """Measure a plane's detail along each axis, and return the smaller figure.

    Edges that all run one way would not show a blur along that direction.

    The measure sums the square roots of the differences, so that many modest edges outweigh one lamp or hard border.
    """
    rows, columns = (side // _BIN for side in plane.shape)
    binned = plane[: rows * _BIN, : columns * _BIN].reshape(rows, _BIN, columns, _BIN).mean(axis=(1, 3))
    differences = (np.abs(np.diff(binned, axis=axis)) for axis in (0, 1))
    return min(float(np.nansum(np.sqrt(along_axis))) for along_axis in differences)
