"""Chooses the size of the tiles: small enough for the cache and the memory, and large enough for the PSF.

A tile's "overlap" is the border of extra pixels that it reads on each side. Every "recording" of an image (a channel
of a frame, or a frame's jointly solved colours) is cut into the same tiles.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from restore_cli.data.tiles import Tile, overlap_for, split
from restore_cli.kernels import Array
from restore_cli.methods import bytes_per_pixel, method_of
from restore_cli.model.circulant import fast_length
from restore_cli.options.request import TileChoice
from restore_cli.pipeline.memory import require_memory
from restore_cli.settings import Boundary, Settings

# The usual sides of a tile in pixels, chosen by timing. A 2-D tile of this size nearly fits in the processor's cache.
# In a 3-D tile of this size the overlaps are already a small share, so larger tiles gain nothing.
_PLANE_SIDE = 512
_VOLUME_SIDE = 256
_LEAST_SIDE = 32  # pixels; a heuristic
# Under a wide PSF, the usual side grows to this many overlaps. In smaller tiles, solving the overlaps twice would cost
# more time than the cache saves.
_OVERLAPS_PER_SIDE = 12
# A tile that does not fit in the memory shrinks by this factor at a time.
_SHRINK_FACTOR = 15 / 16

# Bytes for each pixel, beyond the solver's own. A PSF that varies is applied in overlapping windows, which together
# cover a tile several times.
_VARYING_PLANE_BYTES = 300
_VARYING_VOLUME_BYTES = 600
_CARRIED_BYTES = 64  # eight arrays of doubles: the data, their weights, the reference, and results that wait their turn


@dataclass(frozen=True)
class Tiling:
    """The tiles of every recording of an image."""

    tiles: list[Tile]
    solver_bytes: int  # a bound on the memory for solving one tile
    # The part of `solver_bytes` for the data and the result. This machine needs it even if a cluster does the solving.
    carried_bytes: int
    warnings: Sequence[str] = ()


@dataclass(frozen=True)
class _Footprint:
    """The size and memory of a tile, as functions of `counts`: the numbers of tiles along depth, rows and columns."""

    shape: tuple[int, ...]  # channels, depth, rows and columns
    overlap: Sequence[int]  # along the depth, rows and columns
    psf_shape: Sequence[int]  # along the same axes
    bytes_per_pixel: int
    is_periodic: bool

    @property
    def depth(self) -> int:
        return self.shape[1]

    @property
    def plane_shape(self) -> tuple[int, ...]:
        return self.shape[2:]

    @property
    def least_side(self) -> int:
        """The fewest rows or columns to which a tile may be cut, without its overlaps."""
        return max(_LEAST_SIDE, *self.overlap[1:])

    def counts_across(self, side: int) -> list[int]:
        """Return how many tiles of about this side lie along the rows and along the columns."""
        return [max(1, min(math.ceil(length / side), length // self.least_side)) for length in self.plane_shape]

    def longest_side(self, counts: Sequence[int]) -> int:
        """Return the most rows or columns that any tile has, without its overlaps."""
        return max(math.ceil(length / count) for length, count in zip(self.plane_shape, counts[1:], strict=True))

    def carried_bytes(self, counts: Sequence[int]) -> int:
        """Return the memory for the largest tile's data and result."""
        return _CARRIED_BYTES * self.shape[0] * math.prod(self._largest_tile(counts))

    def solver_bytes(self, counts: Sequence[int]) -> int:
        """Return the memory for solving the largest tile on its padded grid, with its data and result."""
        sides = zip(self._largest_tile(counts), self.psf_shape, strict=True)
        grid = math.prod(fast_length(side + taps - 1) for side, taps in sides)  # rounded up to suit the FFT
        return self.bytes_per_pixel * self.shape[0] * grid + self.carried_bytes(counts)

    def _largest_tile(self, counts: Sequence[int]) -> list[int]:
        """Return the depth, rows and columns of the largest tile, with its overlaps."""
        sides = []
        for length, count, overlap in zip(self.shape[1:], counts, self.overlap, strict=True):
            # A tile has up to 2 neighbours along this axis. Of two tiles, each has only 1, unless they wrap round.
            neighbours = 2 if self.is_periodic and count > 1 else min(count - 1, 2)
            sides.append(math.ceil(length / count) + neighbours * overlap)
        return sides


