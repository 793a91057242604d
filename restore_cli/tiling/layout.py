"""Where the tiles lie, what each one reads, and how it fades into its neighbours."""

import itertools
from dataclasses import dataclass

import numpy as np

from restore_cli.kernels import Array
from restore_cli.model.blur import Sides
from restore_cli.settings import Boundary
from restore_cli.tuning.sample import Plane

# A free edge disturbs the solution for about this many widths of the blur, and a few pixels more.
_OVERLAP_WIDTHS, _OVERLAP_PIXELS = 2.5, 8
_TAIL = 0.005  # of the PSF's light, on each side, does not count towards its width


@dataclass(frozen=True)
class Span:
    """A tile along one axis. It owns `start:stop`, and reads `before` and `after` more pixels to either side."""

    start: int
    stop: int
    length: int  # of the whole axis
    before: int = 0
    after: int = 0

    @property
    def size(self) -> int:
        return self.before + self.stop - self.start + self.after

    def pieces(self) -> list[slice]:
        """What the tile reads, in order. Under a periodic boundary that may wrap round."""
        first, last = self.start - self.before, self.stop + self.after
        ends = [(self.length + first, self.length), (max(first, 0), min(last, self.length)), (0, last - self.length)]
        return [slice(low, high) for low, high in ends if low < high]

    def fades(self) -> tuple[int, int]:
        """Half the width of the cross-fade at each end. It keeps clear of the overlap's disturbed outer part."""
        return self.before // 3 * (self.start > 0), self.after // 3 * (self.stop < self.length)

    def target(self) -> slice:
        """The part of the plane that the tile contributes to."""
        before, after = self.fades()
        return slice(self.start - before, self.stop + after)

    def source(self) -> slice:
        """The same part, in the tile's own coordinates."""
        target, origin = self.target(), self.start - self.before
        return slice(target.start - origin, target.stop - origin)

    def shares(self) -> Array:
        before, after = self.fades()
        return np.concatenate(
            [_ramp(2 * before), np.ones(self.stop - self.start - before - after), _ramp(2 * after)[::-1]]
        )


@dataclass(frozen=True)
class Tile:
    rows: Span
    cols: Span

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.size, self.cols.size

    @property
    def is_whole(self) -> bool:
        return all(span.stop - span.start == span.length for span in (self.rows, self.cols))

    @property
    def owned(self) -> tuple[slice, slice]:
        """The pixels that belong to this tile and no other, in the plane's coordinates."""
        return slice(self.rows.start, self.rows.stop), slice(self.cols.start, self.cols.stop)

    @property
    def target(self) -> tuple[slice, slice]:
        return self.rows.target(), self.cols.target()

    @property
    def source(self) -> tuple[slice, slice]:
        return self.rows.source(), self.cols.source()

    def sides(self, boundary: Boundary) -> Sides:
        """Wherever the plane goes on beyond the tile, what lies there is unknown."""
        top, bottom, left, right = self.rows.before, self.rows.after, self.cols.before, self.cols.after
        side: dict[bool, Boundary] = {True: "free", False: boundary}
        return side[top > 0], side[bottom > 0], side[left > 0], side[right > 0]

    def read(self, plane: Plane) -> Array:
        blocks = [[plane[rows, cols] for cols in self.cols.pieces()] for rows in self.rows.pieces()]
        return blocks[0][0] if len(blocks) == len(blocks[0]) == 1 else np.block(blocks)

    def faded(self, kept: Array) -> Array:
        """What to add to the plane at `target`, from the solution at `source`. Each pixel's shares sum to 1."""
        if self.is_whole:
            return kept
        faded: Array = kept * self.cols.shares()
        faded *= self.rows.shares()[:, None]
        return faded


def overlap_for(psf: Array) -> tuple[int, int]:
    """How far a tile must read beyond its own pixels, down and across."""

    def along(profile: Array) -> int:
        light = np.cumsum(np.abs(profile))
        first, last = np.searchsorted(light, [_TAIL * light[-1], (1 - _TAIL) * light[-1]]).tolist()
        origin = len(profile) // 2
        width = 2 * max(origin - first, last - origin) + 1  # an off-centre PSF also shifts the picture
        return int(_OVERLAP_WIDTHS * width) + _OVERLAP_PIXELS

    return along(psf.sum(axis=1)), along(psf.sum(axis=0))


def split(shape: tuple[int, ...], counts: tuple[int, int], overlap: tuple[int, int], boundary: Boundary) -> list[Tile]:
    """`counts` tiles down and across, of nearly equal size, row by row. None may be narrower than the overlap."""
    rows, cols = (_spans(*axis, wraps=boundary == "periodic") for axis in zip(shape, counts, overlap, strict=True))
    return [Tile(down, across) for down in rows for across in cols]


def _spans(length: int, count: int, overlap: int, *, wraps: bool) -> list[Span]:
    cuts, wraps = [length * index // count for index in range(count + 1)], wraps and count > 1
    return [
        Span(start, stop, length, overlap * (wraps or start > 0), overlap * (wraps or stop < length))
        for start, stop in itertools.pairwise(cuts)
    ]


def _ramp(count: int) -> Array:
    return (np.arange(count) + 0.5) / max(count, 1)
