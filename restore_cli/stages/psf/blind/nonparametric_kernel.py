"""Searches an image's edges for a non-parametric kernel: one of any shape, such as the trail of a shaking camera.

The search alternates between the sharp image and the kernel (latent.py), on ever finer copies of the image,
called levels. Alternating finds only the nearest local minimum, which may be just a part of a long trail. Several
starting kernels therefore compete. After each level, only the few kernels with most evidence are kept.
A kernel's evidence is how much likelier the image is under it than under no blur (criterion.py).

Kernels have the shape (rows, columns), which grows and shrinks with their contents. A kernel's `zoom` is the side of
one of its pixels, in pixels of the image. A `bound` is the longest side that a kernel may have. A constant with no
stated source is a heuristic.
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
from restore_cli.stages.psf.blind.pyramid import GreyPyramid


class _Schedule(NamedTuple):
    """The settings of one run of alternating steps."""

    rounds: int
    edge_penalty: float  # on each pixel of the sharp image that has an edge
    ridge: float = 2.0  # the weight of the kernel's squared norm
    faintest: float = 0.03  # the share of its peak below which a kernel is cut to zero
    overshoot: float = 0.0  # each update of the kernel is multiplied by 1 + this, since a faint trail grows slowly


class _Level(NamedTuple):
    """One scale of the search."""

    survivors: int  # the number of kernels that go on to the next level
    schedule: _Schedule


_LEVEL_RATIO = math.sqrt(2)  # of the pixels' side, from one level to the next
_COARSEST_BOUND = 12  # level 0, the coarsest, is shrunk until the bound is just over this many of its pixels
# The levels, from the coarsest on. The last entry also serves all finer levels.
_LEVELS = (
    _Level(survivors=2, schedule=_Schedule(rounds=15, edge_penalty=4e-3)),
    _Level(survivors=2, schedule=_Schedule(rounds=10, edge_penalty=3e-3)),
    _Level(survivors=4, schedule=_Schedule(rounds=8, edge_penalty=2e-3)),
    _Level(survivors=3, schedule=_Schedule(rounds=8, edge_penalty=1.5e-3)),
    _Level(survivors=2, schedule=_Schedule(rounds=6, edge_penalty=1e-3)),
    _Level(survivors=1, schedule=_Schedule(rounds=5, edge_penalty=1e-3)),
    _Level(survivors=1, schedule=_Schedule(rounds=6, edge_penalty=1e-3)),
)

# Small uniform squares enter as starting kernels at the first two levels. If the true kernel is small, these early
# starts pick up a spurious halo on the coarse levels. A fresh square therefore enters at a later level, and another at
# full size.
_EARLY_SQUARES = {0: (2, 3), 1: (4,)}  # level: the squares' sides in pixels
_LATE_SQUARE = 2  # pixels a side
_LATE_LEVEL = 3

# Circular arcs of every combination of length, direction and turn are ranked at this level. The best few become
# starting kernels.
_ARC_LEVEL = 2
_ARCS_KEPT = 4
_ARC_LENGTHS = (0.3, 0.45, 0.65, 0.9)  # shares of the bound
_ARC_DIRECTIONS = 12  # spread evenly over 180 degrees
_ARC_TURNS = (-2, 0, 2)  # radians, from one end to the other
_ARC_POINTS_PER_PIXEL = 8

_DUPLICATE_CORRELATION = 0.97  # two kernels whose normalised correlation reaches this, at any shift, count as one
_SMALLEST_ISLAND = 0.02  # of a kernel's flux; a detached part with less is removed
_GROWTH_MARGIN = 6  # pixels to each side, into which a kernel may grow
_EIGHT_NEIGHBOURS = np.ones((3, 3), bool)

_LONG_KERNEL = 30  # a kernel is long if a side has more than this many of its own pixels
# To finish a kernel is to fit its faint parts too. A long kernel is finished at its own zoom, by this schedule.
_FINISH_OF_LONG_KERNEL = _Schedule(rounds=16, edge_penalty=3e-4, ridge=0.5, faintest=0.007, overshoot=1.5)
# A shorter kernel is finished at full size by `_polish`, with these settings.
_POLISH_ROUNDS = 10
_POLISH_EDGE_PENALTY = 4e-4
_LEAST_NOISE = 1e-3  # the least noise that the polish assumes, in an image whose values span 0 to 0.8

# The search in a grainy image. Chosen by trial on a simulated JPEG with coarse noise of 4% of white.
_GRAIN_SCHEDULE = _Schedule(rounds=30, edge_penalty=5e-3, ridge=1.0, faintest=0.02, overshoot=1.0)
_GRAIN_ZOOM = 2.0

# In fine texture the search converges slowly, and ends with part of a trail. This schedule carries it further: the high
# penalty ignores the texture, and the overshoot lets the missing parts grow. Chosen by trial on the sample photograph.
_CONTINUATION = _Schedule(rounds=20, edge_penalty=3e-3, overshoot=1.5)

# On a page of print, a kernel is finished by these two schedules, of which the second also fits fainter strokes. Unlike
# `_polish`, they use the brightness of the paper. Chosen by trial on simulated pages, where they gain 2 dB over it.
_FINISH_ON_PAPER = (
    _Schedule(rounds=15, edge_penalty=1e-3),
    _Schedule(rounds=10, edge_penalty=4e-4, ridge=0.5, faintest=0.02),
)

# The edges of a sharp photograph are as soft as a Gaussian with this sigma, in pixels. The search mistakes that
# softness for part of the blur, so a few steps of Richardson-Lucy deconvolution remove it from the kernel.
EDGE_SOFTNESS = 0.55
_SHARPENING_STEPS = 4


def find_nonparametric_kernel(
    image: GreyPyramid, criterion: Criterion, bound: int, watch: Callable[[float], None]
) -> tuple[Array, float]:
    """Search from coarse to fine, and return the best kernel with its zoom. `finish_kernel` makes it ready for use.

    `bound` is in the image's pixels, and `watch` is called with the share of the work that is done. The search for a
    long kernel ends before full size. Such a blur varies so much over the frame that finer levels would gain nothing.
    """
    level_count = 1 + max(0, int(math.log(bound / _COARSEST_BOUND, _LEVEL_RATIO)))
    survivors: list[Array] = []
    with ThreadPoolExecutor(thread_count()) as pool:
        for level in range(level_count):
            zoom = _LEVEL_RATIO ** (level_count - 1 - level)
            survivor_count, schedule = _LEVELS[min(level, len(_LEVELS) - 1)]
            starts = [enlarged(kernel, _LEVEL_RATIO) for kernel in survivors]
            starts += _new_starts(level, criterion, zoom, bound / zoom, pool)

            refine = partial(_refine_and_judge, image, criterion, zoom, bound / zoom, schedule)
            # A single start runs outside the pool, so that it can use all the cores itself.
            judged = pool.map(refine, starts) if len(starts) > 1 else map(refine, starts)
            best_first = [kernel for _, kernel in sorted(judged, key=itemgetter(0))]  # by falling evidence
            survivors = _without_duplicates(best_first)[:survivor_count]

            watch((level + 1) / level_count)
            has_late_square_competed = level >= _LATE_LEVEL + 2  # that square gets two more levels to catch up
            if has_late_square_competed and max(survivors[0].shape) > _LONG_KERNEL:
                break
    return survivors[0], zoom


def find_kernel_through_grain(image: GreyPyramid, bound: int) -> Array:
    """Find a kernel in a grainy image, where the criterion would take the grain for the scene and favour no blur.

    The image is shrunk by 2 to average the grain, edges get a high penalty, and a single starting kernel is refined.
    The result is in the image's own pixels.
    """
    small_bound = min(bound, _LONG_KERNEL) / _GRAIN_ZOOM
    kernel = _refine(image, _GRAIN_ZOOM, small_bound, _GRAIN_SCHEDULE, np.ones((2, 2)))
    return enlarged(sharpened(kernel), _GRAIN_ZOOM)


def continue_search(image: GreyPyramid, kernel: Array, zoom: float, bound: int) -> Array:
    """Take a kernel of `find_nonparametric_kernel` through more rounds, and return it at the same zoom."""
    return _refine(image, zoom, bound / zoom, _CONTINUATION, kernel)


def finish_on_paper(page: GreyPyramid, kernel: Array, zoom: float, bound: int) -> Array:
    """Take a kernel that was found on a page of print through more rounds, and return it at the same zoom."""
    for schedule in _FINISH_ON_PAPER:
        kernel = _refine(page, zoom, bound / zoom, schedule, kernel)
    return kernel


def finish_kernel(image: GreyPyramid, kernel: Array, zoom: float, bound: int) -> Array:
    """Fit a kernel's faint parts too, remove the `EDGE_SOFTNESS`, and return the kernel in the image's own pixels."""
    # `_polish` works only at zoom 1, so a kernel at a coarser zoom is treated as long even if it has become short.
    if zoom > 1 or max(kernel.shape) > _LONG_KERNEL:
        kernel = _refine(image, zoom, bound / zoom, _FINISH_OF_LONG_KERNEL, kernel)
        return enlarged(sharpened(kernel), zoom)
    return sharpened(_polish(image, kernel))


def sharpened(kernel: Array) -> Array:
    """Return a kernel with the `EDGE_SOFTNESS` taken out."""
    soft = np.pad(kernel, 1)
    sharp = soft
    for _ in range(_SHARPENING_STEPS):
        ratio = soft / (ndimage.gaussian_filter(sharp, EDGE_SOFTNESS) + 1e-12)
        sharp = sharp * ndimage.gaussian_filter(ratio, EDGE_SOFTNESS)
    return sharp[1:-1, 1:-1]


def enlarged(kernel: Array, zoom: float) -> Array:
    """Return a kernel on pixels that are `zoom` times as fine, by linear interpolation. Its sum is not kept."""
    kernel = np.pad(kernel, 1)
    for _ in range(2):  # each pass enlarges the rows, and transposes
        old_count = len(kernel)
        new_count = math.ceil(old_count * zoom)
        old_positions = np.arange(old_count) - (old_count - 1) / 2
        new_positions = np.arange(new_count) - (new_count - 1) / 2
        interpolation = np.maximum(1 - np.abs(new_positions[:, None] / zoom - old_positions), 0)
        kernel = (interpolation @ kernel).T
    return kernel


def _new_starts(level: int, criterion: Criterion, zoom: float, bound: float, pool: Executor) -> list[Array]:
    """Return the kernels that enter the search at this level. `bound` is in the level's pixels."""
    if level == _ARC_LEVEL:
        return _best_arcs(criterion, zoom, bound, pool)
    if level in _EARLY_SQUARES:
        return [np.ones((side, side)) for side in _EARLY_SQUARES[level]]
    if level == _LATE_LEVEL or zoom == 1:
        return [np.ones((_LATE_SQUARE, _LATE_SQUARE))]
    return []


