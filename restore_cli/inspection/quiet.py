"""The noise where the scene is plainest. Under a slight blur nothing else tells it from fine detail."""

from collections.abc import Sequence

import numpy as np

from restore_cli.inspection import neighbours
from restore_cli.kernels import Array

_BLOCK, _QUIETEST = 8, 0.1
# What that quantile of the blocks makes of white noise of level 1, in the finest detail and in all but the broadest.
_IN_FINEST, _IN_DETAIL = 0.79, 0.83


def quiet_noise(crops: Sequence[Array]) -> tuple[float, float]:
    """Bounds on its level: were it white, and were all that the plainest blocks hold noise. Zero if none is seen."""
    finest = _quiet_level([neighbours.finest_detail(crop) for crop in crops]) / _IN_FINEST
    detail = [crop - neighbours.smoothed(neighbours.smoothed(crop), 2) for crop in crops]
    return finest, max(finest, _quiet_level(detail) / _IN_DETAIL)


def concentration(crops: Sequence[Array]) -> float:
    """The noise's level where it lies, over its mean level: about 1 if it is even, and 2 if it lies in a quarter."""
    variances = _levels([neighbours.finest_detail(crop) for crop in crops]) ** 2
    return float(np.sqrt(np.mean((variances / variances.mean()) ** 2))) if variances.size else 1.0


def _quiet_level(details: Sequence[Array]) -> float:
    levels = _levels(details)
    return float(np.quantile(levels, _QUIETEST)) if levels.size else 0.0


def _levels(details: Sequence[Array]) -> Array:
    """The root mean square of each block that is neither constant nor has a pixel missing."""
    levels = []
    for detail in details:
        rows, cols = (side // _BLOCK for side in detail.shape[-2:])
        if rows and cols:
            blocks = detail[..., : rows * _BLOCK, : cols * _BLOCK].reshape(-1, _BLOCK, cols, _BLOCK)
            levels.append(np.sqrt(np.mean(blocks * blocks, axis=(1, 3))).ravel())
    found: Array = np.concatenate([[0.0], *levels])
    return found[found > 1e-6 * np.nanmax(found)]
