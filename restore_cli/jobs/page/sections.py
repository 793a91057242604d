"""Encode a comparison for the page's viewer, as finely as a budget of bytes allows.

A *comparison* holds the *versions* of one image, such as the input and the result. An *overview* of a channel says
where its most detailed part lies, and holds its *tone*, the curve from pixel values to 8-bit codes. A *preview* is an
encoded PNG or JPEG, and the *album* collects the previews of the page.

A *view* is a sequence of *sections* that a slider steps through: the slices of a stack, its XZ sections, or its frames
(time points). Each section has a *layer*, which is a grid of small previews (tiles) for each version. A large image is
*binned*, which means that blocks of pixels are averaged. The first section that the page shows then gets a second
layer, with the most detailed part at full size.

A *plan* says how the previews are made smaller: first by using JPEG, then by leaving out sections, and last by binning.
The plans are tried from the finest to the coarsest until one fits the budget. The constants are heuristics, and
docs/report.md states their effects.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from restore_cli.data.views import Box
from restore_cli.jobs.page.album import JPEG_QUALITY, Album, data_url_of
from restore_cli.jobs.page.comparison import Comparison, Planes, Version, evenly_spaced
from restore_cli.jobs.page.overview import Overview, overview_of
from restore_cli.kernels import Array

Json = dict[str, Any]
Reader = Callable[[Version, slice, slice], Array]  # reads rows and columns of one section of a version

_TILE = 512  # pixels a side, which keeps the working memory to about 30 MB
_MOST_CHANNELS = 8  # of one image
_SECTION_COUNTS = (256, 64, 32, 16, 8, 4)  # the most sections in a view, in ever coarser plans
_MOST_XZ_SECTIONS = 32  # they are slow to make, since each needs a row from every slice
_MOST_PIXELS = 50 * 10**6  # of all the versions of one section together, as the browser holds 4 bytes for each
_LONGEST_SIDE = 16384  # pixels; the limit on a canvas in the most restrictive browsers
# The part of a binned image that stays at full size may take these shares of the budget and of `_MOST_PIXELS`.
_DETAIL_SHARE = 0.4
_DETAIL_PIXEL_SHARE = 0.25
_SAMPLE_SIDE = 192  # pixels, of the piece whose encoded size predicts that of the whole
_SMALLEST_SIDE = 32  # pixels; shrinking ends here, whatever the budget


@dataclass(frozen=True)
class _Plan:
    """How finely a comparison is to be encoded."""

    is_lossless: bool  # True for PNG, and False for JPEG
    sections: int  # the most in one view
    binning: int = 1  # the side of the blocks of pixels that are averaged
    detail_side: int = 0  # pixels, of the square that stays at full size in spite of the binning


class _OverBudget(Exception):
    """The previews have outgrown their budget, so a coarser plan is needed."""


def encode_comparison(comparison: Comparison, album: Album, budget: int) -> Json:
    """Add the comparison's previews to the album within `budget` bytes, and describe them to the viewer."""
    channels = evenly_spaced(comparison.channels, _MOST_CHANNELS, included=0)
    overviews = {channel: overview_of(comparison, channel) for channel in channels}
    earlier_preview_count = len(album)
    limit = album.size + budget
    *plans, last_resort = _plans(comparison, overviews, budget)
    for plan in plans:
        try:
            return _encoded(comparison, overviews, plan, album, limit)
        except _OverBudget:
            album.keep_first(earlier_preview_count)  # discard this plan's previews
    return _encoded(comparison, overviews, last_resort, album, limit=math.inf)


def _plans(comparison: Comparison, overviews: dict[int, Overview], budget: int) -> Iterator[_Plan]:
    """Yield the plans that are likely to fit, from the finest to the coarsest. There is at least one."""
    png_cost = _bytes_per_pixel(comparison, overviews, is_lossless=True)
    jpeg_cost = _bytes_per_pixel(comparison, overviews, is_lossless=False)

    def may_fit(plan: _Plan, share: float = 1.0) -> bool:
        """Tell whether a browser can draw the plan, and its estimated size is within this share of the budget."""
        cost = png_cost if plan.is_lossless else jpeg_cost
        return _is_drawable(comparison, plan) and _pixel_count(comparison, plan) * cost <= share * budget

    unbinned_plans = [_Plan(is_lossless=True, sections=_SECTION_COUNTS[0])]
    unbinned_plans += [_Plan(is_lossless=False, sections=count) for count in _SECTION_COUNTS]
    yield from (plan for plan in unbinned_plans if may_fit(plan))

    # The remaining plans are binned. These are two limits on the number of pixels in the part that stays at full size.
    affordable_detail = _DETAIL_SHARE * budget / jpeg_cost
    drawable_detail = _MOST_PIXELS / len(comparison.versions) * _DETAIL_PIXEL_SHARE
    detail_side = math.isqrt(int(min(affordable_detail, drawable_detail)))
    binning = 2
    while max(comparison.shape) > _SMALLEST_SIDE * binning:
        plan = _Plan(is_lossless=False, sections=_SECTION_COUNTS[-1], binning=binning, detail_side=detail_side)
        if may_fit(plan, 1 - _DETAIL_SHARE):
            yield plan
            # The caller asks for another plan only if that one overran the budget. Shrink the full-size part too.
            detail_side = detail_side * 4 // 5
        binning += math.ceil(binning / 4)  # grow by a quarter
    yield _Plan(is_lossless=False, sections=1, binning=binning, detail_side=min(detail_side, _SMALLEST_SIDE))


