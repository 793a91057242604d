"""Reduces a frame's confidence map to the few figures that the verdict and the log need.

The "change" is the restored image less the input, and an "amount" is the fraction of the change that a blend keeps. For
each block of pixels, the map estimates the amount that would bring the block nearest to the sharp scene.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from restore_cli.kernels import Array
from restore_cli.stages.confidence.estimate import Confidence

# The least fraction of the input's squared error that a result is expected to keep. The estimates are too rough to
# promise a gain of more than 13 dB.
_LEAST_ERROR_LEFT = 0.05


class Summary(NamedTuple):
    """The confidence map's figures for one frame, or for several. Each block is weighted by its squared change."""

    real: float  # the best single amount: above 1/2, the whole change helps
    kept: float  # the mean amount that was kept
    gain: float  # by how much the blend's PSNR is expected to exceed the input's, in dB
    change: float  # the mean square of the whole change, in units of white


def summarise(confidence: Confidence, amounts: Array) -> Summary:
    """Summarise a frame that is blended with these amounts."""
    squared_change = float(confidence.change.mean())
    if not squared_change:
        return Summary(real=0.0, kept=1.0, gain=0.0, change=0.0)
    benefit = confidence.benefit(amounts)  # by how much the blend lowers the mean squared error
    # The input's squared error in a block is estimated by the network, but cannot be less than the best blend removes.
    # `blurredness` is the network's estimate of that error, in units of the block's squared `contrast`.
    estimated_errors = confidence.blurredness * confidence.contrast**2
    removable_errors = confidence.real**2 * confidence.change
    error = float(np.mean(np.maximum(estimated_errors, removable_errors)))
    return Summary(
        real=confidence.real_share,
        kept=1 - float(np.mean((1 - amounts) * confidence.change)) / squared_change,
        gain=-10 * math.log10(max(1 - benefit / error, _LEAST_ERROR_LEFT)),
        change=squared_change,
    )


def joined(summaries: Sequence[Summary]) -> Summary:
    """Summarise the frames or channels of one image together."""
    weights = [summary.change for summary in summaries]
    means = np.average(summaries, axis=0, weights=weights if any(weights) else None)
    return Summary(*means.tolist())
