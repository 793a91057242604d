"""Robust statistics: the standard deviation of Gaussian noise among outliers, and a quick quantile."""

import numpy as np

from restore_cli.kernels import Array

# The standard deviation of zero-mean Gaussian noise, divided by its median magnitude: 1 / (the normal's 75% quantile).
SIGMAS_PER_MEDIAN = 1.4826


def robust_sigma(values: Array) -> float:
    """Estimate the standard deviation of zero-mean noise from the finite values' median magnitude.

    Return 0 if no value is finite.
    """
    magnitudes = np.abs(values[np.isfinite(values)])
    return SIGMAS_PER_MEDIAN * quantile(magnitudes, 0.5) if magnitudes.size else 0.0


def quantile(values: Array, fraction: float) -> float:
    """Return `np.quantile(values, fraction)` for finite values. Partitioning only once is several times faster."""
    position = fraction * (values.size - 1)
    below = int(position)
    partitioned = np.partition(values, below, axis=None)
    lower = float(partitioned[below])
    if position == below:
        return lower
    upper = float(partitioned[below + 1 :].min())
    return lower + (position - below) * (upper - lower)
