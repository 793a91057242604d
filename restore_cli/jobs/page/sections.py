"""Encodes a comparison for the page's viewer, as finely as a budget of bytes allows.

A *view* is a series of *sections* that a slider steps through: the slices of a stack, its XZ sections, or its frames.
A section has a picture of each version, as one *layer* of tiles. If the frame had to be shrunk, the section at which
the page opens has a second layer, with the most detailed part at full size.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from restore_cli.data.views import Box
from restore_cli.jobs.page.album import JPEG_QUALITY, Album, address_of
from restore_cli.jobs.page.comparison import Comparison, Planes, Version, spread
from restore_cli.jobs.page.tone import Survey, survey
from restore_cli.kernels import Array

Json = dict[str, Any]
Reader = Callable[[Version, slice, slice], Array]  # reads rows and columns of one section of a version

_TILE = 512  # pixels a side, which keeps the working memory to about 30 MB
_MOST_CHANNELS = 8
_SECTION_COUNTS = (256, 64, 32, 16, 8, 4)  # the most in a view, at each step of shrinking
_MOST_XZ_SECTIONS = 32  # each is read from every slice
_MOST_PIXELS = 50 * 10**6  # of all the versions of one section together, as the browser holds 4 bytes for each
_LONGEST_SIDE = 16384  # of a canvas, in the browsers that allow least
_DETAIL_SHARE = 0.4  # of the budget of a shrunk frame, for its part at full size
_SAMPLE_SIDE = 192  # of the piece whose encoded size predicts that of the whole
_SMALLEST_SIDE = 32  # shrinking ends here, whatever the budget


@dataclass(frozen=True)
class _Plan:
    """One step of shrinking."""

    is_lossless: bool
    sections: int
    binning: int = 1
    detail_side: int = 0  # of the part that is at full size in spite of the binning


class _OverBudget(Exception):
    """The pictures have outgrown their budget, so a coarser plan is needed."""


def encode_comparison(comparison: Comparison, album: Album, budget: int) -> Json:
    """Add the comparison's pictures to the album within `budget` bytes, and describe them to the viewer."""
    channels = spread(comparison.channels, _MOST_CHANNELS, 0)
    surveys = {channel: survey(comparison, channel) for channel in channels}
    earlier, limit = len(album), album.size + budget
    *plans, last_resort = _plans(comparison, surveys, budget)
    for plan in plans:
        try:
            return _encoded(comparison, surveys, plan, album, limit)
        except _OverBudget:
            album.keep_first(earlier)
    return _encoded(comparison, surveys, last_resort, album, math.inf)


def _plans(comparison: Comparison, surveys: dict[int, Survey], budget: int) -> Iterator[_Plan]:
    """Yield the plans that are likely to fit, from the finest to the coarsest. There is at least one."""
    height, width = comparison.shape
    depth, frames, versions = comparison.image.depth, comparison.frames, len(comparison.versions)
    costs = {is_lossless: _bytes_per_pixel(comparison, surveys, is_lossless) for is_lossless in (True, False)}

    def may_fit(plan: _Plan, share: float = 1.0) -> bool:
        area = height * width / plan.binning**2
        pixels = area * min(depth, plan.sections) if depth > 1 or frames == 1 else 0.0
        if depth > 1:
            pixels += depth * width / plan.binning**2 * min(height, plan.sections, _MOST_XZ_SECTIONS)
        if frames > 1:
            pixels += area * min(frames, plan.sections)
        is_drawable = area * versions <= _MOST_PIXELS and max(height, width, depth) <= _LONGEST_SIDE * plan.binning
        return is_drawable and pixels * costs[plan.is_lossless] <= share * budget

    unshrunk = [_Plan(True, _SECTION_COUNTS[0]), *(_Plan(False, count) for count in _SECTION_COUNTS)]
    yield from filter(may_fit, unshrunk)

    detail_pixels = min(_DETAIL_SHARE * budget / costs[False], _MOST_PIXELS / versions / 4)
    detail_side, binning = math.isqrt(int(detail_pixels)), 2
    while max(height, width) > _SMALLEST_SIDE * binning:
        plan = _Plan(False, _SECTION_COUNTS[-1], binning, detail_side)
        if may_fit(plan, 1 - _DETAIL_SHARE):
            yield plan
            detail_side = detail_side * 4 // 5  # the estimate was too low
        binning += math.ceil(binning / 4)
    yield _Plan(False, 1, binning, min(detail_side, _SMALLEST_SIDE))


def _bytes_per_pixel(comparison: Comparison, surveys: dict[int, Survey], is_lossless: bool) -> float:
    """Estimate what one pixel of a section costs, in all channels and versions together."""
    total = 0.0
    for channel, found in surveys.items():
        window = found.square(_SAMPLE_SIDE, comparison.shape)
        for version in comparison.versions:
            codes = found.tone.codes(version.read(comparison.planes(channel, 0, found.z), *window))
            total += len(address_of(codes, is_lossless=is_lossless)) / codes[0].size
    return total


def _encoded(comparison: Comparison, surveys: dict[int, Survey], plan: _Plan, album: Album, limit: float) -> Json:
    channels = []
    for channel, found in surveys.items():
        views = _Encoder(comparison, channel, found, plan, album, limit).views()
        name = str(comparison.image.channel_numbers[channel])
        channels.append({"name": name, "tone": found.tone.for_page(), "views": views})
    return {"channels": channels, "shrinking": _shrinking(comparison, plan, len(surveys))}


