"""A denoiser that needs no training: like patches together form a matrix of low rank, and noise does not.

It is a relative of Gu, Zhang, Zuo and Feng's weighted nuclear norm minimisation.
"""

import math

from restore_cli import kernels
from restore_cli.kernels import Array
from restore_cli.kernels.patches import Patches, gather_strips, match_patches, shrink_groups

PATCHES, _GROUP = Patches(side=6, stride=5, reach=10), 16  # the kernels are compiled for this side and this size


class GroupDenoiser:
    """The groups are matched on `guide`, and serve every later image of its shape."""

    def __init__(self, guide: Array) -> None:
        channels, _, rows, cols = guide.shape
        down, across = len(PATCHES.starts(rows)), len(PATCHES.starts(cols))
        self._matches = kernels.zeros((down, across, _GROUP), guide.dtype)
        self._strips = kernels.zeros((channels, down, PATCHES.strip_rows, cols), guide.dtype)
        match_patches(self._matches, guide[:1], PATCHES)
        ones = kernels.zeros((1, 1, rows, cols), guide.dtype) + 1
        self._shares = 1 / self._summed(ones, 0.0)

    def __call__(self, image: Array, noise: float) -> Array:
        # The greatest singular value that noise alone gives a group.
        singular = noise * (math.sqrt(_GROUP) + PATCHES.side * math.sqrt(len(image)))
        total = self._summed(image, singular**2)
        total *= self._shares
        return total

    def _summed(self, image: Array, threshold: float) -> Array:
        total, strips = kernels.zeros(image.shape, image.dtype), self._strips[: len(image)]
        shrink_groups(strips, image, self._matches, PATCHES, threshold)
        gather_strips(total, strips, PATCHES)
        return total
