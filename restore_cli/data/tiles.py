"""Where the tiles lie, what each one reads, and how it fades into its neighbours."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from restore_cli.data.stack import Window
from restore_cli.kernels import Array
from restore_cli.model.boundary import Sides
from restore_cli.model.observation import Observation
from restore_cli.model.psf.figures import profiles
from restore_cli.settings import Boundary

# A free edge disturbs the solution for about this many widths of the blur, and a few pixels more.
_OVERLAP_WIDTHS, _VOLUME_WIDTHS, _OVERLAP_PIXELS = 2.5, 1.0, 8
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
        return self.before // 3 if self.start > 0 else 0, self.after // 3 if self.stop < self.length else 0

    def target(self) -> slice:
        """The part of the image that the tile contributes to."""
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
    spans: tuple[Span, ...]  # depth, rows and columns

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(span.size for span in self.spans)

    @property
    def owned(self) -> Window:
        """The pixels that belong to this tile and no other, in the image's coordinates."""
        return tuple(slice(span.start, span.stop) for span in self.spans)

    @property
    def own_part(self) -> Window:
        """The same, in the tile's own."""
        return tuple(slice(span.before, span.size - span.after) for span in self.spans)

    @property
    def holds_middle(self) -> bool:
        return all(span.start <= span.length // 2 < span.stop for span in self.spans)

    @property
    def target(self) -> Window:
        return tuple(span.target() for span in self.spans)

    @property
    def source(self) -> Window:
        return tuple(span.source() for span in self.spans)

    def sides(self, boundary: Boundary) -> Sides:
        """Wherever the image goes on beyond the tile, what lies there is unknown."""
        return tuple(("free" if span.before else boundary, "free" if span.after else boundary) for span in self.spans)

    def read(self, image: Callable[[Window], Array]) -> Array:
        deep, down, across = (span.pieces() for span in self.spans)
        if len(deep) == len(down) == len(across) == 1:
            return image((deep[0], down[0], across[0]))
        return np.block([[[image((z, rows, cols)) for cols in across] for rows in down] for z in deep])

    def observe(self, observe: Callable[[Window], Observation]) -> Observation:
        windows = list(itertools.product(*(span.pieces() for span in self.spans)))
        pieces = {repr(window): observe(window) for window in windows}
        first = pieces[repr(windows[0])]

        def joined(name: str) -> Array:
            return self.read(lambda window: vars(pieces[repr(window)])[name])

        arrays = [name for name, value in vars(first).items() if isinstance(value, np.ndarray)]
        if first.field and len(windows) > 1:
            first = replace(
                first,
                field=first.field.moved((0, 0, 0), [span.length * (len(span.pieces()) > 1) for span in self.spans]),
            )
        return replace(first, **{name: joined(name) for name in arrays})  # type: ignore[arg-type]

    def faded(self, kept: Array) -> Array:
        """What to add to the image at `target`, from the solution at `source`. Each pixel's shares sum to 1."""
        for axis, span in enumerate(self.spans):
            if any(span.fades()):
                kept = kept * span.shares().reshape(-1, *[1] * (2 - axis))
        return kept


def overlap_for(psf: Array) -> tuple[int, ...]:
    """How far a tile must read beyond its own pixels, along each axis.

    Out of focus, light spreads so thinly that it carries no detail across a tile's edge. So in a volume it is the
    width of the PSF's core that counts: that of its square in depth, and of its cube across.
    """
    light = np.abs(psf).sum(axis=0)

    def along(profile: Array) -> int:
        so_far = np.cumsum(profile)
        first, last = np.searchsorted(so_far, [_TAIL * so_far[-1], (1 - _TAIL) * so_far[-1]]).tolist()
        origin = len(profile) // 2
        width = 2 * max(origin - first, last - origin) + 1  # an off-centre PSF also shifts the picture
        return int((_OVERLAP_WIDTHS if len(light) == 1 else _VOLUME_WIDTHS) * width) + _OVERLAP_PIXELS

    if len(light) == 1:
        return tuple(map(along, profiles(light)))
    return along(profiles(light**2)[0]), *map(along, profiles(light**3)[1:])


def split(shape: Sequence[int], counts: Sequence[int], overlap: Sequence[int], boundary: Boundary) -> list[Tile]:
    """`counts` tiles along each axis, of nearly equal size, row by row. None may be narrower than the overlap."""
    spans = (_spans(*axis, wraps=boundary == "periodic") for axis in zip(shape, counts, overlap, strict=True))
    return [Tile(each) for each in itertools.product(*spans)]


def _spans(length: int, count: int, overlap: int, *, wraps: bool) -> list[Span]:
    cuts, wraps = [length * index // count for index in range(count + 1)], wraps and count > 1
    return [
        Span(start, stop, length, overlap if wraps or start > 0 else 0, overlap if wraps or stop < length else 0)
        for start, stop in itertools.pairwise(cuts)
    ]


def _ramp(count: int) -> Array:
    return (np.arange(count) + 0.5) / max(count, 1)
