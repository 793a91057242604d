"""The edges of a stack of drifting frames, which fewer and fewer frames cover, so that the sky fades towards black."""

from collections.abc import Callable

import numpy as np

from restore_cli.data.stack import Window
from restore_cli.kernels import Array
from restore_cli.model.noise import robust_sigma

Edges = tuple[int, int, int, int]  # how many lines at the top, the bottom, the left and the right
NO_EDGES: Edges = (0, 0, 0, 0)

DARK_BACKGROUND = 0.15  # of the way from the darkest to the brightest: the most at which the median of a sky lies
_WIDEST, _BAND = 1 / 6, 256  # an edge's share of the frame; and how much of each line is read
_SIGMAS = 6
_LEAST_LOSS = 0.25  # of the sky's level, in the outermost line. Vignetting that is as deep is far more gradual.


def find_faded_edges(read: Callable[[Window], Array], shape: tuple[int, ...], margin: float | None) -> Edges:
    """Only on a level, dark background: in any other picture a dark band may be part of the scene."""
    depth, rows, cols = shape[1:]
    middle, whole = slice(depth // 2, depth // 2 + 1), slice(None)
    down, across = (slice(max(0, (side - _BAND) // 2), (side + _BAND) // 2) for side in (rows, cols))
    counts = []
    for band in (read((middle, whole, across)).mean(axis=(0, 1)), read((middle, down, whole)).mean(axis=(0, 1)).T):
        known = np.isfinite(band) if margin is None else np.isfinite(band) & (band != margin)
        if not known.any() or np.median(band[known]) > DARK_BACKGROUND * np.quantile(band[known], 0.999):
            return NO_EDGES
        # The lower quartile of a line is its sky, unless three quarters of it are nebula.
        ranks = np.maximum(known.sum(axis=1, keepdims=True) - 1, 0) // 4
        profile = np.take_along_axis(np.sort(np.where(known, band, np.nan)), ranks, axis=1)[:, 0]
        counts += [_faded_lines(profile), _faded_lines(profile[::-1])]
    return counts[0], counts[1], counts[2], counts[3]


def _faded_lines(profile: Array) -> int:
    width = int(_WIDEST * len(profile))
    outer, inner = profile[:width], profile[width : 3 * width]
    if width < 4 or not (np.isfinite(outer).any() and np.isfinite(inner).any()):
        return 0
    level = float(np.nanmedian(inner))
    scatter = robust_sigma(inner - level)
    if not 0 < _SIGMAS * scatter < _LEAST_LOSS * level < level - outer[np.isfinite(outer)][0]:
        return 0
    is_faded = ~(outer >= level - _SIGMAS * scatter)
    # The first whole line may still be partly faded, since the frames also turn.
    return 0 if is_faded.all() else int(is_faded.argmin()) + 1