def _best_arcs(criterion: Criterion, zoom: float, bound: float, pool: Executor) -> list[Array]:
    """Return the arcs for which the image's edges give most evidence."""
    lengths = bound * np.array(_ARC_LENGTHS)
    directions = np.pi * (np.arange(_ARC_DIRECTIONS) / _ARC_DIRECTIONS)
    arcs = list(itertools.starmap(_draw_arc, itertools.product(lengths, directions, _ARC_TURNS)))
    evidences = np.array(list(pool.map(partial(criterion.evidence_in_edges, zoom=zoom), arcs)))
    return [arcs[index] for index in np.argsort(-evidences, kind="stable")[:_ARCS_KEPT]]


def _draw_arc(length: float, direction: float, turn: float) -> Array:
    """Draw a circular arc of this length in pixels. Its mean `direction` and its total `turn` are in radians."""
    headings = direction + turn * np.linspace(-0.5, 0.5, _ARC_POINTS_PER_PIXEL * math.ceil(length))
    # The path has the shape (2, points): each point's row and column.
    path = np.cumsum([np.sin(headings), np.cos(headings)], axis=1) * length / len(headings)
    path -= path.min(axis=1, keepdims=True)

    def shares(coordinates: Array) -> Array:
        """Share each point between the two nearest pixels along one axis, as (pixels, points)."""
        pixels = np.arange(coordinates.max() + 1)
        weights: Array = np.maximum(1 - np.abs(pixels[:, None] - coordinates), 0)
        return weights

    return shares(path[0]) @ shares(path[1]).T  # the sum of all the points, each spread over 2x2 pixels


