"""The part of a picture from which its PSF is estimated, and by which `auto` judges it."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from restore_cli.engine.source import Source
from restore_cli.engine.subject import Conditions, subject_of
from restore_cli.inspection.flaws import MOST_CLIPPED
from restore_cli.kernels import Array
from restore_cli.pixels.series import Series
from restore_cli.pixels.stack import slabs
from restore_cli.settings import Nncgm

_MOST_VOXELS = 4096 * 4096
_FEWEST_CLIPPED = 4


def middle_frame(series: Series, conditions: Conditions, *, is_deep: bool) -> Sequence[Source]:
    """One source for each channel, with a point for its PSF."""
    series = series if is_deep else series.flattened()
    middle = replace(series, planes=series.planes[None, len(series.planes) // 2])
    return subject_of(middle, [np.ones((1,) * (2 + is_deep))], replace(conditions, variance=None), Nncgm()).sources


def unclipped_mean(sources: Sequence[Source]) -> Array:
    """By depth, row and column, with NaN where any of them is left out or clipped. Of a huge picture, its middle."""
    depth, rows, cols = sources[0].shape[1:]
    height = min(rows, max(math.isqrt(_MOST_VOXELS // depth), _MOST_VOXELS // depth // cols))
    width = min(cols, _MOST_VOXELS // depth // height)
    top, left = (rows - height) // 2, (cols - width) // 2
    mean, own = np.zeros((2, depth, height, width), np.float32)
    for source in sources:
        for deep, down, _ in slabs(own.shape):
            window = deep, slice(top + down.start, top + down.stop), slice(left, left + width)
            own[deep, down] = source.sound(window)[0]
        at_top = own == np.fmax.reduce(own, axis=None)
        if _FEWEST_CLIPPED <= np.count_nonzero(at_top) < MOST_CLIPPED * own.size:
            own[at_top] = np.nan
        mean += own / len(sources)
    image: Array = mean
    return image
