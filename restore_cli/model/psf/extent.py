"""Choose how wide a widefield PSF must be for the restoration of a z-stack to conserve flux.

In a widefield microscope every slice receives the same total flux from a point, spread over a cone that widens with the
defocus. A PSF is a box cut from that cone and scaled to a sum of 1. A restored point therefore gets only the flux that
lies within the box, whereas the input has the flux that lies within the whole stack. The first divided by the second is
the `flux_ratio` that the log reports. Here both fluxes are counted in units of one slice's total flux.

By geometric optics, an aplanatic lens whose rays reach the angle a to the axis sends the fraction

    sin(t)^2 / sin(a)^2,      tan(t) = r / |z|,

of a slice's flux within the radius r at the defocus z. Lengths are in micrometres. The constants are heuristics.
"""

import math
from typing import NamedTuple

import numpy as np

# The PSF is widened until it holds this fraction of min(the stack's flux, the flux in the widest affordable PSF).
_ENOUGH_FLUX = 0.99
# A PSF with less than this fraction of the stack's flux causes a warning.
_LITTLE_FLUX = 0.9
# Time and memory grow with (frame width + PSF width)^2. A width is affordable if it multiplies that by at most this.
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
    slice_spacing = voxel[0]
    stack_flux = _flux_within(frame_width, stack[0], slice_spacing, sine)

    tile_width = min(frame_width, _TILE_SIDE * pixel)
    # Solve (tile_width + affordable_width)^2 = _MOST_GROWTH * (tile_width + least_width)^2.
    affordable_width = math.sqrt(_MOST_GROWTH) * (tile_width + least_width) - tile_width
    greatest_width = max(min(frame_width, affordable_width), least_width)
    attainable_flux = min(stack_flux, _flux_within(greatest_width, planes, slice_spacing, sine))
    for width in np.linspace(least_width, greatest_width, _TRIAL_WIDTHS).tolist():
        psf_flux = _flux_within(width, planes, slice_spacing, sine)
        if psf_flux >= _ENOUGH_FLUX * attainable_flux:
            break
    if psf_flux >= _LITTLE_FLUX * stack_flux:
        return Extent(width, [])

    # Suggest the stack's own size, rounded up to odd numbers.
    full_size = min(stack[1:]) // 2 * 2 + 1
    full_planes = stack[0] // 2 * 2 + 1
    warning = (
        f"To save time the PSF is cut off, and holds {psf_flux / stack_flux:.0%} of the flux that this stack "
        f"records from a point. An isolated object may lose the rest of its flux. To keep it, add "
        f"size={full_size},planes={full_planes} to --psf."
    )
    return Extent(width, [warning])


def _flux_within(width: float, planes: int, spacing: float, sine: float) -> float:
    """Return the flux from a point at a square box's centre that falls within the box, in units of one slice's flux."""
    squared_radius = width**2 / math.pi  # of the disc that has the square's area
    defocus = (np.arange(planes) - (planes - 1) / 2) * spacing
    squared_sin_t = squared_radius / (squared_radius + defocus**2)
    return float(np.minimum(squared_sin_t / sine**2, 1).sum())
