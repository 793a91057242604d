"""The grey picture that a blind estimate is made from, and its richest parts at any scale."""

import copy
import math

import numpy as np

from restore_cli.errors import DataError
from restore_cli.kernels import Array
from restore_cli.model.blur import as_image
from restore_cli.model.observation import filled
from restore_cli.stages.inspect.abruptness import RISE, abruptness_of, strongest_rise
from restore_cli.stages.inspect.flaws import dilated
from restore_cli.stages.inspect.noise import measure_noise
from restore_cli.stages.inspect.survey import crop_windows

DIRECTIONS = ((0, 1), (1, 0), (1, 1), (1, -1))
SPREAD, _SMALLEST = 0.8, 24
_PART, _PART_PER_KERNEL, _LARGEST_PART, _BLOCK = 400, 5, 768, 16

_PAPER_QUANTILE = 0.93  # of a blurred page's values; chosen by trial on a simulated one
_LEAST_PAGE_MEDIAN = 0.6  # of the range; ink covers much less than half of a page

# These three were chosen by trial, on simulated night scenes and on two real ones.
_MOST_NIGHT_MEDIAN = 0.25  # of the range, or of white
_DIM_QUANTILES = (0.15, 0.5, 0.85)  # a lamp is as far above the last of these as that is above the first
_LAMP_RIM = 4  # pixels


