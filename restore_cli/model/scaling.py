"""Between a grid and one that has half as many pixels along some axes."""

from collections.abc import Sequence

import numpy as np

from restore_cli.kernels import Array


def binned(image: Array, axes: Sequence[int]) -> Array:
    """The means of pairs of pixels. An odd last one is paired with zero."""
    for axis in axes:
        even, odd = (image[(*[slice(None)] * axis, slice(first, None, 2))] for first in (0, 1))
        image = even.copy()
        image[*map(slice, odd.shape)] += odd
        image /= 2
    return image


def binned_psf(psf: Array, axes: Sequence[int]) -> Array:
    """The light that a pair of pixels sends to each other pair. Its origin is again at size // 2."""
    for axis in axes:
        taps = psf.shape[axis]
        offsets, reach = np.arange(taps) - taps // 2, (taps // 2 + 1) // 2
        tent = np.maximum(1 - np.abs(offsets / 2 - np.arange(-reach, reach + 1)[:, None]), 0)
        psf = np.moveaxis(np.tensordot(tent, psf, (1, axis)), 0, axis)
    return np.ascontiguousarray(psf)


def interpolated(coarse: Array, axis: int, first: int, margins: tuple[int, int], count: int) -> Array:
    """Linearly, to `count` pixels and their margins. The first of those pixels is half of the coarse one at `first`."""
    places = first + (np.arange(-margins[0], count + margins[1]) - 0.5) / 2
    below = np.floor(places).astype(int)
    share = (places - below).astype(coarse.dtype).reshape(-1, *[1] * (coarse.ndim - 1 - axis))
    lower, upper = (coarse.take(at, axis, mode="clip") for at in (below, below + 1))
    fine: Array = np.subtract(upper, lower, out=upper)
    fine *= share
    fine += lower
    return fine
