"""Choose how wide a widefield PSF must be for a stack to keep its flux.

A widefield microscope records all of a point's flux in every slice, in a cone that widens without end. A PSF is a box
cut from that cone and scaled to a sum of 1. A restored point therefore gets the flux that lies within the box, whereas
the input has the flux that lies within the whole stack. Their ratio is the `flux_ratio` that the log reports. Here both
fluxes are counted in units of one slice's flux.

By geometric optics, an aplanatic lens whose rays reach the angle a to the axis sends the fraction

    sin(t)^2 / sin(a)^2,      tan(t) = r / |z|,

of a slice's flux within the radius r at the defocus z. Lengths are in micrometres. The constants are heuristics.
"""

import math
from typing import NamedTuple

import numpy as np

# The PSF is widened until it has this fraction of the stack's flux, or of the most that an affordable width can hold.
_ENOUGH_FLUX = 0.99
# A PSF with less than this fraction of the stack's flux draws a warning.
_LITTLE_FLUX = 0.9
# Widening may multiply the area of the frame plus the PSF's margins, and so the time and memory, by at most this.
_MOST_GROWTH = 2.0
# A larger frame may be solved in tiles, so its growth is judged on a tile of this side, in pixels.
_TILE_SIDE = 512
# The number of widths that are tried.
_TRIAL_WIDTHS = 64


class Extent(NamedTuple):
    """The width of a PSF in micrometres, and any warning that it is still too small."""

    width: float
    warnings: list[str]


def widefield_extent(
    least_width: float, planes: int, sine: float, voxel: tuple[float, float, float], stack: tuple[int, ...]
) -> Extent:
    """Widen a PSF of this many planes until it holds as much of a point's flux as the stack does.

    `least_width` is the width to start from. `sine` is sin(a), the numerical aperture over the refractive index.
    `voxel` is a voxel's size, and `stack` is the stack's shape, each by depth, rows and columns.
    """
    pixel = min(voxel[1:])
    frame_width = min(stack[1:]) * pixel
    recorded = _flux_within(frame_width, stack[0], voxel[0], sine)

    tile_width = min(frame_width, _TILE_SIDE * pixel)
    # The padded grid's side is tile_width + width, and its square may grow by the factor _MOST_GROWTH.
    affordable = math.sqrt(_MOST_GROWTH) * (tile_width + least_width) - tile_width
    greatest_width = max(min(frame_width, affordable), least_width)
    attainable = min(recorded, _flux_within(greatest_width, planes, voxel[0], sine))
    for width in np.linspace(least_width, greatest_width, _TRIAL_WIDTHS).tolist():
        held = _flux_within(width, planes, voxel[0], sine)
        if held >= _ENOUGH_FLUX * attainable:
            break
    if held >= _LITTLE_FLUX * recorded:
        return Extent(width, [])
    full_size = min(stack[1:]) // 2 * 2 + 1
    full_planes = stack[0] // 2 * 2 + 1
    warning = (
        f"To save time the PSF is cut off, and holds {held / recorded:.0%} of the flux that this stack records from a "
        f"point. An isolated object may lose the rest of its flux. To keep it, add "
        f"size={full_size},planes={full_planes} to --psf."
    )
    return Extent(width, [warning])


def _flux_within(width: float, planes: int, spacing: float, sine: float) -> float:
    """Return the flux that a square box holds of a point at its centre, in units of one slice's flux."""
    squared_radius = width**2 / math.pi  # of the disc that has the square's area
    defocus = (np.arange(planes) - (planes - 1) / 2) * spacing
    return float(np.minimum(squared_radius / (squared_radius + defocus**2) / sine**2, 1).sum())