def _pixel_count(comparison: Comparison, plan: _Plan) -> float:
    """Count the pixels that a plan encodes in all the views of one channel and version, without the detailed part."""
    height, width = comparison.shape
    depth = comparison.image.depth
    area = height * width / plan.binning**2
    pixels = 0.0
    if depth > 1 or comparison.frames == 1:  # the XY view
        pixels += area * min(depth, plan.sections)
    if depth > 1:  # the XZ view
        pixels += depth * width / plan.binning**2 * min(height, plan.sections, _MOST_XZ_SECTIONS)
    if comparison.frames > 1:  # the view of the frames
        pixels += area * min(comparison.frames, plan.sections)
    return pixels


def _is_drawable(comparison: Comparison, plan: _Plan) -> bool:
    """Tell whether a browser can hold one section of every version under a plan."""
    height, width = comparison.shape
    area = height * width / plan.binning**2
    longest_side = max(height, width, comparison.image.depth)
    return area * len(comparison.versions) <= _MOST_PIXELS and longest_side <= _LONGEST_SIDE * plan.binning


def _bytes_per_pixel(comparison: Comparison, overviews: dict[int, Overview], *, is_lossless: bool) -> float:
    """Estimate the bytes that one pixel of a section takes, in all channels and versions together."""
    total = 0.0
    for channel, overview in overviews.items():
        window = overview.square(_SAMPLE_SIDE, comparison.shape)
        for version in comparison.versions:
            codes = overview.tone.codes(version.read(comparison.planes(channel, frame=0, z=overview.z), *window))
            total += len(data_url_of(codes, is_lossless=is_lossless)) / codes[0].size
    return total


def _encoded(comparison: Comparison, overviews: dict[int, Overview], plan: _Plan, album: Album, limit: float) -> Json:
    """Encode each channel in `overviews` under this plan. Raise `_OverBudget` if the album exceeds `limit` bytes."""
    channels = []
    for channel, overview in overviews.items():
        views = _Encoder(comparison, channel, overview, plan, album, limit).views()
        name = str(comparison.image.channel_numbers[channel])
        channels.append({"name": name, "tone": overview.tone.for_page(), "views": views})
    return {"channels": channels, "shrinking": _shrinking_note(comparison, plan, len(overviews))}


def _shrinking_note(comparison: Comparison, plan: _Plan, channels: int) -> str:
    """Return a sentence on how the previews fall short of the data, or "" if they do not."""
    losses = []
    if not plan.is_lossless:
        losses.append(f"the images are JPEGs of quality {JPEG_QUALITY}")
    if plan.binning > 1:
        losses.append(f"the frame is binned {plan.binning}x{plan.binning}, except within the yellow outline")
    if comparison.image.depth > plan.sections:
        losses.append("some slices are left out")
    if comparison.frames > plan.sections:
        losses.append("some frames are left out")
    if comparison.channels > channels:
        losses.append("some channels are left out")
    return f"To keep the page small, {'; '.join(losses)}." if losses else ""


