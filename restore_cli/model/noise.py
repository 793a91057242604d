"""The level of Gaussian noise, by a measure that outliers do not move."""

import numpy as np

from restore_cli.kernels import Array

SIGMAS_PER_MEDIAN = 1.4826  # of the magnitudes


def robust_sigma(values: Array) -> float:
    """About zero, from those that are finite. It is zero if none is."""
    sizes = np.abs(values[np.isfinite(values)])
    return SIGMAS_PER_MEDIAN * quantile(sizes, 0.5) if sizes.size else 0.0


def quantile(values: Array, share: float) -> float:
    """Return what `np.quantile` would for finite values. It partitions at one place, which is several times quicker."""
    position = share * (values.size - 1)
    below = int(position)
    ordered = np.partition(values, below, axis=None)
    lower = float(ordered[below])
    if position == below:
        return lower
    upper = float(ordered[below + 1 :].min())
    return lower + (position - below) * (upper - lower)
