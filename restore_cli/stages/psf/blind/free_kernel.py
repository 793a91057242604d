"""A kernel of any shape, by a tournament from coarse to fine. Its size need not be known.

Alternating between the picture and the kernel finds only the nearest minimum, which may be a part of a long trail. So
several starts enter, at the scales that suit them, and the criterion thins them out as the cost grows.
"""

import itertools
import math
from collections.abc import Callable
from concurrent.futures import Executor, ThreadPoolExecutor
from functools import partial
from operator import itemgetter
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from restore_cli.kernels import Array, thread_count
from restore_cli.stages.psf.blind.criterion import Criterion
from restore_cli.stages.psf.blind.latent import Latent
from restore_cli.stages.psf.blind.pyramid import Pyramid

_ZOOM, _FIRST_SIZE = math.sqrt(2), 12  # the size is that of the largest kernel allowed, in the coarsest level's pixels
_ARC_LEVEL, _LATE_LEVEL, _ARCS = 2, 3, 4  # where the best arcs enter, and where a point does again
_ARC_LENGTHS, _ARC_ANGLES, _ARC_BENDS = (0.3, 0.45, 0.65, 0.9), 12, (-2, 0, 2)  # of the largest; radians in all
# By level, the last standing for all finer ones: the kernels that go on, their rounds, and the price of an edge.
_LEVELS = ((2, 15, 4e-3), (2, 10, 3e-3), (4, 8, 2e-3), (3, 8, 1.5e-3), (2, 6, 1e-3), (1, 5, 1e-3), (1, 6, 1e-3))
_TWINS = 0.97  # the likeness from which two kernels are one
_FINE_ROUNDS, _FINE_PRICE = 10, 4e-4
_LONG = 30  # of its own pixels
_SMALLEST_ISLAND = 0.02  # of the light
_ROOM = 6  # pixels to each side, into which the kernel may grow
_LEAST_NOISE = 1e-3
# The edges of a sharp photograph are this soft, in pixels. A sparse prior takes that for blur.
EDGE_SOFTNESS = 0.55
_NEIGHBOURS = np.ones((3, 3), bool)


class _Effort(NamedTuple):
    rounds: int
    price: float  # of an edge
    ridge: float = 2.0
    faintest: float = 0.03  # the share of its peak below which a kernel is cut to zero
    overshoot: float = 0.0


_SETTLING = _Effort(16, 3e-4, ridge=0.5, faintest=0.007, overshoot=1.5)

# Chosen by trial on a simulated JPEG with coarse noise of 4% of white.
_THROUGH_GRAIN = _Effort(30, 5e-3, ridge=1.0, faintest=0.02, overshoot=1.0)
_GRAIN_ZOOM = 2.0


def free_kernel(
    picture: Pyramid, criterion: Criterion, most: int, watch: Callable[[float], None]
) -> tuple[Array, float]:
    """At most `most` of the picture's pixels a side; and how many of those one of its own pixels is.

    A long trail differs across the frame by more than a finer level could add, so the search ends early.
    """
    levels, field = 1 + max(0, int(math.log(most / _FIRST_SIZE, _ZOOM))), list[Array]()
    with ThreadPoolExecutor(thread_count()) as pool:
        for level in range(levels):
            zoom = _ZOOM ** (levels - 1 - level)
            survivors, rounds, price = _LEVELS[min(level, len(_LEVELS) - 1)]
            starts = [enlarged(kernel, _ZOOM) for kernel in field]
            starts += _newcomers(level, criterion, zoom, most / zoom, pool)
            trial = partial(_trial, picture, criterion, zoom, most / zoom, _Effort(rounds, price))
            tried = pool.map(trial, starts) if len(starts) > 1 else map(trial, starts)  # one alone has all the cores
            field = _distinct([kernel for _, kernel in sorted(tried, key=itemgetter(0))])[:survivors]
            watch((level + 1) / levels)
            if level > _LATE_LEVEL + 1 and max(field[0].shape) > _LONG:
                break
    return field[0], zoom


def through_grain(picture: Pyramid, most: int) -> Array:
    """Find a kernel in a grainy image, where the criterion would take the grain for the scene and favour no blur.

    The image is halved to average the grain, edges are made dear, and one start is followed without any judging.
    """
    bound = min(most, _LONG) / _GRAIN_ZOOM
    kernel = _alternated(picture, _GRAIN_ZOOM, bound, _THROUGH_GRAIN, np.ones((2, 2)))
    return enlarged(sharpened(kernel), _GRAIN_ZOOM)


def finished(picture: Pyramid, kernel: Array, zoom: float, most: int) -> Array:
    """On the picture's own pixels, with its faint parts and without the `EDGE_SOFTNESS`."""
    if max(kernel.shape) > _LONG:
        return enlarged(sharpened(_alternated(picture, zoom, most / zoom, _SETTLING, kernel)), zoom)
    return sharpened(_polished(picture, kernel))


