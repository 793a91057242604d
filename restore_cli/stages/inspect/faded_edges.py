"""Find the faded edges of an astronomical image that was stacked from drifting frames.

Towards such an edge fewer and fewer frames cover the sky, so the stack fades to black. No blur explains that, and the
faded lines (rows or columns) are left out of the fit. They are found from the sky's level in each line, which is read
in a horizontal and a vertical band through the middle of the image.

The constants are heuristics.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from restore_cli.data.stack import Window
from restore_cli.kernels import Array
from restore_cli.model.noise import robust_sigma

Edges = tuple[int, int, int, int]  # the numbers of faded lines at the top, the bottom, the left and the right
NO_EDGES: Edges = (0, 0, 0, 0)

DARK_BACKGROUND = 0.15  # an image has a dark background if its median is at most this share of its brightest values
_BRIGHT_QUANTILE = 0.999  # stands for the brightest values, without hot pixels
_BAND_WIDTH = 256  # this many pixels are read from the middle of each line
_MAX_EDGE_SHARE = 1 / 6  # one faded edge may take up this share of the frame's height or width
_MIN_SEARCH_LINES = 4  # an edge is not searched if that share of the frame is fewer lines than this
_FADED_SIGMAS = 6  # of the scatter between lines: how far below the sky a faded line lies
# The outermost line must be darker than the sky by this share of its level. Vignetting that deep is far more gradual.
_MIN_LOSS = 0.25


def find_faded_edges(read: Callable[[Window], Array], shape: tuple[int, ...], margin: float | None) -> Edges:
    """Count the faded lines at each edge of an image.

    `read` returns a window of the image, whose `shape` is (channels, depth, rows, columns). `margin` is the value of a
    constant band along the edge, such as a black bar, and pixels with that value are ignored. Only an image with a
    level, dark background can have faded edges: in any other, a dark band may be part of the scene.
    """
    depth, rows, cols = shape[1:]
    middle_slice = slice(depth // 2, depth // 2 + 1)
    # Both bands have the shape (lines, pixels), where a line is a row in the first and a column in the second.
    row_band = read((middle_slice, slice(None), _central_band(cols))).mean(axis=(0, 1))
    column_band = read((middle_slice, _central_band(rows), slice(None))).mean(axis=(0, 1)).T

    counts = []
    for lines in (row_band, column_band):
        known = np.isfinite(lines)
        if margin is not None:
            known &= lines != margin
        if not known.any() or np.median(lines[known]) > DARK_BACKGROUND * np.quantile(lines[known], _BRIGHT_QUANTILE):
            return NO_EDGES
        profile = _sky_profile(lines, known)
        counts += [_count_faded_lines(profile), _count_faded_lines(profile[::-1])]
    top, bottom, left, right = counts
    return top, bottom, left, right


def _central_band(length: int) -> slice:
    """Return the middle `_BAND_WIDTH` pixels of an axis of this length."""
    return slice(max(0, (length - _BAND_WIDTH) // 2), (length + _BAND_WIDTH) // 2)


def _sky_profile(lines: Array, known: NDArray[np.bool_]) -> Array:
    """Return the lower quartile of each line's known pixels. That is its sky, unless three quarters are nebula."""
    quartile_ranks = np.maximum(known.sum(axis=1, keepdims=True) - 1, 0) // 4
    ascending = np.sort(np.where(known, lines, np.nan))  # NaN goes last
    return np.take_along_axis(ascending, quartile_ranks, axis=1)[:, 0]


def _count_faded_lines(profile: Array) -> int:
    """Count the faded lines at the start of a sky profile, by comparing them with the lines further in."""
    width = int(_MAX_EDGE_SHARE * len(profile))
    outer = profile[:width]
    inner = profile[width : 3 * width]
    if width < _MIN_SEARCH_LINES or not (np.isfinite(outer).any() and np.isfinite(inner).any()):
        return 0

    sky = float(np.nanmedian(inner))
    tolerance = _FADED_SIGMAS * robust_sigma(inner - sky)
    outermost = outer[np.isfinite(outer)][0]
    is_sky_even = 0 < tolerance < _MIN_LOSS * sky
    is_edge_dark = sky - outermost > _MIN_LOSS * sky
    if not (is_sky_even and is_edge_dark):
        return 0

    reaches_sky = outer >= sky - tolerance
    if not reaches_sky.any():
        return 0
    # The first line that reaches the sky's level may still be partly faded, since the frames also rotate.
    return int(reaches_sky.argmax()) + 1
