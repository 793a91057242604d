"""Holds the grey image from which a blur is estimated, and serves its most detailed crops at any scale.

A blind search need not read a whole photograph, only a part with strong edges in every direction. Images have the shape
(rows, columns). At a `zoom` of z the image is shrunk to 1 / z of its size. A crop comes as two arrays: its values with
any NaN inpainted, and `known`, which is 0 at and beside the inpainted pixels and 1 elsewhere.

A constant with no stated source is a heuristic.
"""

import copy
import math
from typing import NamedTuple

import numpy as np

from restore_cli.errors import DataError
from restore_cli.kernels import Array
from restore_cli.model.blur import as_image
from restore_cli.model.observation import inpainted
from restore_cli.stages.inspect.abruptness import RISE, abruptness_of, strongest_rise
from restore_cli.stages.inspect.flaws import dilated
from restore_cli.stages.inspect.noise import measure_noise
from restore_cli.stages.inspect.survey import crop_windows

# The steps, as (rows, columns), along which edges are measured: across, down, and the two diagonals.
DIRECTIONS = ((0, 1), (1, 0), (1, 1), (1, -1))
ZOOM_DIGITS = 6  # a zoom is rounded to this many decimals before it keys a cache

# The image's range lies between these two quantiles, which are scaled to 0 and `SCALED_RANGE`. The search's constants
# assume that scale.
_RANGE_QUANTILES = (0.005, 0.995)
SCALED_RANGE = 0.8
_SAMPLE_SIDE = 500  # quantiles are taken from a sample of at most this many pixels a side

_SMALLEST_IMAGE = 24  # pixels a side

# A crop is this many times as wide as the kernel, within these limits in pixels.
_CROP_PER_KERNEL = 5
_SMALLEST_CROP = 400
_LARGEST_CROP = 768
_BLOCK = 16  # pixels a side; detail is measured in such blocks, and a crop begins at a multiple of this
_LEAST_KNOWN_SHARE = 0.5  # a patch is used if more than this share of its pixels is known

# This quantile of a blurred page of print is a guess at the paper's level. Chosen by trial on a simulated page.
_PAPER_QUANTILE = 0.93
_LEAST_PAGE_MEDIAN = 0.6  # of the image's range; a page's median is high, since ink covers much less than half of it

# These three were chosen by trial, on simulated night scenes and on two real ones.
_MOST_NIGHT_MEDIAN = 0.25  # an image is dark if its median is at most this share of its range, or of white
# With (dark, median, bright) the values at these quantiles, a pixel above bright + (bright - dark) belongs to a lamp.
_NIGHT_QUANTILES = (0.15, 0.5, 0.85)
_LAMP_RIM = 4  # pixels around a lamp, which are left out with it


class CellPatch(NamedTuple):
    """The most detailed crop in one cell of a grid over the image."""

    image: Array
    known: Array
    centre: Array  # its row and column in the image at full size