def _refine_and_judge(
    image: GreyPyramid, criterion: Criterion, zoom: float, bound: float, schedule: _Schedule, start: Array
) -> tuple[float, Array]:
    """Refine a kernel, and return (-evidence, kernel). Sorting by the first item puts the best kernel first."""
    kernel = _refine(image, zoom, bound, schedule, start)
    return -criterion.evidence(kernel, zoom), kernel


def _refine(image: GreyPyramid, zoom: float, bound: float, schedule: _Schedule, start: Array) -> Array:
    """Improve a kernel by alternating image steps and kernel steps. `bound` is in the kernel's own pixels.

    The steps are taken on the image's most detailed crop. `image.paper` is None except on a page of print.
    """
    # `Latent` holds the sharp image. It blurs by correlation, not convolution, so it needs the kernel flipped.
    kernel = _reframed(np.flip(start), _GROWTH_MARGIN, bound)
    crop, known = image.richest_crop(zoom, kernel_side=max(kernel.shape))  # `known` is 1 at the pixels to fit
    latent = Latent(crop, known, kernel, image.paper)
    for round_number in range(1, schedule.rounds + 1):
        latent.find_edges(schedule.edge_penalty)  # the image step, which updates `latent` in place
        best = latent.best_kernel(schedule.ridge)  # the kernel step
        overshoot = schedule.overshoot if round_number < schedule.rounds else 0.0
        kernel = _pruned(np.maximum(best + overshoot * (best - kernel), 0), schedule.faintest)

        touches_border = kernel[[0, -1]].any() or kernel[:, [0, -1]].any()
        if touches_border:
            kernel = _reframed(kernel, _GROWTH_MARGIN, bound)
        if kernel.shape == latent.kernel_shape:
            latent.set_kernel(kernel)
        else:
            latent = Latent(crop, known, kernel, image.paper)
    return np.flip(_reframed(kernel, margin=1, bound=bound))


