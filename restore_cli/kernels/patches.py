"""Denoising by groups of like patches. Images are planes with any channels.

Reference patches lie `stride` apart, with the last of each row and column flush with the edge. A match is the number
of its offset among those within the reach, counted row by row. Each row of references adds its groups to a strip of
its own, so that no two threads write to one pixel.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from restore_cli.kernels.dispatch import Array, kernel


class Patches(NamedTuple):
    side: int
    stride: int
    reach: int

    def starts(self, length: int) -> NDArray[np.intp]:
        """Of the references along an axis."""
        last = length - self.side
        return np.minimum(np.arange(0, last + self.stride, self.stride), last)

    @property
    def strip_rows(self) -> int:
        return self.side + 2 * self.reach


@kernel
def match_patches(matches: Array, image: Array, patches: Patches, /) -> None:
    """For each reference, the patches that differ least from it: itself first, and of equals the earlier."""
    side, reach, (rows, cols) = patches.side, patches.reach, image.shape[-2:]
    windows = sliding_window_view(image[:, 0], (side, side), (1, 2))
    tops, lefts = patches.starts(rows)[:, None], patches.starts(cols)
    own, distances = windows[:, tops, lefts], []
    for down, across in np.ndindex(2 * reach + 1, 2 * reach + 1):
        top, left = tops + down - reach, lefts + across - reach
        inside_top, inside_left = top.clip(0, rows - side), left.clip(0, cols - side)
        distance = np.sum((windows[:, inside_top, inside_left] - own) ** 2, axis=(0, 3, 4))
        distances.append(np.where((top == inside_top) & (left == inside_left), distance, np.inf))
    itself = len(distances) // 2
    distances[itself][...] = -1
    table = np.stack(distances, axis=-1)
    nearest = np.argsort(table, kind="stable")[..., : matches.shape[-1]]
    matches[...] = np.where(np.isfinite(np.take_along_axis(table, nearest, -1)), nearest, itself)


@kernel
def shrink_groups(strips: Array, image: Array, matches: Array, patches: Patches, threshold: float, /) -> None:
    """Shrink each group's singular values about its mean patch, and sum the patches where they came from.

    With G the group's Gram matrix, R = threshold / (G + threshold) is near 1 for noise and near 0 for structure. Two
    smooth steps 3 R^2 - 2 R^3 sharpen that, which costs far less than finding the singular vectors.
    """
    side, reach, (rows, cols) = patches.side, patches.reach, image.shape[-2:]
    windows, identity = sliding_window_view(image[:, 0], (side, side), (1, 2)), np.eye(matches.shape[-1])
    strips.fill(0)
    for number, top in enumerate(patches.starts(rows)):
        down, across = np.divmod(matches[number].astype(int), 2 * reach + 1)
        tops = (top + down - reach).clip(0, rows - side)
        lefts = (patches.starts(cols)[:, None] + across - reach).clip(0, cols - side)
        groups = np.moveaxis(windows[:, tops, lefts], 0, 2).reshape(*tops.shape, -1)
        centred = groups - groups.mean(axis=1, keepdims=True)
        noise = threshold * np.linalg.inv(centred @ centred.swapaxes(1, 2) + (threshold or 1) * identity)
        for _ in range(2):
            noise = noise @ noise @ (3 * identity - 2 * noise)
        shrunk = (groups - noise @ centred).reshape(*tops.shape, len(image), side, side)
        for i, j in np.ndindex(side, side):
            places = (tops - top + reach + i) * cols + lefts + j
            for channel, strip in enumerate(strips[:, number]):
                np.add.at(strip.reshape(-1), places, shrunk[..., channel, i, j])


@kernel
def gather_strips(image: Array, strips: Array, patches: Patches, /) -> None:
    """Each pixel becomes the sum of the strips that cover it."""
    reach, rows = patches.reach, image.shape[-2]
    padded = np.zeros((len(image), rows + 2 * reach, image.shape[-1]), image.dtype)
    for number, top in enumerate(patches.starts(rows)):
        padded[:, top : top + patches.strip_rows] += strips[:, number]
    image[:, 0] = padded[:, reach : reach + rows]
