"""Reduces a frame's confidence map to the few figures that the verdict and the log need."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from restore_cli.kernels import Array
from restore_cli.stages.confidence.estimate import Confidence

_LEAST_ERROR_LEFT = 0.05  # of the input's; the two estimates behind a gain are too rough to promise more than 13 dB


class Summary(NamedTuple):
    """What the network makes of one frame, or of several. Blocks count by the size of their change."""

    real: float  # the best single amount: above 1/2, the whole change helps
    kept: float  # the mean amount that was kept
    gain: float  # the expected gain of the blend over the input, in dB
    change: float  # the mean square of the whole change, in units of white


def summarise(confidence: Confidence, amounts: Array) -> Summary:
    """Summarise a frame that is blended with these amounts."""
    change = float(confidence.change.mean())
    if not change:
        return Summary(real=0.0, kept=1.0, gain=0.0, change=0.0)
    benefit = confidence.benefit(amounts)
    # No change can undo more error than there is.
    error = float(
        np.mean(np.maximum(confidence.blurredness * confidence.contrast**2, confidence.real**2 * confidence.change))
    )
    return Summary(
        real=confidence.real_share,
        kept=1 - float(np.mean((1 - amounts) * confidence.change)) / change,
        gain=-10 * math.log10(max(1 - benefit / error, _LEAST_ERROR_LEFT)),
        change=change,
    )


def joined(summaries: Sequence[Summary]) -> Summary:
    """Summarise the frames or channels of one image together."""
    weights = [summary.change for summary in summaries]
    return Summary(*np.average(summaries, axis=0, weights=weights if any(weights) else None).tolist())
