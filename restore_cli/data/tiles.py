"""Split an image into overlapping tiles that are restored separately, and fade their results into one another.

Along each axis, a tile has three nested ranges:

                           start                       stop
    owned                    |---------------------------|
    target             |---------------------------------------|
    read      |---------------------------------------------------------|
              |<-- before -->|                           |<-- after --->|

The owned ranges divide the image without overlap. A tile reads more than it owns, because the solution is disturbed
near a cut between tiles. The target is the range to which the tile contributes. The tile's share of the result rises
linearly around `start` and falls around `stop`, so that the shares of all the tiles sum to 1 at every pixel.

`Tile.owned` and `Tile.target` are in the image's coordinates. `Tile.owned_in_tile` and `Tile.target_in_tile` are the
same two ranges, counted from the first pixel that the tile reads.

An image has the axes (channel, depth, row, column), and tiles divide the last three. The constants are heuristics.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from restore_cli.data.stack import Window
from restore_cli.kernels import Array
from restore_cli.model.boundary import Sides
from restore_cli.model.observation import Observation
from restore_cli.model.psf.figures import profiles
from restore_cli.settings import Boundary

# A cut disturbs the solution for a few widths of the PSF, and a few pixels more.
_PLANE_OVERLAP_WIDTHS = 2.5  # widths of a 2-D PSF
_VOLUME_OVERLAP_WIDTHS = 1.0  # widths of the core of a 3-D PSF
_EXTRA_OVERLAP = 8  # pixels
_TAIL_SHARE = 0.005  # a PSF's width leaves out this fraction of the flux on each side
# A cross-fade reaches overlap // 3 pixels to each side of the cut. It stops there because the outer part of an overlap
# is disturbed.
_FADE_DIVISOR = 3


@dataclass(frozen=True)
class Span:
    """The extent of a tile along one axis, in pixels."""

    start: int  # the tile owns start:stop
    stop: int
    length: int  # of the whole axis
    before: int = 0  # the overlap that it reads before `start`
    after: int = 0  # the overlap that it reads from `stop` on

    @property
    def size(self) -> int:
        """The number of pixels that the tile reads."""
        return self.before + self.stop - self.start + self.after

    def pieces(self) -> list[slice]:
        """Return the ranges that the tile reads, in order. There are several if it wraps round a periodic boundary."""
        first = self.start - self.before
        end = self.stop + self.after
        # Each wrapped range is empty (start >= stop) unless the tile reaches beyond that end of the axis.
        wrapped_before = slice(self.length + first, self.length)
        inside = slice(max(first, 0), min(end, self.length))
        wrapped_after = slice(0, end - self.length)
        return [piece for piece in (wrapped_before, inside, wrapped_after) if piece.start < piece.stop]

    def half_fades(self) -> tuple[int, int]:
        """Return half the width of the cross-fade at each end. It is 0 at an edge of the image."""
        fade_in = self.before // _FADE_DIVISOR if self.start > 0 else 0
        fade_out = self.after // _FADE_DIVISOR if self.stop < self.length else 0
        return fade_in, fade_out

    def target(self) -> slice:
        """Return the range that the tile contributes to, in the image's coordinates."""
        fade_in, fade_out = self.half_fades()
        return slice(self.start - fade_in, self.stop + fade_out)

    def target_in_tile(self) -> slice:
        """Return the range that the tile contributes to, in the tile's own coordinates."""
        target = self.target()
        origin = self.start - self.before
        return slice(target.start - origin, target.stop - origin)

    def shares(self) -> Array:
        """Return the tile's share of the result, from 0 to 1, at each pixel of its target."""
        fade_in, fade_out = self.half_fades()
        plateau = np.ones(self.stop - self.start - fade_in - fade_out)
        return np.concatenate([_ramp(2 * fade_in), plateau, _ramp(2 * fade_out)[::-1]])


