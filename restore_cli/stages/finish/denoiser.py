"""A non-local, low-rank denoiser that needs no training.

Reference patches are taken on a regular grid, and each is grouped with the nearby patches that are most like it. A
matrix whose rows are similar patches has a low rank, whereas a matrix of noise has full rank. So the small singular
values of each group are shrunk, and every pixel becomes the mean of all the denoised patches that cover it.
`kernels/patches.py` has the rule of shrinkage.

The method is a relative of Gu, Zhang, Zuo and Feng, "Weighted Nuclear Norm Minimization with Application to Image
Denoising", 2014, doi:10.1109/CVPR.2014.366. Images have the shape (channels, 1, rows, columns).
"""

import math

from restore_cli import kernels
from restore_cli.kernels import Array
from restore_cli.kernels.patches import Patches, gather_strips, match_patches, shrink_groups

# Chosen by trial, together with the constants in refine.py. The C kernels are compiled for this patch side and this
# group size.
PATCHES = Patches(side=6, stride=5, reach=10)  # pixels: a patch's side, the references' spacing, the search radius
_GROUP_SIZE = 16  # patches


class GroupDenoiser:
    """A denoiser whose groups of patches are matched once, on the first channel of `guide`.

    It can then be called on any image with the guide's shape and type.
    """

    def __init__(self, guide: Array) -> None:
        channels, _, rows, cols = guide.shape
        reference_rows = len(PATCHES.starts(rows))
        reference_cols = len(PATCHES.starts(cols))
        self._matches = kernels.zeros((reference_rows, reference_cols, _GROUP_SIZE), guide.dtype)
        # Each row of references sums its patches in a strip of its own, so that no two threads write to one pixel.
        self._strips = kernels.zeros((channels, reference_rows, PATCHES.strip_rows, cols), guide.dtype)
        match_patches(self._matches, guide[:1], PATCHES)

        # An image of ones, with no shrinkage, counts the patches that cover each pixel.
        ones = kernels.zeros((1, 1, rows, cols), guide.dtype) + 1
        self._inverse_coverage = 1 / self._sum_of_patches(ones, threshold=0.0)

    def __call__(self, image: Array, noise: float) -> Array:
        """Return a denoised copy of an image whose noise is white, with the standard deviation `noise`."""
        # The greatest singular value of an m x n matrix of noise is about noise * (sqrt(m) + sqrt(n)). A group has a
        # row for each patch, and side^2 columns for each channel.
        channels = len(image)
        noise_singular_value = noise * (math.sqrt(_GROUP_SIZE) + PATCHES.side * math.sqrt(channels))
        denoised = self._sum_of_patches(image, threshold=noise_singular_value**2)
        denoised *= self._inverse_coverage
        return denoised

    def _sum_of_patches(self, image: Array, threshold: float) -> Array:
        """Shrink every group, and add each patch back at its own place. `threshold` is a squared singular value."""
        total = kernels.zeros(image.shape, image.dtype)
        strips = self._strips[: len(image)]
        shrink_groups(strips, image, self._matches, PATCHES, threshold)
        gather_strips(total, strips, PATCHES)
        return total
