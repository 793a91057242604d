"""A kernel of any shape, from coarse to fine. Its window follows its light, so its size need not be known."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from restore_cli.estimation.latent import Latent
from restore_cli.estimation.pyramid import Pyramid
from restore_cli.kernels import Array

_ZOOM, _SMALLEST_PICTURE, _FIRST_SIZE = math.sqrt(2), 48, 5
_ROUNDS_PER_LEVEL, _FINE_ROUNDS = 5, 10
_RIDGE, _JUDGING_PRICE = 2.0, 2e-3
_FAINTEST, _SMALLEST_ISLAND = 0.025, 0.02  # of the peak, and of the light
_THICKEST_TRAIL, _SMALL_AREA = 9, 90  # a kernel that covers more has dissolved into a haze
_ROOM = 6  # pixels to each side, into which the kernel may grow
_LEAST_NOISE = 1e-3
# The edges of a sharp photograph are this soft, in pixels. A sparse prior takes that for blur.
EDGE_SOFTNESS = 0.55
_NEIGHBOURS = np.ones((3, 3), bool)


class Search(NamedTuple):
    first_price: float  # of an edge
    last_price: float
    doubt: float  # the standard errors by which the data must ask for light


# The bold one finds faint trails, but on a busy picture it may dissolve into a haze.
CAUTIOUS, BOLD = Search(8e-3, 2e-3, 4.0), Search(4e-3, 4e-4, 0.0)


def free_kernel(picture: Pyramid, most: int, search: Search, watch: Callable[[float], None]) -> Array | None:
    """At most `most` pixels a side, or None if it dissolves. It still holds the `EDGE_SOFTNESS`."""
    reduction = min(min(picture.shape) / _SMALLEST_PICTURE, most / _FIRST_SIZE)
    levels = 1 + max(0, int(math.log(reduction, _ZOOM)))
    prices = (
        np.geomspace(search.first_price, search.last_price, levels * _ROUNDS_PER_LEVEL).reshape(levels, -1).tolist()
    )
    kernel: Array = np.full((2, 2), 0.25)
    for level in range(levels):
        zoom = _ZOOM ** (levels - 1 - level)
        kernel = _boxed(_enlarged(kernel) if level else kernel, _ROOM, most / zoom)
        image, known = picture.richest_crop(zoom, max(kernel.shape))
        latent = Latent(image, known, kernel)
        for price in prices[level]:
            latent.find_edges(price)
            kernel = _pruned(latent.best_kernel(_RIDGE, doubt=search.doubt))
            if kernel[[0, -1]].any() or kernel[:, [0, -1]].any():
                kernel = _boxed(kernel, _ROOM, most / zoom)
            if kernel.shape == latent.kernel_shape:
                latent.use(kernel)
            else:
                latent = Latent(image, known, kernel)
        watch((level + 1) / levels)
        length = sum(_boxed(kernel, 0, most).shape)
        if not search.doubt and np.count_nonzero(kernel) > max(_SMALL_AREA, _THICKEST_TRAIL * length):
            return None
    return np.flip(_boxed(kernel, 1, most))


def edge_cost(picture: Pyramid, kernel: Array) -> float:
    """What the picture's edges cost once this kernel is undone. A wrong one adds rings, and so edges."""
    return Latent(*picture.richest_crop(1, 0), np.flip(kernel / kernel.sum())).cost(_JUDGING_PRICE)


def polished(picture: Pyramid, kernel: Array) -> Array:
    """With all the detail and no threshold, but within one pixel of where the light has been found."""
    kernel, noise = np.flip(kernel), math.hypot(_LEAST_NOISE, picture.noise / 2)
    latent = Latent(*picture.richest_crop(1, max(kernel.shape)), kernel)
    latent.find_edges(BOLD.last_price)
    support = ndimage.binary_dilation(kernel > 0, _NEIGHBOURS)
    for _ in range(_FINE_ROUNDS):
        latent.use(kernel := latent.best_kernel(latent.find_detail(noise), support=support))
    return _sharpened(np.flip(kernel))


def _sharpened(kernel: Array) -> Array:
    """Without the `EDGE_SOFTNESS`, by a few steps of Richardson and Lucy."""
    sharp = soft = np.pad(kernel, 1)
    for _ in range(8):
        ratio = soft / (ndimage.gaussian_filter(sharp, EDGE_SOFTNESS) + 1e-12)
        sharp = sharp * ndimage.gaussian_filter(ratio, EDGE_SOFTNESS)
    return sharp[1:-1, 1:-1]


def _pruned(kernel: Array) -> Array:
    islands = ndimage.label(kernel > _FAINTEST * kernel.max(), _NEIGHBOURS)[0]
    light = np.bincount(islands.ravel(), kernel.ravel())
    light[0] = 0
    kept: Array = kernel * (light >= min(_SMALLEST_ISLAND * light.sum(), light.max()))[islands]
    kept /= kept.sum()
    return kept


def _boxed(kernel: Array, room: int, most: float) -> Array:
    """Its light with this much room around; or, if that is more than `most` pixels, the brightest stretch of it."""
    for _ in range(2):
        profile, length = kernel.sum(axis=1), math.ceil(most)
        first, last = np.flatnonzero(profile)[[0, -1]].tolist()
        spare = min(room, max(0, (length - (last + 1 - first)) // 2))
        if last + 1 - first > length:
            first = int(np.convolve(profile, np.ones(length), "valid").argmax())
            last = first + length - 1
        kernel = np.pad(kernel[first : last + 1], ((spare, spare), (0, 0))).T
    return kernel / float(kernel.sum())


def _enlarged(kernel: Array) -> Array:
    kernel = np.pad(kernel, 1)
    for _ in range(2):
        old, new = (np.arange(n) - (n - 1) / 2 for n in (len(kernel), math.ceil(len(kernel) * _ZOOM)))
        kernel = (np.maximum(1 - np.abs(new[:, None] / _ZOOM - old), 0) @ kernel).T
    return kernel
