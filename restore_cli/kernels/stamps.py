"""Loops over the "stamps" of stars, which are small square images.

They are compiled because a Python loop over thousands of stars holds the interpreter's lock, so that two tiles could
not be fitted at once. That saves a tenth of the time on a large star field. The C is in `c/stamps.h`.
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
    """Fill each pair's block with the dot products of its first star's `left` and its second's `right` stamps.

    `left` and `right` have the shape (stars, parameters, side, side), and `blocks` has (pairs, parameters, parameters).
    A row of `pairs` is (first star, second star, down, across), with the second's offset from the first in pixels.
    """
    shape = left.shape[2:]
    for block, (one, other, down, across) in zip(blocks, pairs.tolist(), strict=True):
        in_one, in_other = _common_part(shape, shape, down, across)
        block[...] = np.einsum("kyx,lyx->kl", left[one, :, *in_one], right[other, :, *in_other])


def _common_part(
    frame: tuple[int, ...], shape: tuple[int, ...], top: int, left: int
) -> tuple[tuple[slice, ...], tuple[slice, ...]]:
    """Return where an array of `shape`, with its corner at (top, left), meets a frame, as slices of each."""
    in_frame, in_array = [], []
    for length, side, start in zip(frame, shape, (top, left), strict=True):
        first = max(start, 0)
        end = max(min(start + side, length), first)
        in_frame.append(slice(first, end))
        in_array.append(slice(first - start, end - start))
    return tuple(in_frame), tuple(in_array)
