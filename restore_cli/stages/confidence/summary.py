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

# The floor on (the blend's expected squared error) / (the input's). It limits the expected gain to 13 dB, since the
# estimates are too rough to promise more.
_LEAST_ERROR_LEFT = 0.05


class Summary(NamedTuple):
    """The confidence map's figures for one frame, or for several. Each block is weighted by its squared change."""

    real: float  # the best single amount: if it is above 1/2, the full result beats the input
    kept: float  # the mean amount that was kept
    gain: float  # by how much the blend's PSNR is expected to exceed the input's, in dB
    squared_change: float  # the mean square of the whole change, on a scale on which white is 1


def summarise(confidence: Confidence, amounts: Array) -> Summary:
    """Summarise a frame that is blended with these amounts."""
    squared_change = float(confidence.squared_change.mean())
    if not squared_change:
        return Summary(real=0.0, kept=1.0, gain=0.0, squared_change=0.0)
    benefit = confidence.benefit(amounts)  # by how much the blend lowers the mean squared error
    # `blurredness` is the network's estimate of the input's squared error in a block, divided by `contrast`^2.
    estimated_errors = confidence.blurredness * confidence.contrast**2
    # The best amount `real` would remove this much error, so the input must have at least this much.
    removable_errors = confidence.block_shares**2 * confidence.squared_change
    error = float(np.mean(np.maximum(estimated_errors, removable_errors)))
    return Summary(
        real=confidence.frame_share,
        kept=1 - float(np.mean((1 - amounts) * confidence.squared_change)) / squared_change,
        gain=-10 * math.log10(max(1 - benefit / error, _LEAST_ERROR_LEFT)),
        squared_change=squared_change,
    )


def joined(summaries: Sequence[Summary]) -> Summary:
    """Summarise the frames or channels of one image together, each weighted by its squared change."""
    weights = [summary.squared_change for summary in summaries]
    means = np.average(summaries, axis=0, weights=weights if any(weights) else None)
    return Summary(*means.tolist())