@dataclass(frozen=True)
class Tile:
    """A box of an image that is restored by itself, with an overlap around it."""

    spans: tuple[Span, ...]  # along the depth, the rows and the columns

    @property
    def shape(self) -> tuple[int, ...]:
        """The depth, rows and columns that the tile reads, with its overlap."""
        return tuple(span.size for span in self.spans)

    @property
    def owned(self) -> Window:
        """The pixels that belong to this tile and no other, in the image's coordinates."""
        return tuple(slice(span.start, span.stop) for span in self.spans)

    @property
    def owned_in_tile(self) -> Window:
        """The pixels that belong to this tile and no other, in the tile's own coordinates."""
        return tuple(slice(span.before, span.size - span.after) for span in self.spans)

    @property
    def holds_middle(self) -> bool:
        """Whether this is the tile that owns the image's central pixel."""
        return all(span.start <= span.length // 2 < span.stop for span in self.spans)

    @property
    def target(self) -> Window:
        """The pixels that the tile contributes to, in the image's coordinates."""
        return tuple(span.target() for span in self.spans)

    @property
    def target_in_tile(self) -> Window:
        """The pixels that the tile contributes to, in the tile's own coordinates."""
        return tuple(span.target_in_tile() for span in self.spans)

    def sides(self, boundary: Boundary) -> Sides:
        """Return the boundary condition at each side of the tile.

        At a cut it is "free", which treats the pixels beyond as unknowns. Elsewhere it is the image's own `boundary`.
        """
        return tuple(("free" if span.before else boundary, "free" if span.after else boundary) for span in self.spans)

    def read(self, read_window: Callable[[Window], Array]) -> Array:
        """Read the tile with its overlap, through a function that returns a window of the image."""
        slices, rows, cols = (span.pieces() for span in self.spans)
        if len(slices) == len(rows) == len(cols) == 1:
            return read_window((slices[0], rows[0], cols[0]))
        return np.block([[[read_window((z, y, x)) for x in cols] for y in rows] for z in slices])

    def observe(self, observe_window: Callable[[Window], Observation]) -> Observation:
        """Return the tile's `Observation` (its data, weights and background).

        `observe_window` returns the `Observation` of one window. If the tile wraps round a periodic boundary, it covers
        several windows, whose arrays are joined.
        """
        windows = list(itertools.product(*(span.pieces() for span in self.spans)))
        parts = {repr(window): observe_window(window) for window in windows}  # before Python 3.12, a slice has no hash
        first = parts[repr(windows[0])]

        def joined(name: str) -> Array:
            """Assemble one attribute of the observation, such as its `values`, from all the windows."""
            return self.read(lambda window: getattr(parts[repr(window)], name))

        array_names = [entry.name for entry in fields(first) if isinstance(getattr(first, entry.name), np.ndarray)]
        observation = replace(first, **{name: joined(name) for name in array_names})  # type: ignore[arg-type]

        psf_field = observation.field  # a PSF that varies over the frame, or None
        if psf_field and len(windows) > 1:
            # The PSF must wrap round with the pixels. Its period is 0 along an axis on which the tile does not wrap.
            periods = tuple(span.length if len(span.pieces()) > 1 else 0 for span in self.spans)
            return replace(observation, field=replace(psf_field, periods=periods))
        return observation

    def faded(self, values: Array) -> Array:
        """Multiply `values` by the tile's shares, which gives what to add to the image at `target`.

        `values` are the tile's solution, which the caller has already cut to `target_in_tile`.
        """
        for axis, span in enumerate(self.spans):
            if any(span.half_fades()):
                later_axes = (1,) * (len(self.spans) - 1 - axis)
                values = values * span.shares().reshape(-1, *later_axes)
        return values


def overlap_for(psf: Array) -> tuple[int, ...]:
    """Return the overlap in pixels that a tile needs under this PSF, along the depth, rows and columns.

    Out of focus, light spreads so thinly that it carries no detail across a cut. For a volume, the overlap therefore
    depends only on the PSF's core. Raising the PSF to a power suppresses the faint haze and leaves the core. The powers
    are heuristics: 2 for the width along the depth, and 3 for the widths along the rows and the columns.
    """
    magnitude = np.abs(psf).sum(axis=0)  # the sum over the channels, with the axes (depth, row, column)
    depth = len(magnitude)
    if depth == 1:
        axis_profiles = profiles(magnitude)  # for each axis, the sum over the other axes
        overlap_in_widths = _PLANE_OVERLAP_WIDTHS
    else:
        axis_profiles = [profiles(magnitude**2)[0], *profiles(magnitude**3)[1:]]
        overlap_in_widths = _VOLUME_OVERLAP_WIDTHS
    return tuple(int(overlap_in_widths * _centred_width(profile)) + _EXTRA_OVERLAP for profile in axis_profiles)


def split(shape: Sequence[int], counts: Sequence[int], overlap: Sequence[int], boundary: Boundary) -> list[Tile]:
    """Split an image into tiles of nearly equal size, and list them row by row.

    `shape`, `counts` and `overlap` each have a number for the depth, the rows and the columns. The caller must choose
    counts that leave no tile narrower than the overlap.
    """
    spans_by_axis = [
        _split_axis(length, count, axis_overlap, is_periodic=boundary == "periodic")
        for length, count, axis_overlap in zip(shape, counts, overlap, strict=True)
    ]
    return [Tile(spans) for spans in itertools.product(*spans_by_axis)]


def _centred_width(profile: Array) -> int:
    """Return the width of the range about a profile's middle that holds all the flux except the tails.

    The range is centred on the array's middle and not on the centroid, because an off-centre PSF also shifts the image.
    """
    cumulative = np.cumsum(profile)
    total = cumulative[-1]
    first, last = np.searchsorted(cumulative, [_TAIL_SHARE * total, (1 - _TAIL_SHARE) * total]).tolist()
    middle = len(profile) // 2
    radius: int = max(middle - first, last - middle)
    return 2 * radius + 1


def _split_axis(length: int, count: int, overlap: int, *, is_periodic: bool) -> list[Span]:
    """Split one axis into `count` spans. They overlap at each cut, and round the ends of a periodic axis."""
    wraps = is_periodic and count > 1  # a single tile keeps the periodic boundary itself
    cuts = [length * index // count for index in range(count + 1)]
    spans = []
    for start, stop in itertools.pairwise(cuts):
        before = overlap if wraps or start > 0 else 0
        after = overlap if wraps or stop < length else 0
        spans.append(Span(start, stop, length, before, after))
    return spans


def _ramp(count: int) -> Array:
    """Return `count` shares that rise linearly from 0 to 1, such that ramp + ramp[::-1] = 1."""
    return (np.arange(count) + 0.5) / max(count, 1)