def _polish(image: GreyPyramid, kernel: Array) -> Array:
    """Refit a kernel at full size, to faint detail as well as edges. Its support may grow by one pixel."""
    kernel = np.flip(kernel)  # since `Latent` correlates
    noise = math.hypot(_LEAST_NOISE, image.noise / 2)
    crop, known = image.richest_crop(zoom=1, kernel_side=max(kernel.shape))
    latent = Latent(crop, known, kernel)
    latent.find_edges(_POLISH_EDGE_PENALTY)
    support = ndimage.binary_dilation(kernel > 0, _EIGHT_NEIGHBOURS)
    for _ in range(_POLISH_ROUNDS):
        ridge = latent.find_detail(noise)  # updates the sharp image, and returns the ridge for the kernel step
        kernel = latent.best_kernel(ridge, support=support)
        latent.set_kernel(kernel)
    return np.flip(kernel)


def _without_duplicates(kernels: list[Array]) -> list[Array]:
    """Drop each kernel that is nearly a shifted copy of an earlier one."""
    shape = [2 * max(kernel.shape[axis] for kernel in kernels) for axis in (0, 1)]
    spectra = [fft.rfft2(kernel / np.linalg.norm(kernel), shape) for kernel in kernels]
    distinct = []
    for index, kernel in enumerate(kernels):
        correlations = (fft.irfft2(spectra[index] * earlier.conj(), shape).max() for earlier in spectra[:index])
        if all(correlation < _DUPLICATE_CORRELATION for correlation in correlations):
            distinct.append(kernel)
    return distinct


def _pruned(kernel: Array, faintest: float) -> Array:
    """Remove the pixels below `faintest` of the peak and the islands with little flux, and scale the rest to sum 1."""
    islands, _ = ndimage.label(kernel > faintest * kernel.max(), _EIGHT_NEIGHBOURS)
    fluxes = np.bincount(islands.ravel(), kernel.ravel())
    fluxes[0] = 0  # the label of the faint pixels
    is_kept = fluxes >= min(_SMALLEST_ISLAND * fluxes.sum(), fluxes.max())  # the brightest island is always kept
    pruned: Array = kernel * is_kept[islands]
    pruned /= pruned.sum()
    return pruned


def _reframed(kernel: Array, margin: int, bound: float) -> Array:
    """Crop a kernel to its support, add as much of a `margin` of zeros as the `bound` allows, and scale it to sum 1.

    If the support itself is longer than the bound, its brightest stretch is kept.
    """
    longest = math.ceil(bound)
    for _ in range(2):  # each pass crops the rows, and transposes
        row_sums = kernel.sum(axis=1)
        first, last = np.flatnonzero(row_sums)[[0, -1]].tolist()
        length = last + 1 - first
        padding = min(margin, max(0, (longest - length) // 2))
        if length > longest:
            first = int(np.convolve(row_sums, np.ones(longest), "valid").argmax())
            last = first + longest - 1
        kernel = np.pad(kernel[first : last + 1], ((padding, padding), (0, 0))).T
    return kernel / float(kernel.sum())