class GreyPyramid:
    """A grey image on a standard scale of intensity, with a cache of its crops at each zoom.

    `grey` is NaN where a pixel is left out, and is scaled in place. A `DataError` is raised if it is tiny or blank.
    """

    def __init__(self, grey: Array) -> None:
        self.shape = grey.shape
        if min(self.shape) < _SMALLEST_IMAGE:
            raise DataError(
                f"A blur cannot be estimated from fewer than {_SMALLEST_IMAGE} pixels a side. Give a larger image or "
                "--region, or give the --psf."
            )
        sample = _sample(grey)
        low, high = np.nanquantile(sample, _RANGE_QUANTILES) if np.isfinite(sample).any() else (0, 0)
        if not high > low:
            raise DataError("The image is blank, so it shows no blur to estimate. Check the file, or give the --psf.")
        grey -= low
        grey *= SCALED_RANGE / (high - low)
        self.grey = grey  # the whole image, as it has been scaled
        self.paper: float | None = None  # the paper's level, if the image is taken for a page of print
        self._stored_range = float(low), float(high)  # the two quantiles before the scaling, when white was 1
        self._crops: dict[tuple[float, int], tuple[Array, Array]] = {}
        self._rises: dict[tuple[float, int], Array] = {}

        noise = measure_noise([self.richest_crop(zoom=1)[0]])
        # These two standard deviations differ only if the noise is correlated between pixels, as grain is.
        self.noise = noise.finest  # measured in the finest detail alone
        self.noise_level = noise.level  # with the correlated part

    def abruptness(self, zoom: float = 1.0) -> float:
        """Return (the strongest edges' rise over 1 pixel) / (their rise over `RISE` pixels), in the softest direction.

        A sharp step gives 1, and a wide ramp 1 / `RISE`. An edge's rise is the difference in value across it.
        """
        return abruptness_of(self.rises(zoom, steps=1), self.rises(zoom, RISE) + 1e-12)

    def rises(self, zoom: float, steps: int) -> Array:
        """Return how far the strongest edges rise over `steps` <= `RISE` pixels, in each of the `DIRECTIONS`."""
        if (zoom, steps) not in self._rises:
            image, known = self.richest_crop(zoom)
            differences = []
            for direction in DIRECTIONS:
                moved, moved_known = np.roll([image, known], np.multiply(steps, direction), axis=(1, 2))
                difference = np.abs(image - moved) * known * moved_known
                differences.append(difference[RISE:, RISE:-RISE])  # without what has wrapped round
            self._rises[zoom, steps] = strongest_rise(differences, axis=(1, 2))
        return self._rises[zoom, steps]

    def richest_crop(self, zoom: float, kernel_side: int = 0) -> tuple[Array, Array]:
        """Return the crop with most edges in every direction, and its `known`. A wide kernel gets a larger crop."""
        side = min(max(_SMALLEST_CROP, _CROP_PER_KERNEL * kernel_side), _LARGEST_CROP)
        side = min(side, math.ceil(max(self.shape) / zoom))
        zoom = round(zoom, ZOOM_DIGITS)
        if (zoom, side) not in self._crops:
            image = self._at_zoom(zoom)
            crop = image[_richest_window(image, side)] if image.size > side**2 else image
            self._crops[zoom, side] = _inpainted_and_known(crop)
        return self._crops[zoom, side]

    def as_pages(self) -> list["GreyPyramid"]:
        """Return this image as dark print on paper, once for each guess at the paper's level.

        The first guess is a high quantile. The second is the top of the image's range, in case a long blur has spread
        ink over nearly all the paper. The list is empty if the image is not mostly bright.
        """
        median, high_quantile = np.quantile(self.richest_crop(zoom=1)[0], [0.5, _PAPER_QUANTILE])
        if median < _LEAST_PAGE_MEDIAN * SCALED_RANGE:
            return []
        pages = []
        for paper in (float(high_quantile), SCALED_RANGE):
            page = copy.copy(self)  # shares the pixels and the caches
            page.paper = paper
            pages.append(page)
        return pages

    def as_stored(self) -> Array:
        """Return a copy of the whole image with the values that it had before it was scaled."""
        low, high = self._stored_range
        return self.grey * ((high - low) / SCALED_RANGE) + low

    def without_lamps(self) -> "GreyPyramid | None":
        """Return a dark image with its brightest parts and their rims left out, or None if it is not dark."""
        sample = _sample(self.grey)
        dark, median, bright = np.nanquantile(sample, _NIGHT_QUANTILES).tolist()
        low, high = self._stored_range
        # Clipped pixels are NaN. If every lamp is clipped, the image's range covers only the dim parts, and the median
        # is not low in that range. So an image with NaNs also counts as dark if its median is low compared with white.
        stored_median = low + median / SCALED_RANGE * (high - low)
        is_dark_against_white = np.isnan(sample).any() and stored_median <= _MOST_NIGHT_MEDIAN
        if median > _MOST_NIGHT_MEDIAN * SCALED_RANGE and not is_dark_against_white:
            return None
        is_dim = self.grey < 2 * bright - dark  # false for a clipped pixel, which is NaN
        try:
            return GreyPyramid(np.where(dilated(~is_dim, _LAMP_RIM), np.nan, self.grey))
        except DataError:
            return None

    def middle(self, side: int) -> "GreyPyramid | None":
        """Return the square of this side in the middle of the image, or None if it is blank."""
        # `crop_windows` works on volumes, hence the depth of 1. A single window lies in the middle.
        _, rows, columns = crop_windows((1, *self.shape), (1, side, side), count=1)[0]
        try:
            return GreyPyramid(self.grey[rows, columns].copy())
        except DataError:
            return None

    def richest_centres(self, grid: tuple[int, int], side: int) -> list[tuple[int, int]]:
        """Return, for each cell of a grid over the image, the centre of its most detailed square of this side."""
        height, width = (length // count for length, count in zip(self.shape, grid, strict=True))
        centres = []
        for row, column in np.ndindex(grid):
            top = row * height
            left = column * width
            centre = (height // 2, width // 2)
            if min(height, width) > side + 2 * _BLOCK:  # a smaller cell leaves little to choose from
                rows, columns = _richest_window(self.grey[top : top + height, left : left + width], side)
                centre = (rows.start + side // 2, columns.start + side // 2)
            centres.append((top + centre[0], left + centre[1]))
        return centres

    def patches(self, zoom: float, count: int, side: int) -> list[CellPatch]:
        """Return the most detailed crop of about this side in each of about `count` by `count` cells.

        A crop that is mostly NaN is left out.
        """
        image = self._at_zoom(zoom)
        cell_shape = [max(side, length // count) for length in image.shape]
        patches = []
        for _, rows, columns in crop_windows((1, *image.shape), (1, *cell_shape), count**2):
            crop = image[rows, columns]
            corner = np.array([rows.start, columns.start])
            if min(crop.shape) > side + 2 * _BLOCK:
                window = _richest_window(crop, side)
                crop = crop[window]
                corner += [span.start for span in window]
            if np.isfinite(crop).mean() > _LEAST_KNOWN_SHARE:
                centre = zoom * (corner + np.array(crop.shape) / 2)
                patches.append(CellPatch(*_inpainted_and_known(crop), centre))
        return patches

    def _at_zoom(self, zoom: float) -> Array:
        return self.grey if zoom == 1 else shrunk(self.grey, zoom)


def shrunk(image: Array, zoom: float) -> Array:
    """Return an image at 1 / `zoom` of its size, in single precision. Each pixel is the mean of the area it covers."""
    transposed = np.ascontiguousarray(_shrink_rows(image, zoom).T)
    return _shrink_rows(transposed, zoom).T.copy()


def _shrink_rows(image: Array, zoom: float) -> Array:
    """Return an image with 1 / `zoom` as many rows, each the mean of the old rows that it covers."""
    binning = int(zoom // 2)
    if binning > 1:  # most of a large zoom is done by binning whole rows, which is quick
        image = image[: len(image) // binning * binning].reshape(-1, binning, image.shape[1]).mean(axis=1)
        zoom = zoom / binning

    starts = np.arange(int(len(image) / zoom)) * zoom  # of the new rows, in old rows
    total = np.zeros((len(starts), image.shape[1]), np.float32)
    for offset in range(int(zoom) + 2):  # each pass adds one more old row to every new row
        rows = starts.astype(int) + offset
        # This is the fraction of the new row that the old row covers.
        shares = (np.minimum(rows + 1, starts + zoom) - np.maximum(rows, starts)) / zoom
        is_covered = (shares > 1e-6) & (rows < len(image))
        if is_covered.any():
            # 0 * NaN is NaN. So where the old row lies outside the new row, read an old row that lies inside it.
            rows = np.where(is_covered, rows, (starts + 0.5).astype(int))
            values = image[rows].astype(np.float32, copy=False)
            values *= (shares * is_covered).astype(np.float32)[:, None]
            total += values
    return total


def _sample(image: Array) -> Array:
    """Return a view of every n-th row and column, with at most `_SAMPLE_SIDE` of each."""
    return image[:: 1 + image.shape[0] // _SAMPLE_SIDE, :: 1 + image.shape[1] // _SAMPLE_SIDE]


def _inpainted_and_known(crop: Array) -> tuple[Array, Array]:
    """Return a crop with each NaN replaced by a local mean, and an array that is 0 at and beside those pixels."""
    known = (~dilated(np.isnan(crop))).astype(np.float32)
    return inpainted(as_image(crop))[0, 0], known  # `as_image` adds two leading axes, for channel and depth


def _richest_window(image: Array, side: int) -> tuple[slice, slice]:
    """Return the square of this side whose blocks have the greatest total detail."""
    detail = _detail_by_block(image)
    height, width = (min(side // _BLOCK, count) for count in detail.shape)
    sums = np.pad(detail.cumsum(0).cumsum(1), (1, 0))  # a summed-area table
    totals = sums[height:, width:] - sums[:-height, width:] - sums[height:, :-width] + sums[:-height, :-width]
    top, left = (_BLOCK * int(block) for block in np.unravel_index(totals.argmax(), totals.shape))
    return slice(top, top + side), slice(left, left + side)


def _detail_by_block(image: Array) -> Array:
    """Return the square root of the lesser eigenvalue of each block's structure tensor.

    The lesser eigenvalue is large only if the edges run in several directions. Parallel edges hide the blur along them.
    """
    coarse = image[::2, ::2]  # every second row and column, for speed
    block = _BLOCK // 2
    rows, columns = ((length - 1) // block for length in coarse.shape)

    def in_blocks(differences: Array) -> Array:
        return np.nan_to_num(differences[: rows * block, : columns * block]).reshape(rows, block, columns, block)

    down = in_blocks(np.diff(coarse, axis=0))
    across = in_blocks(np.diff(coarse))
    # The tensor is [[a, b], [b, c]].
    a = np.einsum("iyjx,iyjx->ij", down, down)
    b = np.einsum("iyjx,iyjx->ij", down, across)
    c = np.einsum("iyjx,iyjx->ij", across, across)
    detail: Array = np.sqrt(np.maximum((a + c) / 2 - np.hypot((a - c) / 2, b), 0))
    return detail
