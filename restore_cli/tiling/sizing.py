"""How large the tiles are: small enough for the cache and the memory, large enough for the PSF."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from restore_cli.errors import ShortOfMemory
from restore_cli.kernels import Array
from restore_cli.methods import bytes_per_pixel
from restore_cli.settings import Boundary, Settings, TrustRegion
from restore_cli.tiling.layout import Tile, overlap_for, split

TileChoice = Literal["auto", "off"] | int

_QUICKEST_SIDE = 512  # a solver's working set then stays near the cache
_OVERLAPS_PER_SIDE = 12  # with fewer, solving the overlaps twice costs more than the cache gains
_LEAST_SIDE = 32
_CARRIED_BYTES = 48  # per pixel: the data, the reference, and results that wait their turn


@dataclass(frozen=True)
class Layout:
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
) -> Layout:
    """For every plane of this shape. It does not depend on the number of workers, so neither does the result."""
    down, across = (max(values) for values in zip(*map(overlap_for, psfs), strict=True))
    reach = tuple(max(values) for values in zip(*(psf.shape for psf in psfs), strict=True))
    overlap, least = (down, across), max(_LEAST_SIDE, down, across)

    def counts_for(side: int) -> tuple[int, int]:
        rows, cols = (max(1, min(math.ceil(length / side), length // least)) for length in shape)
        return rows, cols

    def pixels(counts: tuple[int, int]) -> int:
        axes = zip(shape, counts, overlap, reach, strict=True)
        return math.prod(
            math.ceil(length / count) + 2 * extra * (count > 1) + taps for length, count, extra, taps in axes
        )

    warning = None
    if isinstance(choice, int):
        counts = counts_for(max(choice, least))
        if choice < min(least, max(shape)):
            warning = f"--tile {choice} is too small for this PSF, so the tiles are {least} pixels or more a side."
    elif choice == "off" or _tiles_change_the_answer(boundary, settings):
        counts = (1, 1)
    else:
        side = max(_QUICKEST_SIDE, _OVERLAPS_PER_SIDE * max(overlap))
        counts = max(1, round(shape[0] / side)), max(1, round(shape[1] / side))

    side = asked = max(math.ceil(length / count) for length, count in zip(shape, counts, strict=True))
    per_pixel = bytes_per_pixel(settings, reach) + _CARRIED_BYTES
    while (needed := per_pixel * pixels(counts)) > memory:
        if choice == "off" or side <= least or not may_shrink:
            remedy = "Raise --memory or drop --tile off" if choice == "off" else "Raise --memory or crop the PSF"
            raise ShortOfMemory(
                f"The solver needs {needed / 1e6:,.0f} MB, and the memory limit leaves it "
                f"{max(memory, 0) / 1e6:,.0f} MB. {remedy}."
            )
        side = max(least, side * 7 // 8)
        counts = counts_for(side)
    if isinstance(choice, int) and side < asked:
        warning = f"--tile {choice} does not fit in --memory, so the tiles are about {side} pixels a side."
    return Layout(split(shape, counts, overlap, boundary), needed, _CARRIED_BYTES * pixels(counts), warning)


def _tiles_change_the_answer(boundary: Boundary, settings: Settings) -> bool:
    """Periodic tiles also penalise the step between opposite edges, and trust-region's each stop on their own."""
    return boundary == "periodic" or isinstance(settings, TrustRegion)
