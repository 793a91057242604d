"""Chooses the size of the tiles: small enough for the cache and the memory, and large enough for the PSF.

A tile's "overlap" is the border of extra pixels that it reads on each side. Every "recording" of an image (a channel
of a frame, or a frame's jointly solved colours) is cut into the same tiles.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from restore_cli.data.tiles import Tile, overlap_for, split
from restore_cli.kernels import Array
from restore_cli.methods import bytes_per_pixel, method_of
from restore_cli.model.circulant import fast_length
from restore_cli.options.request import TileChoice
from restore_cli.pipeline.memory import require_memory
from restore_cli.settings import Boundary, Settings

# The usual sides of a tile in pixels, chosen by timing. A plane's tile then nearly fits in the processor's cache, and
# a volume's overlaps are so small a share of its tile that larger tiles gain nothing.
_PLANE_SIDE = 512
_VOLUME_SIDE = 256
_LEAST_SIDE = 32  # pixels; a heuristic
# A tile is at least this many overlaps wide. With fewer, solving the overlaps twice costs more than the cache gains.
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
    carried_bytes: int  # the part of `solver_bytes` for the data and the result, which a cluster does not take over
    warnings: Sequence[str] = ()


@dataclass(frozen=True)
class _Footprint:
    """The memory that a solve takes, as a function of how many tiles lie along each axis."""

    shape: tuple[int, ...]  # channels, depth, rows and columns
    overlap: Sequence[int]
    psf_shape: Sequence[int]
    bytes_per_pixel: int
    is_periodic: bool

    def carried_bytes(self, counts: Sequence[int]) -> int:
        """Return the memory for the largest tile's data and result."""
        return _CARRIED_BYTES * self.shape[0] * math.prod(self._largest_tile(counts))

    def solver_bytes(self, counts: Sequence[int]) -> int:
        """Return the memory for solving the largest tile on its padded grid, with its data and result."""
        sides = zip(self._largest_tile(counts), self.psf_shape, strict=True)
        grid = math.prod(fast_length(side + taps - 1) for side, taps in sides)
        return self.bytes_per_pixel * self.shape[0] * grid + self.carried_bytes(counts)

    def _largest_tile(self, counts: Sequence[int]) -> list[int]:
        """Return the depth, rows and columns of the largest tile, with its overlaps."""
        sides = []
        for length, count, overlap in zip(self.shape[1:], counts, self.overlap, strict=True):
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
    the frame. The tiles shrink until one fits in `memory` bytes. If they are too large and `may_shrink` is false, the
    run is refused instead.
    """
    channels, depth, *plane = shape
    is_volume = depth > 1
    overlap = _greatest_along_each_axis([overlap_for(psf) for psf in psfs])
    psf_shape = _greatest_along_each_axis([psf.shape[1:] for psf in psfs])
    least_side = max(_LEAST_SIDE, *overlap[1:])
    per_pixel = bytes_per_pixel(settings, channels, is_volume=is_volume)
    if varies:
        per_pixel += _VARYING_VOLUME_BYTES if is_volume else _VARYING_PLANE_BYTES
    footprint = _Footprint(shape, overlap, psf_shape, per_pixel, boundary == "periodic")

    def counts_across(side: int) -> list[int]:
        """Return how many tiles of about this side lie along the rows and along the columns."""
        return [max(1, min(math.ceil(length / side), length // least_side)) for length in plane]

    # Start from the tiles that would be best with unlimited memory. `counts` are along the depth, rows and columns.
    warnings = []
    if isinstance(choice, int):
        counts = [1, *counts_across(max(choice, least_side))]
        if choice < min(least_side, max(plane)):
            warnings = [
                f"--tile {choice} is too small for this PSF, so the tiles are {least_side} pixels or more a side."
            ]
    elif choice == "off" or _tiles_change_the_answer(boundary, settings):
        counts = [1, 1, 1]
    else:
        quickest = max(_VOLUME_SIDE if is_volume else _PLANE_SIDE, _OVERLAPS_PER_SIDE * max(overlap[1:]))
        counts = [1, *(max(1, round(length / quickest)) for length in plane)]

    # Then shrink them until one fits.
    wanted_side = max(math.ceil(length / count) for length, count in zip(plane, counts[1:], strict=True))
    side = wanted_side
    while footprint.solver_bytes(counts) > memory:
        may_split_depth = depth // (counts[0] + 1) >= overlap[0]
        is_smallest = side <= least_side and not may_split_depth
        if choice == "off" or not may_shrink or is_smallest:
            otherwise = "Or drop --tile off." if choice == "off" else "Or crop the PSF."
            require_memory(footprint.solver_bytes(counts), memory, "The solver", otherwise)
        # The blur reaches furthest in depth, so the depth is split only once the tiles are mostly overlap sideways.
        if may_split_depth and side <= 2 * least_side:
            counts[0] += 1
        else:
            side = max(least_side, int(side * _SHRINK_FACTOR))
            counts[1:] = counts_across(side)
    if isinstance(choice, int) and side < wanted_side:
        warnings = [f"--tile {choice} does not fit in --memory, so the tiles are about {side} pixels a side."]
    tiles = split(shape[1:], counts, overlap, boundary)
    return Tiling(tiles, footprint.solver_bytes(counts), footprint.carried_bytes(counts), warnings)


def _greatest_along_each_axis(shapes: Sequence[Sequence[int]]) -> list[int]:
    return [max(lengths) for lengths in zip(*shapes, strict=True)]


def _tiles_change_the_answer(boundary: Boundary, settings: Settings) -> bool:
    """Tell whether tiles are to be avoided.

    Periodic tiles would also penalise the step between opposite edges. A method with no penalty is regularised by
    stopping early, and each tile would stop at a different point.
    """
    return boundary == "periodic" or not method_of(settings).is_penalised