def _shrinking(comparison: Comparison, plan: _Plan, channels: int) -> str:
    """Say in what ways the pictures fall short of the data."""
    losses = []
    if not plan.is_lossless:
        losses.append(f"the pictures are JPEGs of quality {JPEG_QUALITY}")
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
    """Encodes one channel by one plan. It raises `_OverBudget` once the album is larger than `limit`."""

    comparison: Comparison
    channel: int
    found: Survey
    plan: _Plan
    album: Album
    limit: float

    def views(self) -> list[Json]:
        height, width = shape = self.comparison.shape
        depth, frames = self.comparison.image.depth, self.comparison.frames
        views = []
        if depth > 1 or frames == 1:
            views.append(self._view("XY", "Slice", shape, depth, self.found.z, self._slice))
        if depth > 1:
            views.append(self._view("XZ", "Row", (depth, width), height, self.found.row, self._across_slices))
        if frames > 1:
            views.append(self._view("Frames", "Frame", shape, frames, 0, self._frame))
        return views

    def _view(
        self, name: str, step: str, shape: tuple[int, int], count: int, first: int, reader: Callable[[int], Reader]
    ) -> Json:
        """Encode some of a view's `count` sections. The page opens at the one numbered `first`."""
        is_side_view = name == "XZ"
        most = min(self.plan.sections, _MOST_XZ_SECTIONS) if is_side_view else self.plan.sections
        numbers = spread(count, most, first)
        restored = self.comparison.restored
        sections = []
        for number in numbers:
            layers = [self._layer(reader(number), slice(0, shape[0]), slice(0, shape[1]), self.plan.binning)]
            is_opening = number == first and not is_side_view and (name == "XY" or self.comparison.image.depth == 1)
            if is_opening and self.plan.detail_side:
                layers.append(self._layer(reader(number), *self.found.square(self.plan.detail_side, shape), 1))
            sections.append({"number": number, "layers": layers})
        return {
            "name": name,
            "step": step,
            "width": shape[1],
            "height": shape[0],
            "aspect": self.comparison.aspect if is_side_view else 1,
            "focus": [self.found.column, self.found.z if is_side_view else self.found.row],
            "restored": None if is_side_view or not restored else _spelt(restored),
            "count": count,
            "first": first,
            "sections": sections,
        }

    def _slice(self, z: int) -> Reader:
        return partial(_read_plane, self.comparison.planes(self.channel, 0, z))

    def _frame(self, frame: int) -> Reader:
        return partial(_read_plane, self.comparison.planes(self.channel, frame, self.found.z))

    def _across_slices(self, row: int) -> Reader:
        def read(version: Version, depths: slice, columns: slice) -> Array:
            slices = (self.comparison.planes(self.channel, 0, z) for z in range(depths.start, depths.stop))
            return np.concatenate([version.read(planes, slice(row, row + 1), columns) for planes in slices], axis=1)

        return read

    def _layer(self, read: Reader, rows: slice, columns: slice, binning: int) -> Json:
        """Encode a window of every version. A tile is its left and top in the layer's own pixels, and its picture."""
        tiles: list[list[tuple[int, int, int]]] = [[] for _ in self.comparison.versions]
        for down, across in itertools.product(_spans(rows, _TILE * binning), _spans(columns, _TILE * binning)):
            left, top = (across.start - columns.start) // binning, (down.start - rows.start) // binning
            for version, own_tiles in zip(self.comparison.versions, tiles, strict=True):
                codes = self.found.tone.codes(_read_binned(partial(read, version), down, across, binning))
                own_tiles.append((left, top, self.album.add(codes, is_lossless=self.plan.is_lossless)))
                if self.album.size > self.limit:
                    raise _OverBudget
        return {"box": _spelt(Box(rows, columns)), "binning": binning, "tiles": tiles}


def _spelt(box: Box) -> list[int]:
    """Return a box as the viewer takes it: left, top, width and height."""
    return [*box.corner[::-1], *box.shape[::-1]]


def _read_plane(planes: Planes, version: Version, rows: slice, columns: slice) -> Array:
    return version.read(planes, rows, columns)


def _spans(whole: slice, length: int) -> list[slice]:
    return [slice(start, min(start + length, whole.stop)) for start in range(whole.start, whole.stop, length)]


def _read_binned(read: Callable[[slice, slice], Array], rows: slice, columns: slice, binning: int) -> Array:
    """Read a window as the means of its blocks, in strips of about a tile's pixels. The last blocks may be smaller."""
    if binning == 1:
        return read(rows, columns)
    blocks_high = max(1, _TILE**2 // ((columns.stop - columns.start) * binning))
    binned = []
    for strip in _spans(rows, blocks_high * binning):
        values = read(strip, columns)
        sums, counts = np.nan_to_num(values), np.isfinite(values).astype(np.float32)
        for axis in (2, 1):
            starts = np.arange(0, values.shape[axis], binning)
            sums, counts = np.add.reduceat(sums, starts, axis), np.add.reduceat(counts, starts, axis)
        binned.append(np.divide(sums, counts, out=np.full_like(sums, np.nan), where=counts > 0))
    return np.concatenate(binned, axis=1)