@dataclass(frozen=True)
class _Encoder:
    """The encoder of one channel under one plan. It raises `_OverBudget` once the album exceeds `limit` bytes."""

    comparison: Comparison
    channel: int
    overview: Overview
    plan: _Plan
    album: Album
    limit: float

    def views(self) -> list[Json]:
        """Encode the views that the image has, and return their descriptions."""
        shape = self.comparison.shape
        height, width = shape
        depth = self.comparison.image.depth
        frames = self.comparison.frames
        views = []
        if depth > 1 or frames == 1:  # a time series of single planes needs only the view of its frames
            views.append(self._view("XY", "Slice", shape, self._slice_reader, count=depth, first=self.overview.z))
        if depth > 1:
            views.append(
                self._view("XZ", "Row", (depth, width), self._xz_reader, count=height, first=self.overview.row)
            )
        if frames > 1:
            views.append(self._view("Frames", "Frame", shape, self._frame_reader, count=frames, first=0))
        return views

    def _view(
        self, name: str, step: str, shape: tuple[int, int], reader: Callable[[int], Reader], *, count: int, first: int
    ) -> Json:
        """Encode some of a view's `count` sections, each of this `shape`, and describe the view.

        The page opens at the section numbered `first`, and labels each section with the word `step` and its number, as
        in "Slice 12". `reader` takes a section's number, and returns the function that reads that section.
        """
        is_xz = name == "XZ"
        is_opening_view = name == "XY" or (name == "Frames" and self.comparison.image.depth == 1)
        most = min(self.plan.sections, _MOST_XZ_SECTIONS) if is_xz else self.plan.sections
        numbers = evenly_spaced(count, most, first)
        restored = self.comparison.restored  # the box of --region, or None
        sections = []
        for number in numbers:
            layers = [self._layer(reader(number), slice(0, shape[0]), slice(0, shape[1]), self.plan.binning)]
            if is_opening_view and number == first and self.plan.detail_side:
                rows, columns = self.overview.square(self.plan.detail_side, shape)
                layers.append(self._layer(reader(number), rows, columns, binning=1))
            sections.append({"number": number, "layers": layers})
        return {
            "name": name,
            "step": step,
            "width": shape[1],
            "height": shape[0],
            "aspect": self.comparison.aspect if is_xz else 1,
            "focus": [self.overview.column, self.overview.z if is_xz else self.overview.row],  # the most detailed place
            "restored": None if is_xz or not restored else _box_data(restored),
            "count": count,
            "first": first,
            "sections": sections,
        }

    def _slice_reader(self, z: int) -> Reader:
        return partial(_read_plane, self.comparison.planes(self.channel, frame=0, z=z))

    def _frame_reader(self, frame: int) -> Reader:
        return partial(_read_plane, self.comparison.planes(self.channel, frame, self.overview.z))

    def _xz_reader(self, row: int) -> Reader:
        """Return the reader of the XZ section through a row. The section's own rows are the slices."""

        def read(version: Version, depths: slice, columns: slice) -> Array:
            slices = (self.comparison.planes(self.channel, frame=0, z=z) for z in range(depths.start, depths.stop))
            return np.concatenate([version.read(planes, slice(row, row + 1), columns) for planes in slices], axis=1)

        return read

    def _layer(self, read: Reader, rows: slice, columns: slice, binning: int) -> Json:
        """Encode a window of every version, and describe it as a layer.

        A tile is described as (left, top, its number in the album). Left and top are in the layer's binned pixels.
        """
        tiles: list[list[tuple[int, int, int]]] = [[] for _ in self.comparison.versions]
        for tile_rows, tile_columns in itertools.product(
            _spans(rows, _TILE * binning), _spans(columns, _TILE * binning)
        ):
            left = (tile_columns.start - columns.start) // binning
            top = (tile_rows.start - rows.start) // binning
            for version, version_tiles in zip(self.comparison.versions, tiles, strict=True):
                codes = self.overview.tone.codes(_read_binned(partial(read, version), tile_rows, tile_columns, binning))
                version_tiles.append((left, top, self.album.add(codes, is_lossless=self.plan.is_lossless)))
                if self.album.size > self.limit:
                    raise _OverBudget
        return {"box": _box_data(Box(rows, columns)), "binning": binning, "tiles": tiles}


def _box_data(box: Box) -> list[int]:
    """Return a box as the viewer takes it: left, top, width and height."""
    top, left = box.corner
    height, width = box.shape
    return [left, top, width, height]


def _read_plane(planes: Planes, version: Version, rows: slice, columns: slice) -> Array:
    return version.read(planes, rows, columns)


def _spans(whole: slice, length: int) -> list[slice]:
    """Split a range into consecutive ranges of `length`, of which the last may be shorter."""
    return [slice(start, min(start + length, whole.stop)) for start in range(whole.start, whole.stop, length)]


def _read_binned(read: Callable[[slice, slice], Array], rows: slice, columns: slice, binning: int) -> Array:
    """Return the means of a window's blocks of `binning` x `binning` pixels, ignoring NaNs.

    The blocks at the bottom and the right may be smaller. To bound the memory, the window is read in strips that have
    about as many pixels as a tile.
    """
    if binning == 1:
        return read(rows, columns)
    block_rows_per_strip = max(1, _TILE**2 // ((columns.stop - columns.start) * binning))
    binned = []
    for strip in _spans(rows, block_rows_per_strip * binning):
        values = read(strip, columns)
        sums = np.nan_to_num(values)
        counts = np.isfinite(values).astype(np.float32)
        for axis in (2, 1):
            starts = np.arange(0, values.shape[axis], binning)
            sums = np.add.reduceat(sums, starts, axis)
            counts = np.add.reduceat(counts, starts, axis)
        binned.append(np.divide(sums, counts, out=np.full_like(sums, np.nan), where=counts > 0))
    return np.concatenate(binned, axis=1)
