"""Make one level of an image pyramid, which is the image at one size, from the next finer level.

Each pixel is the mean, by area, of the finer pixels that it covers. A window is a slice for each of the array's axes.
Along an axis that shrinks by the factor f, which need not be whole, the coarse pixel i covers the interval from i f to
(i + 1) f of the fine pixels. The mean is separable, so it is one sparse matrix product along each axis.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from restore_cli.data.stack import Window
from restore_cli.files.formats.ome_zarr.blocks import blocks_of, shape_of, strips_of, within
from restore_cli.files.storage import Pixels

# An overlap below this share of a pixel comes from rounding, and must not let a NaN into the neighbouring mean.
_LEAST_OVERLAP = 1e-6


def shrunk(finer: Any, factors: Sequence[float], window: Window) -> Pixels:
    """Return a window of the level that is smaller than the Zarr array `finer` by these factors, one for each axis."""
    covered = tuple(
        slice(math.floor(span.start * factor), min(math.ceil(span.stop * factor), side))
        for span, factor, side in zip(window, factors, finer.shape, strict=True)
    )
    weights = [_weights(*along_axis) for along_axis in zip(window, covered, factors, strict=True)]
    means = np.zeros(shape_of(window))
    for block in blocks_of(covered, finer.chunks):
        values = finer[block]
        for strip in strips_of(block):
            _add_share(means, values[within(strip, block)], weights, within(strip, covered))
    if finer.dtype.kind != "f":
        np.rint(means, out=means)
    return means.astype(finer.dtype)


def _weights(coarse: slice, fine: slice, factor: float) -> Any:
    """Return the sparse matrix that takes the `fine` pixels along one axis to the means of the `coarse` ones."""
    pixels = np.arange(coarse.start, coarse.stop)[:, None]
    starts = pixels * factor
    stops = np.minimum((pixels + 1) * factor, fine.stop)
    neighbours = np.floor(starts).astype(np.intp) + np.arange(math.ceil(factor) + 1)
    overlaps = np.minimum(neighbours + 1, stops) - np.maximum(neighbours, starts)
    rows, columns = np.nonzero(overlaps > _LEAST_OVERLAP * (stops - starts))
    shares = (overlaps / (stops - starts))[rows, columns]
    places = rows, neighbours[rows, columns] - fine.start
    return sparse.csc_array((shares, places), shape=(len(pixels), fine.stop - fine.start))


def _add_share(means: Pixels, values: Pixels, weights: list[Any], place: Window) -> None:
    """Add to `means`, in place, what a piece of the finer level contributes to them.

    `weights` has a matrix for each axis, and `place` says which columns of each matrix the piece's `values` match.
    """
    reached = []
    for axis, (matrix, span) in enumerate(zip(weights, place, strict=True)):
        part = matrix[:, span]
        if not part.nnz:
            return
        rows = slice(part.indices.min(), part.indices.max() + 1)
        moved = np.moveaxis(values, axis, 0)
        product = part[rows] @ moved.reshape(len(moved), -1).astype(np.float64, copy=False)
        values = np.moveaxis(product.reshape(-1, *moved.shape[1:]), 0, axis)
        reached.append(rows)
    means[tuple(reached)] += values
