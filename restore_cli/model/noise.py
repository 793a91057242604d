"""The level of Gaussian noise, by a measure that outliers do not move."""

import numpy as np

from restore_cli.kernels import Array

SIGMAS_PER_MEDIAN = 1.4826  # of the magnitudes


def robust_sigma(values: Array) -> float:
    """About zero, from those that are finite. It is zero if none is."""
    sizes = np.abs(values[np.isfinite(values)])
    return SIGMAS_PER_MEDIAN * float(np.median(sizes)) if sizes.size else 0.0
