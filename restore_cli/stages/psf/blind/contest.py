"""Scores candidate blurs by how much the confidence network expects each of them to improve the image.

Each candidate restores the same few windows of the image roughly. The windows are first shrunk by a whole factor, the
zoom, so that the kernel is short. The network (see `stages.confidence`) then estimates, in square blocks of `BLOCK`
pixels, the real share r of the change: the fraction of it that is true detail.

The error is least if the fraction r of the change is kept, and the mean squared error then falls by r^2 mean(change^2).
A candidate's benefit is that fall, with an allowance for doubt:

    benefit  =  max(r - doubt, 0)^2  mean(change^2)

Leaving the image alone has a benefit of zero. A constant with no stated source is a heuristic.
"""

import itertools
import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from restore_cli.kernels import Array
from restore_cli.model.blur import as_image
from restore_cli.model.observation import inpainted
from restore_cli.model.psf import parse_spec, prepare_psf
from restore_cli.stages.confidence.estimate import Confidence, binned, estimate_confidence, zoom_for
from restore_cli.stages.confidence.features import BLOCK
from restore_cli.stages.inspect.neighbours import smoothed
from restore_cli.stages.psf.blind.preview import preview
from restore_cli.stages.psf.blind.pyramid import GreyPyramid

# The windows, which bound the cost of a candidate. At the usual zooms, each holds a whole number of blocks.
_WINDOWS = (2, 3)  # along the image's shorter and longer side
_WINDOW_SIDE = 192  # of the image's own pixels
_MARGIN = 16  # pixels after shrinking, which are restored around a window but not scored

_LONGEST_KERNEL = 14  # pixels, after shrinking

# The rough restoration's total-variation weight is this factor times the noise, within these limits. The lower limit
# allows for the errors of a real kernel, and the upper for fine detail that passes for noise. Chosen by trial on real
# photographs.
_WEIGHT_PER_NOISE = 0.2
_LEAST_WEIGHT = 2e-3
_MOST_WEIGHT = 6e-3

# A kernel that is too wide makes a huge change, much of which the network may still call real. So this much of every
# estimate is discounted. Chosen by trial on real photographs.
_DOUBT = 0.3

_SHARPEST_SHARE = 0.25  # of an image's detail: this much must be sharp for the image to count as sharp
_LEAST_BLOCKS = 3  # an image is never shrunk to fewer of the network's blocks a side
_PROBE = "disk:2.5"  # the network needs some change to look at, even to say how blurred its input is


class Score(NamedTuple):
    """The network's judgement of one candidate. Scores compare by benefit, and then by the real share."""

    benefit: float  # the expected fall in the mean squared error, with an allowance for doubt
    real: float  # the share of the change that the network takes for true detail


class _Window(NamedTuple):
    image: Array  # shrunk, with its margins, and with any holes filled
    known: Array  # 1 where a pixel is not a hole
    blocks: tuple[slice, slice]  # the blocks of the confidence map that are scored


