"""Denoising by groups of similar patches.

Reference patches lie `stride` apart, but the last one in each row and column ends at the edge. `match_patches` finds
a group of similar patches near each reference. `shrink_groups` denoises each group, and adds its patches to a "strip".
Each row of references has its own strip, so that no two threads write to one pixel. `gather_strips` sums the strips.

    image     (channels, 1, rows, columns)
    matches   (rows of references, columns of references, patches in a group)
    strips    (channels, rows of references, strip_rows, columns)

A strip spans the image rows that one row of references and their matches can cover. A match lies at an offset
(down, across) of at most `reach` pixels each way from its reference. `matches` holds that offset as the float

    (down + reach) * (2 reach + 1) + across + reach.

The C, in `c/patches.h`, takes only patches of side 6 and groups of 16.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from restore_cli.kernels.dispatch import Array, kernel

_SHARPENING_STEPS = 2  # the steps of 3 R^2 - 2 R^3 in `_shrunk`; a heuristic, which the C shares


class Patches(NamedTuple):
    """The geometry of the patches, in pixels."""

    side: int
    stride: int  # between references
    reach: int  # how far a match may lie from its reference, along each axis

    def starts(self, length: int) -> NDArray[np.intp]:
        """Return where the reference patches start along an axis of this length."""
        last = length - self.side
        return np.minimum(np.arange(0, last + self.stride, self.stride), last)

    @property
    def strip_rows(self) -> int:
        """The number of image rows that the matches of one row of references can cover."""
        return self.side + 2 * self.reach


@kernel
def match_patches(matches: Array, image: Array, patches: Patches, /) -> None:
    """Find the patches that differ least from each reference, by the sum of their squared differences.

    The reference itself comes first. It is repeated at the end if the image has too few patches to fill the group.
    Ties are broken by raster order.
    """
    side, _, reach = patches
    rows, cols = image.shape[-2:]
    windows = sliding_window_view(image[:, 0], (side, side), axis=(1, 2))  # windows[channel, top, left] is a patch
    tops = patches.starts(rows)[:, None]
    lefts = patches.starts(cols)
    references = windows[:, tops, lefts]

    distances = []
    for down, across in np.ndindex(2 * reach + 1, 2 * reach + 1):
        top = tops + down - reach
        left = lefts + across - reach
        inside_top = top.clip(0, rows - side)
        inside_left = left.clip(0, cols - side)
        distance = np.sum((windows[:, inside_top, inside_left] - references) ** 2, axis=(0, 3, 4))
        is_inside = (top == inside_top) & (left == inside_left)
        distances.append(np.where(is_inside, distance, np.inf))
    zero_offset = len(distances) // 2  # the index of the offset (0, 0)
    distances[zero_offset][...] = -1  # so that the reference comes first, even among identical patches

    table = np.stack(distances, axis=-1)
    nearest = np.argsort(table, kind="stable")[..., : matches.shape[-1]]
    is_found = np.isfinite(np.take_along_axis(table, nearest, -1))
    matches[...] = np.where(is_found, nearest, zero_offset)


@kernel
def shrink_groups(strips: Array, image: Array, matches: Array, patches: Patches, threshold: float, /) -> None:
    """Denoise each group of patches, and set the strips to the sums of the patches at the places they came from.

    A group is a matrix with a row for each patch. Its singular components are removed as noise if their squared
    singular values are below about `threshold`. A threshold of zero leaves the patches unchanged.
    """
    side, _, reach = patches
    rows, cols = image.shape[-2:]
    windows = sliding_window_view(image[:, 0], (side, side), axis=(1, 2))  # windows[channel, top, left] is a patch
    strips.fill(0)
    for strip_index, top in enumerate(patches.starts(rows)):
        down, across = np.divmod(matches[strip_index].astype(int), 2 * reach + 1)
        tops = (top + down - reach).clip(0, rows - side)
        lefts = (patches.starts(cols)[:, None] + across - reach).clip(0, cols - side)
        # The axes are (reference, patch in its group, pixel), with the pixels of all the channels in one run.
        groups = np.moveaxis(windows[:, tops, lefts], 0, 2).reshape(*tops.shape, -1)
        shrunk = _shrunk(groups, threshold).reshape(*tops.shape, len(image), side, side)
        for i, j in np.ndindex(side, side):
            # Pixel (i, j) of each patch, as an index into the flattened strip, which starts at the row top - reach.
            places = (tops - top + reach + i) * cols + lefts + j
            for channel, strip in enumerate(strips[:, strip_index]):
                np.add.at(strip.reshape(-1), places, shrunk[..., channel, i, j])


def _shrunk(groups: Array, threshold: float) -> Array:
    """Return groups of the shape (groups, patches, pixels), with their singular values shrunk about the mean patch.

    With M the Gram matrix of a centred group, R = threshold (M + threshold I)^-1 has eigenvalues near 1 for noise and
    near 0 for structure. Replacing R by 3 R^2 - 2 R^3 pushes those eigenvalues towards 1 and 0, so R approaches the
    projection on the noise. That costs far less than finding the singular vectors.
    """
    identity = np.eye(groups.shape[1])
    centred = groups - groups.mean(axis=1, keepdims=True)
    ridge = threshold or 1  # a threshold of zero makes R zero anyway, and the 1 keeps the matrix invertible
    to_noise = threshold * np.linalg.inv(centred @ centred.swapaxes(1, 2) + ridge * identity)  # R
    for _ in range(_SHARPENING_STEPS):
        to_noise = to_noise @ to_noise @ (3 * identity - 2 * to_noise)
    shrunk: Array = groups - to_noise @ centred
    return shrunk


@kernel
def gather_strips(image: Array, strips: Array, patches: Patches, /) -> None:
    """Set each pixel of the image to the sum of the strips that cover it."""
    reach = patches.reach
    rows = image.shape[-2]
    padded = np.zeros((len(image), rows + 2 * reach, image.shape[-1]), image.dtype)
    for strip_index, top in enumerate(patches.starts(rows)):
        padded[:, top : top + patches.strip_rows] += strips[:, strip_index]
    image[:, 0] = padded[:, reach : reach + rows]
