"""Computes the input of the confidence network, which estimates how much of a restoration's change is true detail.

The "change" is the restored image less the input image. The "contrast" is the input's local standard deviation. The
scripts that train the network use this module too.
"""

from typing import NamedTuple

import numpy as np

from restore_cli.kernels import Array
from restore_cli.stages.inspect.neighbours import smoothed

BLOCK = 8  # pixels a side; the network has one output for each block

_CONTRAST_FLOOR = 0.003  # added to the contrast so that a flat area is not amplified; about one 8-bit grey level
_LARGEST_FEATURE = 8.0  # in units of the local contrast; a larger change is no more informative


class Features(NamedTuple):
    """The network's input."""

    planes: Array  # (image - local mean) / contrast, and change / contrast, as (2, rows, columns)
    contrast: Array  # the local standard deviation, for each block


def features_of(image: Array, change: Array) -> Features:
    """Normalise a grey image, whose white is about 1, and its change. Their sides are multiples of `BLOCK`."""
    detail = image - upsampled(smoothed(block_means(image)))
    variance = smoothed(smoothed(block_means(detail * detail)))
    contrast = np.sqrt(variance) + np.float32(_CONTRAST_FLOOR)
    planes = np.stack([detail, change]) / upsampled(contrast)
    return Features(planes.clip(-_LARGEST_FEATURE, _LARGEST_FEATURE), contrast)


def block_means(plane: Array) -> Array:
    """Return the mean of each block of a plane whose sides are multiples of `BLOCK`."""
    rows, columns = plane.shape
    row_sums = plane.reshape(rows // BLOCK, BLOCK, columns).sum(axis=1)
    means: Array = row_sums.reshape(rows // BLOCK, columns // BLOCK, BLOCK).sum(axis=2) / BLOCK**2
    return means


def upsampled(blocks: Array) -> Array:
    """Enlarge an array with one value a block to one value a pixel, by linear interpolation."""
    rows, columns = (np.arange(BLOCK * count) for count in blocks.shape)
    return sampled_at(blocks, rows, columns, BLOCK)


def sampled_at(blocks: Array, rows: np.ndarray, columns: np.ndarray, pixels_per_block: float) -> Array:
    """Interpolate linearly between the centres of the blocks, at the pixels of these rows and columns."""
    for axis, pixels in ((1, columns), (0, rows)):
        places = (pixels + 0.5) / pixels_per_block - 0.5  # in blocks, with 0 at the centre of the first block
        before = np.floor(places).astype(int)
        share = np.expand_dims((places - before).astype(blocks.dtype), 1 - axis)
        lower = blocks.take(before, axis, mode="clip")
        blocks = lower + share * (blocks.take(before + 1, axis, mode="clip") - lower)
    return blocks
