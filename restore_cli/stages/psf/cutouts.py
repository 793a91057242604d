"""The pixels around a star or a bead, with NaN where they are unknown."""

import numpy as np
from numpy.typing import NDArray

from restore_cli.kernels import Array


def cut_out(image: Array, pixel: NDArray[np.intp], reach: NDArray[np.intp] | int) -> Array:
    first, last = np.maximum(pixel - reach, 0), np.minimum(pixel + reach + 1, image.shape)
    beyond = np.transpose([first - (pixel - reach), pixel + reach + 1 - last])
    return np.pad(image[*map(slice, first, last)].astype(float), beyond, constant_values=np.nan)


def median_of(cutouts: Array) -> Array:
    """Zero where none is known."""
    median: Array = np.nanmedian(np.where(np.isnan(cutouts).all(axis=0), 0, cutouts), axis=0)
    return median


def focal_rim(cutout: Array) -> Array:
    """The outermost pixels of the middle slice, where even a widefield PSF is dark."""
    focal = cutout[len(cutout) // 2]
    return np.concatenate([focal[[0, -1]].ravel(), focal[1:-1, [0, -1]].ravel()])