def _trial(
    picture: Pyramid, criterion: Criterion, zoom: float, most: float, effort: _Effort, start: Array
) -> tuple[float, Array]:
    """With its loss."""
    kernel = _alternated(picture, zoom, most, effort, start)
    return -criterion.gain(kernel, zoom), kernel


def _newcomers(level: int, criterion: Criterion, zoom: float, most: float, pool: Executor) -> list[Array]:
    if level == _ARC_LEVEL:
        shapes = itertools.product(most * np.array(_ARC_LENGTHS), np.arange(_ARC_ANGLES) / _ARC_ANGLES, _ARC_BENDS)
        arcs = [_arc(length, np.pi * turn, bend) for length, turn, bend in shapes]
        gains = np.array(list(pool.map(partial(criterion.gain_in_edges, zoom=zoom), arcs)))
        return [arcs[at] for at in np.argsort(-gains, kind="stable")[:_ARCS]]
    # A small kernel gathers a haze on the coarse levels, so a point also enters late, and on the last.
    sides = {0: (2, 3), 1: (4,)}.get(level, (2,) if level == _LATE_LEVEL or zoom == 1 else ())
    return [np.ones((side, side)) for side in sides]


def _arc(length: float, angle: float, bend: float) -> Array:
    headings = angle + bend * np.linspace(-0.5, 0.5, 8 * math.ceil(length))
    path = np.cumsum([np.sin(headings), np.cos(headings)], axis=1) * length / len(headings)
    path -= path.min(axis=1, keepdims=True)
    down, across = (np.maximum(1 - np.abs(np.arange(line.max() + 1)[:, None] - line), 0) for line in path)
    light: Array = down @ across.T
    return light


def _alternated(picture: Pyramid, zoom: float, most: float, effort: _Effort, start: Array) -> Array:
    """A faint trail gains light slowly, so each round goes on somewhat further than it was asked to."""
    kernel = _boxed(np.flip(start), _ROOM, most)
    image, known = picture.richest_crop(zoom, max(kernel.shape))
    latent = Latent(image, known, kernel, picture.paper)
    for left in reversed(range(effort.rounds)):
        latent.find_edges(effort.price)
        best = latent.best_kernel(effort.ridge)
        kernel = _pruned(np.maximum(best + effort.overshoot * bool(left) * (best - kernel), 0), effort.faintest)
        if kernel[[0, -1]].any() or kernel[:, [0, -1]].any():
            kernel = _boxed(kernel, _ROOM, most)
        if kernel.shape == latent.kernel_shape:
            latent.use(kernel)
        else:
            latent = Latent(image, known, kernel, picture.paper)
    return np.flip(_boxed(kernel, 1, most))


def _distinct(kernels: list[Array]) -> list[Array]:
    """Without any that is like an earlier one, at some shift."""
    shape = [2 * max(sides) for sides in zip(*(kernel.shape for kernel in kernels), strict=True)]
    spectra = [fft.rfft2(kernel / np.linalg.norm(kernel), shape) for kernel in kernels]
    return [
        kernel
        for count, (kernel, own) in enumerate(zip(kernels, spectra, strict=True))
        if all(fft.irfft2(own * other.conj(), shape).max() < _TWINS for other in spectra[:count])
    ]


def _polished(picture: Pyramid, kernel: Array) -> Array:
    """With all the detail and no threshold, but within one pixel of where the light has been found."""
    kernel, noise = np.flip(kernel), math.hypot(_LEAST_NOISE, picture.noise / 2)
    latent = Latent(*picture.richest_crop(1, max(kernel.shape)), kernel)
    latent.find_edges(_FINE_PRICE)
    support = ndimage.binary_dilation(kernel > 0, _NEIGHBOURS)
    for _ in range(_FINE_ROUNDS):
        latent.use(kernel := latent.best_kernel(latent.find_detail(noise), support=support))
    return np.flip(kernel)


def sharpened(kernel: Array) -> Array:
    """Without the `EDGE_SOFTNESS`, by a few steps of Richardson and Lucy."""
    sharp = soft = np.pad(kernel, 1)
    for _ in range(4):
        ratio = soft / (ndimage.gaussian_filter(sharp, EDGE_SOFTNESS) + 1e-12)
        sharp = sharp * ndimage.gaussian_filter(ratio, EDGE_SOFTNESS)
    return sharp[1:-1, 1:-1]


def _pruned(kernel: Array, faintest: float) -> Array:
    islands = ndimage.label(kernel > faintest * kernel.max(), _NEIGHBOURS)[0]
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


def enlarged(kernel: Array, zoom: float) -> Array:
    kernel = np.pad(kernel, 1)
    for _ in range(2):
        old, new = (np.arange(n) - (n - 1) / 2 for n in (len(kernel), math.ceil(len(kernel) * zoom)))
        kernel = (np.maximum(1 - np.abs(new[:, None] / zoom - old), 0) @ kernel).T
    return kernel
