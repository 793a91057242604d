"""Loops over the "stamps" of stars, which are small square images.

They are compiled because a Python loop over thousands of stars holds the interpreter's lock, which would keep two tiles
from being fitted at once. Compiling saves a tenth of the time on a large star field. The C is in `c/stamps.h`.
"""

import numpy as np

from restore_cli.kernels.dispatch import Array, Indices, kernel


@kernel
def add_stamps(plane: Array, stamps: Array, corners: Indices, /) -> None:
    """Add stamps of the shape (stars, side, side) to a plane. What falls outside it is left out.

    `corners` has the row and the column of the plane on which each stamp's first pixel falls.
    """
    for stamp, (top, left) in zip(stamps, corners.tolist(), strict=True):
        on_plane, in_stamp = _common_part(plane.shape, stamp.shape, top, left)
        plane[on_plane] += stamp[in_stamp]


@kernel
def stamp_products(blocks: Array, left: Array, right: Array, pairs: Indices, /) -> None:
    """Fill `blocks` with the dot products between the stamps (small images) of each pair of overlapping stars.

        blocks[p, k, l]  =  sum over pixels of  left[first, k] * right[second, l],   for the stars in pairs[p]

    `left` and `right` have the shape (stars, parameters, side, side), and `blocks` has (pairs, parameters, parameters).
    A row of `pairs` is (first star, second star, down, across), where (down, across) is the second stamp's offset from
    the first in pixels. The products are summed where the two stamps overlap.
    """
    shape = left.shape[2:]
    for block, (first, second, down, across) in zip(blocks, pairs.tolist(), strict=True):
        in_first, in_second = _common_part(shape, shape, down, across)
        block[...] = np.einsum("kyx,lyx->kl", left[first, :, *in_first], right[second, :, *in_second])


def _common_part(
    frame_shape: tuple[int, ...], array_shape: tuple[int, ...], top: int, left: int
) -> tuple[tuple[slice, ...], tuple[slice, ...]]:
    """Return the overlap of a frame and an array placed at (top, left), as slices of the frame and of the array."""
    in_frame, in_array = [], []
    for length, side, start in zip(frame_shape, array_shape, (top, left), strict=True):
        first = max(start, 0)
        end = max(min(start + side, length), first)
        in_frame.append(slice(first, end))
        in_array.append(slice(first - start, end - start))
    return tuple(in_frame), tuple(in_array)