def plan_tiles(
    shape: tuple[int, ...],
    psfs: Sequence[Array],
    boundary: Boundary,
    settings: Settings,
    choice: TileChoice,
    memory: int,
    *,
    may_shrink: bool = True,
    varies: bool = False,
) -> Tiling:
    """Plan the tiles for recordings of this shape. The plan does not depend on the number of cores.

    `shape` has the channels, depth, rows and columns. `choice` is `--tile`, and `varies` says that the PSF varies over
    the frame.

    If `may_shrink` is true, the tiles shrink until solving one needs at most `memory` bytes. The run is refused if a
    tile still needs more.
    """
    footprint = _footprint_of(shape, psfs, boundary, settings, varies=varies)
    # `counts` are the numbers of tiles along the depth, the rows and the columns.
    ideal_counts = _counts_without_memory_limit(footprint, choice, boundary, settings)
    for counts, side in _ever_smaller_tiles(footprint, ideal_counts):  # noqa: B007 (`side` is used below)
        if footprint.solver_bytes(counts) <= memory or choice == "off" or not may_shrink:
            break
    suggestion = "Or drop --tile off." if choice == "off" else "Or crop the PSF."
    require_memory(footprint.solver_bytes(counts), memory, "The solver", suggestion)

    warnings = []
    if isinstance(choice, int):
        least_side = footprint.least_side
        if side < footprint.longest_side(ideal_counts):
            warnings = [f"--tile {choice} does not fit in --memory, so the tiles are about {side} pixels a side."]
        elif choice < min(least_side, max(footprint.plane_shape)):
            warnings = [
                f"--tile {choice} is too small for this PSF, so the tiles are {least_side} pixels or more a side."
            ]
    tiles = split(shape[1:], counts, footprint.overlap, boundary)
    return Tiling(tiles, footprint.solver_bytes(counts), footprint.carried_bytes(counts), warnings)


def _footprint_of(
    shape: tuple[int, ...], psfs: Sequence[Array], boundary: Boundary, settings: Settings, *, varies: bool
) -> _Footprint:
    """Gather what decides a tile's memory, allowing for the widest of the PSFs along each axis."""
    channels, depth = shape[:2]
    is_volume = depth > 1
    per_pixel = bytes_per_pixel(settings, channels, is_volume=is_volume)
    if varies:
        per_pixel += _VARYING_VOLUME_BYTES if is_volume else _VARYING_PLANE_BYTES
    return _Footprint(
        shape=shape,
        overlap=_greatest_along_each_axis([overlap_for(psf) for psf in psfs]),
        psf_shape=_greatest_along_each_axis([psf.shape[1:] for psf in psfs]),
        bytes_per_pixel=per_pixel,
        is_periodic=boundary == "periodic",
    )


def _counts_without_memory_limit(
    footprint: _Footprint, choice: TileChoice, boundary: Boundary, settings: Settings
) -> list[int]:
    """Return the tile counts that `--tile` asks for, or else the counts that solve fastest. The depth is not split."""
    if isinstance(choice, int):
        return [1, *footprint.counts_across(max(choice, footprint.least_side))]
    if choice == "off" or _tiles_change_the_answer(boundary, settings):
        return [1, 1, 1]
    usual_side = _VOLUME_SIDE if footprint.depth > 1 else _PLANE_SIDE
    quickest_side = max(usual_side, _OVERLAPS_PER_SIDE * max(footprint.overlap[1:]))
    return [1, *(max(1, round(length / quickest_side)) for length in footprint.plane_shape)]


def _ever_smaller_tiles(footprint: _Footprint, counts: list[int]) -> Iterator[tuple[list[int], int]]:
    """Yield pairs of tile counts and the tiles' approximate side, from these `counts` to the smallest tiles."""
    side = footprint.longest_side(counts)
    while True:
        yield counts, side
        depth_count, *plane_counts = counts
        may_split_depth = footprint.depth // (depth_count + 1) >= footprint.overlap[0]
        # The blur reaches furthest in depth, so cuts across the depth cost most. They are made only when the tiles are
        # already so narrow that most of their area is overlap.
        if may_split_depth and side <= 2 * footprint.least_side:
            counts = [depth_count + 1, *plane_counts]
        elif side > footprint.least_side:
            side = max(footprint.least_side, int(side * _SHRINK_FACTOR))
            counts = [depth_count, *footprint.counts_across(side)]
        else:
            return


def _greatest_along_each_axis(shapes: Sequence[Sequence[int]]) -> list[int]:
    return [max(lengths) for lengths in zip(*shapes, strict=True)]


def _tiles_change_the_answer(boundary: Boundary, settings: Settings) -> bool:
    """Tell whether a tiled solve would differ from an untiled one, so that tiles are used only to save memory.

    Under a periodic boundary, a tile that wraps round has the image's opposite edges side by side, and so would
    penalise the step between them. A method with no penalty is regularised by stopping early, and each tile would stop
    at a different point.
    """
    return boundary == "periodic" or not method_of(settings).is_penalised
