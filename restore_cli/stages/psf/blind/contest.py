"""Scores candidate blurs by how much the confidence network expects each of them to improve the image.

The same few windows of the image are deconvolved roughly with each candidate's kernel. The windows are first shrunk by
an integer factor, the zoom, so that the kernel is short. The change is the deconvolved window minus the original one.
The network (see `stages.confidence`) then estimates, in square blocks of `BLOCK` pixels, the real share r: the fraction
of the change that is true detail.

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

# Only a few windows are scored, to limit the time that a candidate takes.
_MOST_WINDOWS = (2, 3)  # along the image's shorter and longer side
_WINDOW_SIDE = 192  # pixels before shrinking; at the usual zooms this is a whole number of blocks
_MARGIN = 16  # pixels after shrinking, which are restored around a window but not scored

_LONGEST_KERNEL = 14  # pixels, after shrinking

# The rough restoration's total-variation weight is this factor times the shrunk window's noise, within these limits.
# The lower limit is there because no kernel is exact, and the upper one because fine detail can be mistaken for noise.
# Chosen by trial on real photographs.
_WEIGHT_PER_NOISE = 0.2
_LEAST_WEIGHT = 2e-3
_MOST_WEIGHT = 6e-3

# A kernel that is too wide makes a huge change, much of which the network may still call real. So this much is
# subtracted from every real share. Chosen by trial on real photographs.
_DOUBT = 0.3

_BLURREDNESS_QUANTILE = 0.25  # an image counts as sharp if this fraction of its detail is sharp
_LEAST_BLOCKS = 3  # the zoom is limited so that the image keeps at least this many blocks a side

# The network always needs a change as input. When only the image's blurredness is wanted, this kernel supplies one.
_PROBE_KERNEL = "disk:2.5"


class Score(NamedTuple):
    """The network's judgement of one candidate. Scores compare by benefit, and then by the real share."""

    benefit: float  # the expected fall in the mean squared error, with an allowance for doubt
    real_share: float  # the share of the change that the network takes for true detail


class _Window(NamedTuple):
    """One part of the image, shrunk and with its margins."""

    image: Array  # with any NaN inpainted
    known: Array  # 0 at the inpainted pixels, and 1 elsewhere
    blocks: tuple[slice, slice]  # the blocks of the confidence map that are scored


class Contest:
    """Scores kernels on one grey image, whose white is about 1 and which is NaN where a pixel is left out.

    `centres` has the row and column of each window's centre, and `noise` is the standard deviation of a pixel's noise.
    """

    def __init__(self, image: Array, centres: list[tuple[int, int]], noise: float) -> None:
        self._image = image
        self.centres = centres
        self._noise = noise
        self._windows: dict[int, list[_Window]] = {}

    @classmethod
    def on(cls, image: GreyPyramid) -> "Contest":
        """Set up a contest on the most detailed window in each cell of a coarse grid over the image."""
        return cls(image.grey, image.richest_centres(_window_grid(image.shape), _WINDOW_SIDE), image.noise_level)

    def score(self, *kernels: Array) -> Score:
        """Score a blur, given as one kernel for all the windows or as one kernel for each of the `centres`."""
        maps = self._maps(*kernels)
        # For each block, these are mean(change^2) and the real share r.
        squared_change = np.concatenate([window_map.squared_change.ravel() for window_map in maps])
        real = np.concatenate([window_map.block_shares.ravel() for window_map in maps])
        share = float(np.average(real, weights=squared_change)) if squared_change.any() else 0.0
        return Score(max(share - _DOUBT, 0) ** 2 * float(squared_change.mean()), share)

    @cached_property
    def blurredness(self) -> float:
        """How blurred the image's sharper parts are. 0 is perfectly sharp.

        For each block, the network estimates (mean squared difference from the sharp scene) / (local variance). The
        image's blurredness is the lower quartile of those ratios.
        """
        variances = []
        errors = []  # the mean squared differences from the sharp scene
        for window_map in self._maps(parse_spec(_PROBE_KERNEL)):
            variance = window_map.contrast**2
            # Both are averaged over the neighbouring blocks, so that one odd block cannot decide.
            variances.append(smoothed(smoothed(variance), step=2).ravel())
            errors.append(smoothed(smoothed(window_map.blurredness * variance), step=2).ravel())
        variance = np.concatenate(variances)
        ratios = np.concatenate(errors) / variance
        # Each block counts in proportion to its contrast, so that a plain sky or wall is ignored.
        return float(np.quantile(ratios, _BLURREDNESS_QUANTILE, weights=np.sqrt(variance), method="inverted_cdf"))

    def _maps(self, *kernels: Array) -> list[Confidence]:
        """Return the confidence map of each window. `kernels` is as for `score`."""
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
        block_side = BLOCK * zoom  # in pixels before shrinking, as are all the positions below
        for middle, length in zip(centre, self._image.shape, strict=True):
            block_count = max(min(round(_WINDOW_SIDE / block_side), length // block_side), 1)
            scored_length = block_count * block_side
            start = min(max(middle - scored_length // 2, 0), length - scored_length)
            # The leading margin is a whole number of blocks, so that the scored part begins with a block.
            margin_blocks = min(_MARGIN // BLOCK, start // block_side)
            spans.append(slice(start - margin_blocks * block_side, start + scored_length + _MARGIN * zoom))
            blocks.append(slice(margin_blocks, margin_blocks + block_count))
        image = binned(self._image[*spans], zoom)
        known = np.isfinite(image).astype(np.float32)
        without_nans = inpainted(as_image(image))[0, 0]  # `as_image` adds two leading axes, for channel and depth
        return _Window(np.ascontiguousarray(without_nans), known, (blocks[0], blocks[1]))


def _window_grid(shape: tuple[int, ...]) -> tuple[int, int]:
    """Return how many windows lie down and across an image of this shape."""
    most = _MOST_WINDOWS if shape[0] <= shape[1] else _MOST_WINDOWS[::-1]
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