class Contest:
    """Scores kernels on one grey image, whose white is about 1 and which is NaN where a pixel is left out.

    `centres` has the row and column of each window, and `noise` is the standard deviation of a pixel.
    """

    def __init__(self, image: Array, centres: list[tuple[int, int]], noise: float) -> None:
        self._image = image
        self.centres = centres
        self._noise = noise
        self._windows: dict[int, list[_Window]] = {}

    @classmethod
    def on(cls, image: GreyPyramid) -> "Contest":
        """Set up a contest on the most detailed window of each part of an image."""
        return cls(image.grey, image.richest_centres(_window_grid(image.shape), _WINDOW_SIDE), image.noise_level)

    def score(self, *kernels: Array) -> Score:
        """Score one kernel, or one for each of the `centres`."""
        maps = self._maps(*kernels)
        squared_change = np.concatenate([each.change.ravel() for each in maps])  # each block's mean square
        real = np.concatenate([each.real.ravel() for each in maps])
        share = float(np.average(real, weights=squared_change)) if squared_change.any() else 0.0
        return Score(max(share - _DOUBT, 0) ** 2 * float(squared_change.mean()), share)

    @cached_property
    def blurredness(self) -> float:
        """How far the sharpest quarter of the image's detail is estimated to be from a sharp original. 0 is sharp.

        The figure is a mean squared error, divided by the variance of the detail.
        """
        variances = []
        errors = []
        for each in self._maps(parse_spec(_PROBE)):
            variance = each.contrast**2
            # Both are averaged over the neighbouring blocks, so that one odd block cannot decide.
            variances.append(smoothed(smoothed(variance), 2).ravel())
            errors.append(smoothed(smoothed(each.blurredness * variance), 2).ravel())
        variance = np.concatenate(variances)
        ratios = np.concatenate(errors) / variance
        # Each block counts in proportion to its contrast, so that a plain sky or wall has no say.
        return float(np.quantile(ratios, _SHARPEST_SHARE, weights=np.sqrt(variance), method="inverted_cdf"))

    def _maps(self, *kernels: Array) -> list[Confidence]:
        """Return the confidence map of each window, under one kernel or under its own."""
        most_zoom = max(min(self._image.shape) // (_LEAST_BLOCKS * BLOCK), 1)
        zoom = min(zoom_for(kernels[0], _LONGEST_KERNEL), most_zoom)
        small_kernels = [_binned_kernel(prepare_psf(kernel, "centroid").array, zoom) for kernel in kernels]
        weight = min(max(_WEIGHT_PER_NOISE * self._noise / zoom, _LEAST_WEIGHT), _MOST_WEIGHT)
        maps = []
        for window, kernel in zip(self._windows_at(zoom), itertools.cycle(small_kernels)):
            change = (preview(window.image, kernel, weight) - window.image) * window.known
            maps.append(estimate_confidence(window.image, change).within(*window.blocks))
        return maps

    def _windows_at(self, zoom: int) -> list[_Window]:
        if zoom not in self._windows:
            self._windows[zoom] = [self._window(centre, zoom) for centre in self.centres]
        return self._windows[zoom]

    def _window(self, centre: tuple[int, int], zoom: int) -> _Window:
        """Cut out the window around a centre, with as much margin as the image has there."""
        spans = []
        blocks = []
        step = BLOCK * zoom
        for middle, length in zip(centre, self._image.shape, strict=True):
            count = max(min(round(_WINDOW_SIDE / step), length // step), 1)
            first = min(max(middle - count * step // 2, 0), length - count * step)
            blocks_before = min(_MARGIN // BLOCK, first // step)
            spans.append(slice(first - blocks_before * step, first + count * step + _MARGIN * zoom))
            blocks.append(slice(blocks_before, blocks_before + count))
        image = binned(self._image[*spans], zoom)
        known = np.isfinite(image).astype(np.float32)
        return _Window(np.ascontiguousarray(inpainted(as_image(image))[0, 0]), known, (blocks[0], blocks[1]))


def _window_grid(shape: tuple[int, ...]) -> tuple[int, int]:
    """Return how many windows lie down and across an image of this shape."""
    most = _WINDOWS if shape[0] <= shape[1] else _WINDOWS[::-1]
    rows, columns = (min(max(round(side / _WINDOW_SIDE), 1), count) for side, count in zip(shape, most, strict=True))
    return rows, columns


def _binned_kernel(kernel: Array, zoom: int) -> Array:
    """Shrink a kernel by a whole factor, and keep its origin at index size // 2."""
    for _ in range(2):  # each pass shrinks the rows, and transposes
        offsets = np.arange(len(kernel)) - len(kernel) // 2
        reach = math.ceil((len(kernel) // 2) / zoom)
        distances = np.abs(offsets - zoom * np.arange(-reach, reach + 1)[:, None])
        overlaps = np.clip((zoom + 1) / 2 - distances, 0, 1)  # of each coarse pixel (row) with each fine one (column)
        kernel = (overlaps @ kernel).T
    return kernel
