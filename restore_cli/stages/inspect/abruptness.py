"""Measures how abrupt an image's strongest edges are, which tells a sharp image from a blurred one.

    abruptness  =  the least, over several directions, of  rise(1 pixel) / rise(4 pixels)

rise(n) is a high quantile of the absolute differences between pixels that lie n apart. A perfect step makes its whole
rise in one pixel, and scores 1. A ramp that is four pixels wide or more scores 1/4. The softest direction counts,
because motion leaves the edges that run along it sharp.

The caller chooses the directions and the pixels, and allows for noise if it needs to.
"""

import numpy as np
from numpy.typing import ArrayLike

from restore_cli.kernels import Array

# The distance, in pixels, over which an edge's whole rise is measured.
RISE = 4
# The strongest edges are the top 0.5% of the differences. Unlike the maximum, this ignores a few hot pixels.
_STRONGEST_QUANTILE = 0.995


def strongest_rise(differences: ArrayLike, axis: tuple[int, ...] | None = None) -> Array:
    """Return the rise of the strongest edges, from the absolute differences between pixels at one distance."""
    rise: Array = np.quantile(np.asarray(differences), _STRONGEST_QUANTILE, axis=axis)
    return rise


def abruptness_of(one_pixel_rises: ArrayLike, whole_rises: ArrayLike) -> float:
    """Return the share of the edges' whole rise that one pixel makes, in the softest direction.

    Each argument has a `strongest_rise` for each direction: over one pixel, and over `RISE` pixels. A direction in
    which nothing rises shows no blur, and scores 1.
    """
    pairs = zip(np.asarray(one_pixel_rises), np.asarray(whole_rises), strict=True)
    return float(np.min([one_pixel / whole if whole else 1.0 for one_pixel, whole in pairs]))
