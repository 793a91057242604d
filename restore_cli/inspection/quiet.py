"""The noise where the scene is plainest. Under a slight blur nothing else tells it from fine detail."""

from collections.abc import Sequence

import numpy as np

from restore_cli.inspection import neighbours
from restore_cli.kernels import Array

_BLOCK, _QUIETEST, _UNEVEN = 8, 0.1, 2.0
# What that quantile of the blocks makes of white noise of level 1, in the finest detail and in all but the broadest.
_IN_FINEST, _IN_DETAIL = 0.79, 0.83


def quiet_noise(crops: Sequence[Array]) -> tuple[float, float]:
    """Bounds on its level: were it white, and were all that the plainest blocks hold noise. Zero if none is seen."""
    finest = _quiet_level([neighbours.finest_detail(crop) for crop in crops]) / _IN_FINEST
    detail = [crop - neighbours.smoothed(neighbours.smoothed(crop), 2) for crop in crops]
    return finest, max(finest, _quiet_level(detail) / _IN_DETAIL)


def is_uneven(crops: Sequence[Array]) -> bool:
    """Whether most of the noise lies in a part of the picture, as that of photons does in an object on black."""
    overall = np.mean([np.mean(neighbours.finest_detail(crop) ** 2) for crop in crops]) ** 0.5
    return bool(overall > _UNEVEN * quiet_noise(crops)[1] > 0)


def _quiet_level(details: Sequence[Array]) -> float:
    levels = []
    for detail in details:
        rows, cols = (side // _BLOCK for side in detail.shape[-2:])
        if rows and cols:
            blocks = detail[..., : rows * _BLOCK, : cols * _BLOCK].reshape(-1, _BLOCK, cols, _BLOCK)
            levels.append(np.sqrt(np.mean(blocks * blocks, axis=(1, 3))).ravel())
    found = np.concatenate([[0.0], *levels])
    found = found[found > 1e-6 * np.nanmax(found)]
    return float(np.quantile(found, _QUIETEST)) if found.size else 0.0
