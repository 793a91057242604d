"""Denoising by groups of similar patches.

Reference patches lie `stride` apart, with the last of each row and column flush with the edge. `match_patches` finds
the patches near each reference that are most like it. `shrink_groups` denoises each such group, and adds it to the
"strip" of its row of references, so that no two threads write to one pixel. `gather_strips` sums the strips.

    image     (channels, 1, rows, columns)
    matches   (rows of references, columns of references, patches in a group)
    strips    (channels, rows of references, strip_rows, columns)

A strip is a copy of the image rows that one row of references and its matches can cover. A matching patch may lie at
any of (2 reach + 1)^2 offsets from its reference. `matches` holds the index of that offset, counted row by row, as a
float.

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

    The reference itself comes first, and also fills any places that are left. Of equal patches, the earlier comes
    first.
    """
    side, _, reach = patches
    rows, cols = image.shape[-2:]
    windows = sliding_window_view(image[:, 0], (side, side), (1, 2))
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
    itself = len(distances) // 2
    distances[itself][...] = -1  # so that the reference comes first, even among identical patches

    table = np.stack(distances, axis=-1)
    nearest = np.argsort(table, kind="stable")[..., : matches.shape[-1]]
    is_found = np.isfinite(np.take_along_axis(table, nearest, -1))
    matches[...] = np.where(is_found, nearest, itself)


@kernel
def shrink_groups(strips: Array, image: Array, matches: Array, patches: Patches, threshold: float, /) -> None:
    """Denoise each group of patches, and set the strips to the sums of the patches at the places they came from.

    Directions in a group whose squared singular value is below the threshold are treated as noise. A threshold of zero
    leaves the patches unchanged.
    """
    side, _, reach = patches
    rows, cols = image.shape[-2:]
    windows = sliding_window_view(image[:, 0], (side, side), (1, 2))
    strips.fill(0)
    for number, top in enumerate(patches.starts(rows)):
        down, across = np.divmod(matches[number].astype(int), 2 * reach + 1)
        tops = (top + down - reach).clip(0, rows - side)
        lefts = (patches.starts(cols)[:, None] + across - reach).clip(0, cols - side)
        groups = np.moveaxis(windows[:, tops, lefts], 0, 2).reshape(*tops.shape, -1)
        shrunk = _shrunk(groups, threshold).reshape(*tops.shape, len(image), side, side)
        for i, j in np.ndindex(side, side):
            places = (tops - top + reach + i) * cols + lefts + j
            for channel, strip in enumerate(strips[:, number]):
                np.add.at(strip.reshape(-1), places, shrunk[..., channel, i, j])


def _shrunk(groups: Array, threshold: float) -> Array:
    """Return groups of the shape (groups, patches, pixels), with their singular values shrunk about the mean patch.

    With M the Gram matrix of a centred group, R = threshold (M + threshold I)^-1 has eigenvalues near 1 for noise and
    near 0 for structure. Each smooth step 3 R^2 - 2 R^3 brings R nearer to the projection on the noise, which costs
    far less than finding the singular vectors.
    """
    identity = np.eye(groups.shape[1])
    centred = groups - groups.mean(axis=1, keepdims=True)
    ridge = threshold or 1  # with a threshold of zero R is zero, but the inverse must still exist
    noise = threshold * np.linalg.inv(centred @ centred.swapaxes(1, 2) + ridge * identity)
    for _ in range(_SHARPENING_STEPS):
        noise = noise @ noise @ (3 * identity - 2 * noise)
    shrunk: Array = groups - noise @ centred
    return shrunk


@kernel
def gather_strips(image: Array, strips: Array, patches: Patches, /) -> None:
    """Set each pixel of the image to the sum of the strips that cover it."""
    reach = patches.reach
    rows = image.shape[-2]
    padded = np.zeros((len(image), rows + 2 * reach, image.shape[-1]), image.dtype)
    for number, top in enumerate(patches.starts(rows)):
        padded[:, top : top + patches.strip_rows] += strips[:, number]
    image[:, 0] = padded[:, reach : reach + rows]
