"""Make one level of an image pyramid by shrinking the next finer level.

Each pixel is the mean, by area, of the finer pixels that it covers. A window is a slice for each of the array's axes.
Along an axis that shrinks by the factor f, which need not be whole, the coarse pixel i covers the fine pixels from
i * f to (i + 1) * f. The mean is separable, so it is one sparse matrix product along each axis.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from restore_cli.data.stack import Window
from restore_cli.files.formats.ome_zarr.blocks import blocks_of, shape_of, strips_of, within
from restore_cli.files.storage import Pixels

# An overlap below this share of a coarse pixel is a rounding error. It is dropped, or else a NaN in the fine pixel
# would spread to a coarse pixel that does not cover it.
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
    # The arrays have a row for each coarse pixel, and a column for each fine pixel that may overlap it.
    coarse_pixels = np.arange(coarse.start, coarse.stop)[:, None]
    starts = coarse_pixels * factor
    stops = np.minimum((coarse_pixels + 1) * factor, fine.stop)
    fine_pixels = np.floor(starts).astype(np.intp) + np.arange(math.ceil(factor) + 1)
    overlaps = np.minimum(fine_pixels + 1, stops) - np.maximum(fine_pixels, starts)
    rows, columns = np.nonzero(overlaps > _LEAST_OVERLAP * (stops - starts))
    shares = (overlaps / (stops - starts))[rows, columns]
    places = rows, fine_pixels[rows, columns] - fine.start
    return sparse.csc_array((shares, places), shape=(len(coarse_pixels), fine.stop - fine.start))


def _add_share(means: Pixels, values: Pixels, weights: list[Any], place: Window) -> None:
    """Add to `means`, in place, what a piece of the finer level contributes to them.

    `weights` has a matrix for each axis, and `place` says which columns of each matrix the piece's `values` match.
    """
    reached = []
    for axis, (matrix, span) in enumerate(zip(weights, place, strict=True)):
        part = matrix[:, span]
        if not part.nnz:
            return
        rows = slice(part.indices.min(), part.indices.max() + 1)  # the coarse pixels that the piece contributes to
        moved = np.moveaxis(values, axis, 0)
        product = part[rows] @ moved.reshape(len(moved), -1).astype(np.float64, copy=False)
        values = np.moveaxis(product.reshape(-1, *moved.shape[1:]), 0, axis)
        reached.append(rows)
    means[tuple(reached)] += values
