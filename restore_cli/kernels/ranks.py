"""The median, maximum and mean of 3x3 pixels within a slice.

Beyond its edges the slice is mirrored about its last pixel.
"""

import numpy as np

from restore_cli.kernels.dispatch import Array, kernel


def _nine(image: Array, step: int) -> Array:
    rows, cols = image.shape[-2:]
    padded = np.pad(image, [(0, 0)] * (image.ndim - 2) + [(step, step)] * 2, "reflect")
    return np.array([padded[..., step * i :, step * j :][..., :rows, :cols] for i, j in np.ndindex(3, 3)])


@kernel
def median_of_nine(out: Array, image: Array, /) -> None:
    out[...] = np.partition(_nine(image, 1), 4, axis=0)[4]


@kernel
def greatest_around(out: Array, image: Array, step: int, sign: float, with_centre: bool, /) -> None:
    """Of the pixels that lie `step` apart. With a sign of -1 it is the least."""
    nine = _nine(sign * image, step)
    out[...] = sign * (nine if with_centre else np.delete(nine, 4, axis=0)).max(axis=0)


@kernel
def mean_around(out: Array, image: Array, step: int, centre: float, /) -> None:
    """Average the nine pixels that lie `step` apart, with the weights (1, `centre`, 1) along each axis."""
    line = np.array([1, centre, 1]) / (centre + 2)
    out[...] = np.tensordot(np.outer(line, line).ravel(), _nine(image, step), 1)
