"""Scan one channel of a comparison, to choose its tone and to find where it has most detail.

A comparison holds the versions of an image, which are the input and its results. A tone is the curve from pixel values
to the greys on the screen. The page's viewer zooms in on the most detailed place, and keeps that place at full size if
the rest has to be binned. Detail is measured as the sum of the squared differences between neighbours in a row. The
constants are heuristics.
"""

import math
from dataclasses import dataclass

import numpy as np

from restore_cli.data.stack import strips
from restore_cli.data.views import Box
from restore_cli.jobs.page.comparison import Comparison, evenly_spaced
from restore_cli.jobs.page.tone import Tone, choose_tone
from restore_cli.kernels import Array

_MOST_SLICES = 64  # of a z-stack; a deeper stack is read at evenly spaced slices
_SAMPLE_SIZE = 100_000  # values, roughly, that are taken from the input, and again from all the results together
_CELL = 64  # pixels; the detail is located to a cell of this side
_FIRST_RESULT = 1  # among the versions, of which the input is 0


@dataclass(frozen=True)
class Overview:
    """One channel's tone, and the slice, row and column at which its first result has most detail."""

    tone: Tone
    z: int
    row: int
    column: int

    def square(self, side: int, shape: tuple[int, int]) -> tuple[slice, slice]:
        """Return the rows and columns of a square around the detail, moved or cut to fit an image of this shape."""
        spans = []
        for middle, length in zip((self.row, self.column), shape, strict=True):
            start = max(0, min(middle - side // 2, length - side))
            spans.append(slice(start, min(start + side, length)))
        return spans[0], spans[1]


def overview_of(comparison: Comparison, channel: int) -> Overview:
    """Make a channel's overview from the first time point of every version, read a strip at a time."""
    height, width = comparison.shape
    depth = comparison.image.depth
    slices = evenly_spaced(depth, _MOST_SLICES, included=depth // 2)
    values_per_version = len(slices) * height * width * len(comparison.planes(channel, frame=0, z=0))
    result_count = len(comparison.versions) - 1
    input_samples: list[Array] = []
    result_samples: list[Array] = []
    low, high = math.inf, -math.inf
    detail_by_slice = np.zeros(depth)
    detail_by_cell = np.zeros((height, math.ceil(width / _CELL)))  # for each row, and each cell of columns
    for z in slices:
        for rows, columns in strips(comparison.shape):
            for index, version in enumerate(comparison.versions):
                values = version.read(comparison.planes(channel, frame=0, z=z), rows, columns)
                low = float(np.fmin.reduce(values, axis=None, initial=low))  # `fmin` and `fmax` ignore NaN
                high = float(np.fmax.reduce(values, axis=None, initial=high))
                if index < _FIRST_RESULT:
                    input_samples.append(_sample(values, values_per_version))
                else:
                    result_samples.append(_sample(values, values_per_version * result_count))
                if index == _FIRST_RESULT:
                    plane = values[len(values) // 2]  # the only plane, or the green one of an RGB image
                    detail = _detail(plane, comparison.image.safe_unit)
                    detail_by_slice[z] += detail.sum()
                    detail_by_cell[rows] += detail

    tone = choose_tone(comparison, np.concatenate(input_samples), np.concatenate(result_samples), low, high)
    busiest_slice = int(detail_by_slice.argmax()) if detail_by_slice.any() else depth // 2
    row, column = _busiest_place(detail_by_cell, comparison.restored or Box.of(comparison.shape))
    return Overview(tone, busiest_slice, row, column)


def _sample(values: Array, total: int) -> Array:
    """Return every nth value of a strip, without those that are not finite.

    All the strips together hold `total` values, and n is chosen so that they yield about `_SAMPLE_SIZE`.
    """
    # `| 1` makes the stride odd. With an even width, an even stride would keep hitting the same columns.
    stride = (total // _SAMPLE_SIZE) | 1
    sample = values.ravel()[::stride]
    return sample[np.isfinite(sample)]


def _detail(strip: Array, unit: float) -> Array:
    """Sum the squared differences along each row, for each cell of columns. Dividing by `unit` prevents overflow."""
    steps = np.diff(strip, axis=1, append=strip[:, -1:]) / unit
    return np.add.reduceat(np.nan_to_num(steps * steps), np.arange(0, strip.shape[1], _CELL), axis=1)


def _busiest_place(detail_by_cell: Array, box: Box) -> tuple[int, int]:
    """Find the square cell of a box that has most detail. Return its most detailed row, and its middle column."""
    first_cell = box.columns.start // _CELL
    in_box = detail_by_cell[box.rows, first_cell : math.ceil(box.columns.stop / _CELL)]
    squares = np.add.reduceat(in_box, np.arange(0, len(in_box), _CELL))  # the sums over each `_CELL` rows
    cell_row, cell_column = divmod(int(squares.argmax()), squares.shape[1])
    top = cell_row * _CELL
    row = top + int(in_box[top : top + _CELL, cell_column].argmax())
    column = (first_cell + cell_column) * _CELL + _CELL // 2
    return box.rows.start + row, min(max(column, box.columns.start), box.columns.stop - 1)
