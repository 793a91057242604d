"""The median, maximum and mean of 3x3 pixels within a slice.

Beyond its edges, a slice is mirrored about its outermost pixel. `out` has the image's shape. The C is in `c/ranks.h`.
"""

import numpy as np

from restore_cli.kernels.dispatch import Array, kernel

_MIDDLE = 4  # the index of the middle one of nine


def _neighbourhoods(image: Array, step: int) -> Array:
    """Return the 3x3 pixels that lie `step` apart around each pixel, row by row on a new first axis."""
    rows, cols = image.shape[-2:]
    pad_widths = [(0, 0)] * (image.ndim - 2) + [(step, step)] * 2  # only the rows and columns are padded
    padded = np.pad(image, pad_widths, "reflect")
    return np.array([padded[..., step * i :, step * j :][..., :rows, :cols] for i, j in np.ndindex(3, 3)])


@kernel
def median_of_nine(out: Array, image: Array, /) -> None:
    """Set each pixel of `out` to the median of its 3x3 neighbourhood in the image."""
    out[...] = np.partition(_neighbourhoods(image, 1), _MIDDLE, axis=0)[_MIDDLE]


@kernel
def greatest_around(out: Array, image: Array, step: int, sign: float, with_centre: bool, /) -> None:
    """Set each pixel of `out` to the greatest of the 3x3 pixels that lie `step` apart around it.

    `sign` is 1 for the greatest, or -1 for the least. The pixel itself counts only if `with_centre` is true.
    """
    neighbours = _neighbourhoods(sign * image, step)
    if not with_centre:
        neighbours = np.delete(neighbours, _MIDDLE, axis=0)
    out[...] = sign * neighbours.max(axis=0)


@kernel
def mean_around(out: Array, image: Array, step: int, centre: float, /) -> None:
    """Average the nine pixels that lie `step` apart, with weights in the ratio 1 : `centre` : 1 along each axis."""
    axis_weights = np.array([1, centre, 1]) / (centre + 2)
    out[...] = np.tensordot(np.outer(axis_weights, axis_weights).ravel(), _neighbourhoods(image, step), 1)
