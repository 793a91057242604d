"""Finds clipped pixels: many that share an image's greatest value.

Leaving pixels out of the fit needs good evidence, so `find_ceiling` also asks for plateaus with steep rims. Leaving
them out of a PSF estimate costs nothing, so `blank_clipped` acts on the count alone.
"""

from collections.abc import Sequence

import numpy as np

from restore_cli.data.stack import Stored, slabs
from restore_cli.kernels import Array
from restore_cli.stages.inspect.flaws import MOST_CLIPPED, is_ceiling
from restore_cli.stages.inspect.masked_volume import MaskedVolume

# The fewest pixels at the greatest value that can form a plateau: one pixel and two neighbours.
_FEWEST_IN_A_PLATEAU = 3
# The fewest pixels at the greatest value that `blank_clipped` takes for clipped. A heuristic.
_FEWEST_CLIPPED = 4


def find_ceiling(
    volumes: Sequence[MaskedVolume], crops: list[Array], margin: float | None, noise: float
) -> float | None:
    """Return the stored value at which the volumes are clipped, or None if they are not.

    A "stored" value is the file's own, before any scaling or gamma.

    `crops` are spread over the volumes. They may miss a lone lamp, in which case the strip that holds most pixels of
    the greatest value is examined instead. `margin` is the value of a constant band along the frame's edge, such as a
    black bar, if there is one. `noise` is a standard deviation.
    """
    top = -np.inf
    top_count = 0
    brightest_strip = None
    for volume in volumes:
        for window in slabs(volume.shape):
            stored = volume.volume.stored_for_maximum(window)
            level, count = _greatest_value(stored, at_least=top)
            if (level, count) > (top, top_count):
                top = level
                top_count = count
                brightest_strip = volume, window
    if brightest_strip is None or top_count < _FEWEST_IN_A_PLATEAU or top == margin:
        return None
    if not any((crop >= top).any() for crop in crops):
        volume, window = brightest_strip
        crops = [volume.unmasked(window)]
    return top if is_ceiling(crops, top, noise) else None


def blank_clipped(values: Array) -> None:
    """Overwrite the greatest value with NaN if several pixels have it, unless they are as many as in white paper."""
    level, count = _greatest_value(values)
    if _FEWEST_CLIPPED <= count < MOST_CLIPPED * values.size:
        values[values == level] = np.nan


def _greatest_value(values: Stored, at_least: float = -np.inf) -> tuple[float, int]:
    """Return the greatest value that is not NaN, and how many pixels have it.

    The result is (-inf, 0) if that value is below `at_least`.
    """
    level = np.fmax.reduce(values, axis=None)
    if not level >= at_least:
        return -np.inf, 0
    return float(level), int(np.count_nonzero(values == level))