class Pyramid:
    """`grey` is NaN where a pixel is left out. It is scaled in place, so that the priors' constants suit any."""

    def __init__(self, grey: Array) -> None:
        self.shape, sample = grey.shape, grey[:: 1 + len(grey) // 500, :: 1 + grey.shape[1] // 500]
        if min(self.shape) < _SMALLEST:
            raise DataError(
                f"A blur cannot be estimated from fewer than {_SMALLEST} pixels a side. Give a larger image or "
                "--region, or give the --psf."
            )
        low, high = np.nanquantile(sample, [0.005, 0.995]) if np.isfinite(sample).any() else (0, 0)
        if not high > low:
            raise DataError("The picture is blank, so it shows no blur to estimate. Check the file, or give the --psf.")
        grey -= low
        grey *= SPREAD / (high - low)
        self._grey = grey
        self._stored_range = float(low), float(high)
        self.paper: float | None = None  # its level, if the image is taken for a page
        self._parts: dict[tuple[float, int], tuple[Array, Array]] = {}
        self._rises: dict[tuple[float, int], Array] = {}
        noise = measure_noise([self.richest_crop(1, 0)[0]])
        self.noise = noise.finest  # in the finest detail alone
        self.noise_level = noise.level  # with any grain that neighbours share

    def abruptness(self, zoom: float = 1.0) -> float:
        """The share of the strongest edges' rise over four pixels that one pixel makes, in the softest direction."""
        one = np.sqrt(np.maximum(self.rises(zoom, 1) ** 2 - (4 * self.noise / zoom) ** 2, 0))
        return abruptness_of(one, self.rises(zoom, RISE) + 1e-12)

    def rises(self, zoom: float, pixels: int) -> Array:
        """Of the strongest edges, over this many pixels in each of the `DIRECTIONS`."""
        if (zoom, pixels) not in self._rises:
            image, known = self.richest_crop(zoom, 0)
            moved = (np.roll([image, known], np.multiply(pixels, way), (1, 2)) for way in DIRECTIONS)
            steps = [(np.abs(image - other) * known * is_known)[RISE:, RISE:-RISE] for other, is_known in moved]
            self._rises[zoom, pixels] = strongest_rise(steps, axis=(1, 2))
        return self._rises[zoom, pixels]

    def richest_crop(self, zoom: float, kernel_side: int) -> tuple[Array, Array]:
        """At 1 / `zoom` of the size: the part with most edges in every direction, and 1 where its pixels are known."""
        side = min(max(_PART, _PART_PER_KERNEL * kernel_side), _LARGEST_PART)
        zoom, side = round(zoom, 6), min(side, math.ceil(max(self.shape) / zoom))
        if (zoom, side) not in self._parts:
            image = self._grey if zoom == 1 else shrunk(self._grey, zoom)
            part = image[_busiest(image, side)] if image.size > side**2 else image
            self._parts[zoom, side] = filled(as_image(part))[0, 0], (~dilated(np.isnan(part))).astype(np.float32)
        return self._parts[zoom, side]

    @property
    def grey(self) -> Array:
        """The whole image, as it has been scaled."""
        return self._grey

    def as_page(self) -> "Pyramid | None":
        """Return this image as dark print on paper, or None if it is not mostly bright."""
        median, paper = np.quantile(self.richest_crop(1, 0)[0], [0.5, _PAPER_QUANTILE])
        if median < _LEAST_PAGE_MEDIAN * SPREAD:
            return None
        page = copy.copy(self)
        page.paper = float(paper)
        return page

    def as_stored(self) -> Array:
        """Return a copy of the whole image on the scale that it came in."""
        low, high = self._stored_range
        return self._grey * ((high - low) / SPREAD) + low

    def without_lamps(self) -> "Pyramid | None":
        """Return a dark image with its brightest parts and their rims left out, or None if it is not dark."""
        sample = self._grey[:: 1 + self.shape[0] // 500, :: 1 + self.shape[1] // 500]
        dark, median, bright = np.nanquantile(sample, _DIM_QUANTILES).tolist()
        low, high = self._stored_range
        # If every lamp is clipped, and so left out, the range is that of the dim parts and only white shows the dark.
        is_far_from_white = np.isnan(sample).any() and low + median / SPREAD * (high - low) <= _MOST_NIGHT_MEDIAN
        if median > _MOST_NIGHT_MEDIAN * SPREAD and not is_far_from_white:
            return None
        is_dim = self._grey < 2 * bright - dark  # which a clipped pixel, being NaN, is not
        try:
            return Pyramid(np.where(dilated(~is_dim, _LAMP_RIM), np.nan, self._grey))
        except DataError:
            return None

    def busiest_places(self, grid: tuple[int, int], side: int) -> list[tuple[int, int]]:
        """Return, for each cell of a grid over the image, the centre of its most detailed square."""
        height, width = (length // count for length, count in zip(self.shape, grid, strict=True))
        centres = []
        for row, column in np.ndindex(grid):
            top, left = row * height, column * width
            centre = (height // 2, width // 2)
            if min(height, width) > side + 2 * _BLOCK:
                rows, columns = _busiest(self._grey[top : top + height, left : left + width], side)
                centre = (rows.start + side // 2, columns.start + side // 2)
            centres.append((top + centre[0], left + centre[1]))
        return centres

    def middle(self, side: int) -> "Pyramid | None":
        """None if it is blank."""
        try:
            return Pyramid(self._grey[crop_windows((1, *self.shape), (1, side, side), 1)[0][1:]].copy())
        except DataError:
            return None

    def parts(self, zoom: float, count: int, side: int) -> list[tuple[Array, Array, Array]]:
        """The same in each of `count` by `count` cells, with its middle in the picture's pixels."""
        image, parts = self._grey if zoom == 1 else shrunk(self._grey, zoom), []
        for _, rows, cols in crop_windows(
            (1, *image.shape), (1, *(max(side, n // count) for n in image.shape)), count**2
        ):
            cell = image[rows, cols]
            within = _busiest(cell, side) if min(cell.shape) > side + 2 * _BLOCK else np.s_[:, :]
            part, corner = cell[within], [rows.start + (within[0].start or 0), cols.start + (within[1].start or 0)]
            if np.isfinite(part).mean() > 0.5:
                known = (~dilated(np.isnan(part))).astype(np.float32)
                parts.append((filled(as_image(part))[0, 0], known, zoom * (corner + np.array(part.shape) / 2)))
        return parts


def shrunk(image: Array, zoom: float) -> Array:
    return _fewer_rows(np.ascontiguousarray(_fewer_rows(image, zoom).T), zoom).T.copy()


def _fewer_rows(image: Array, zoom: float) -> Array:
    """Each new row is the mean of what it covers. Whole factors go first, which is quick."""
    if (whole := int(zoom // 2)) > 1:
        image, zoom = image[: len(image) // whole * whole].reshape(-1, whole, image.shape[1]).mean(axis=1), zoom / whole
    starts = np.arange(int(len(image) / zoom)) * zoom
    total = np.zeros((len(starts), image.shape[1]), np.float32)
    for offset in range(int(zoom) + 2):
        rows = starts.astype(int) + offset
        shares = (np.minimum(rows + 1, starts + zoom) - np.maximum(rows, starts)) / zoom
        used = (shares > 1e-6) & (rows < len(image))
        if used.any():  # where it is not, a row that counts anyway stands in, so that no other's NaN spreads
            lines = image[np.where(used, rows, (starts + 0.5).astype(int))].astype(np.float32, copy=False)
            total += np.multiply(lines, (shares * used).astype(np.float32)[:, None], out=lines)
    return total


def _busiest(image: Array, side: int) -> tuple[slice, slice]:
    """By the lesser eigenvalue of each block's structure tensor: edges that all run one way hide half the blur."""
    coarse, block = image[::2, ::2], _BLOCK // 2
    rows, cols = ((length - 1) // block for length in coarse.shape)
    down, across = (
        np.nan_to_num(steps[: rows * block, : cols * block]).reshape(rows, block, cols, block)
        for steps in (np.diff(coarse, axis=0), np.diff(coarse))
    )
    a, b, c = (np.einsum("iyjx,iyjx->ij", *pair) for pair in ((down, down), (down, across), (across, across)))
    merit = np.sqrt(np.maximum((a + c) / 2 - np.hypot((a - c) / 2, b), 0))
    height, width = min(side // _BLOCK, rows), min(side // _BLOCK, cols)
    sums = np.pad(merit.cumsum(0).cumsum(1), (1, 0))
    totals = sums[height:, width:] - sums[:-height, width:] - sums[height:, :-width] + sums[:-height, :-width]
    top, left = (_BLOCK * int(at) for at in np.unravel_index(totals.argmax(), totals.shape))
    return slice(top, top + side), slice(left, left + side)
