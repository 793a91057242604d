"""How large the tiles are: small enough for the cache and the memory, large enough for the PSF."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from restore_cli.data.tiles import Tile, overlap_for, split
from restore_cli.errors import ShortOfMemory
from restore_cli.kernels import Array
from restore_cli.methods import bytes_per_pixel, method_of
from restore_cli.model.circulant import fast_length
from restore_cli.settings import Boundary, Settings

TileChoice = Literal["auto", "off"] | int

_QUICKEST_SIDE = 512  # a solver's working set then stays near the cache
_OVERLAPS_PER_SIDE = 12  # with fewer, solving the overlaps twice costs more than the cache gains
_LEAST_SIDE = 32
_VARYING_BYTES = (300, 600)  # the windows of a PSF that varies cover a plane several times, and a volume more
_VOLUME_SIDE = 256  # beyond it, margins are so small a share that larger tiles gain nothing
_CARRIED_BYTES = 64  # per pixel of the data: they, their weights, the reference, and results that wait their turn


@dataclass(frozen=True)
class Tiling:
    """`solver_bytes` bounds the memory for solving one tile, of which `carried_bytes` are its data and result."""

    tiles: list[Tile]
    solver_bytes: int
    carried_bytes: int
    warning: str | None = None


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
    """For every image of this shape. It does not depend on the number of workers, so neither does the result."""
    channels, *sides = shape
    overlap = [max(values) for values in zip(*map(overlap_for, psfs), strict=True)]
    reach = [max(values) for values in zip(*(psf.shape[1:] for psf in psfs), strict=True)]
    least, per_pixel = max(_LEAST_SIDE, *overlap[1:]), bytes_per_pixel(settings, channels, is_volume=sides[0] > 1)

    per_pixel += _VARYING_BYTES[sides[0] > 1] * varies

    def counts_for(side: int) -> list[int]:
        return [max(1, min(math.ceil(length / side), length // least)) for length in sides[1:]]

    def bytes_for(counts: list[int]) -> tuple[int, int]:
        """For a solve, and of those for its data."""
        overlaps = [2 if boundary == "periodic" and count > 1 else min(count - 1, 2) for count in counts]
        axes = zip(sides, counts, overlaps, overlap, strict=True)
        sizes = [math.ceil(length / count) + ends * extra for length, count, ends, extra in axes]
        carried = _CARRIED_BYTES * channels * math.prod(sizes)
        grid = math.prod(fast_length(size + taps - 1) for size, taps in zip(sizes, reach, strict=True))
        return per_pixel * channels * grid + carried, carried

    warning = None
    if isinstance(choice, int):
        counts = [1, *counts_for(max(choice, least))]
        if choice < min(least, max(sides[1:])):
            warning = f"--tile {choice} is too small for this PSF, so the tiles are {least} pixels or more a side."
    elif choice == "off" or _tiles_change_the_answer(boundary, settings):
        counts = [1, 1, 1]
    else:
        side = max(_QUICKEST_SIDE if sides[0] == 1 else _VOLUME_SIDE, _OVERLAPS_PER_SIDE * max(overlap[1:]))
        counts = [1, *(max(1, round(length / side)) for length in sides[1:])]

    side = asked = max(math.ceil(length / count) for length, count in zip(sides[1:], counts[1:], strict=True))
    while (needed := bytes_for(counts)[0]) > memory:
        may_split_depth = sides[0] // (counts[0] + 1) >= overlap[0]
        if choice == "off" or not may_shrink or (side <= least and not may_split_depth):
            remedy = "Raise --memory or drop --tile off" if choice == "off" else "Raise --memory or crop the PSF"
            raise ShortOfMemory(
                f"The solver needs {needed / 1e6:,.0f} MB, and the memory limit leaves it "
                f"{max(memory, 0) / 1e6:,.0f} MB. {remedy}."
            )
        # Light travels furthest in depth, so that is split only once the tiles are mostly overlap across.
        if may_split_depth and side <= 2 * least:
            counts[0] += 1
        else:
            side = max(least, side * 15 // 16)
            counts[1:] = counts_for(side)
    if isinstance(choice, int) and side < asked:
        warning = f"--tile {choice} does not fit in --memory, so the tiles are about {side} pixels a side."
    return Tiling(split(sides, counts, overlap, boundary), *bytes_for(counts), warning)


def _tiles_change_the_answer(boundary: Boundary, settings: Settings) -> bool:
    """Periodic tiles also penalise the step between opposite edges."""
    return boundary == "periodic" or not method_of(settings).is_penalised
