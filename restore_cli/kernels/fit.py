"""The smooth data terms: least squares and the Poisson deviance.

Each takes the blurred image Kx, overwrites it with the term's derivative with respect to Kx, and returns the term's
value. `data` is the observed image less its background. `counts` is the observed image with its background, which is
proportional to the photon counts and has the units of `data`. `weights` has each pixel's weight, or is None for ones.

The arrays of a call have one shape. `c/fit.h` has the C, with the same two constants.
"""

import numpy as np

from restore_cli.kernels.dispatch import Array, kernel

# Where a pixel's mean is below this fraction of its count, the logarithm is replaced by its second-order Taylor
# polynomial, which stays finite if a trial step makes the mean negative. The value is a heuristic.
_LEAST_RATIO = 1e-3
_LEAST_COUNT = 1e-20  # a smaller count is treated as zero


@kernel
def squares(blurred: Array, data: Array, weights: Array | None, /) -> float:
    """Return the sum of weights (blurred - data)^2 / 2, and overwrite `blurred` with the weighted residual."""
    residual = blurred - data
    blurred[...] = residual if weights is None else weights * residual
    return float(np.sum(blurred * residual, dtype=np.float64)) / 2


@kernel
def deviance(blurred: Array, curvature: Array | None, data: Array, counts: Array, weights: Array | None, /) -> float:
    """Return the weighted sum of m - counts + counts log(counts / m), where the mean is m = counts + blurred - data.

    `blurred` is overwritten with the first derivative, and `curvature`, if given, with the second. A pixel without
    counts contributes blurred - data.
    """
    residual = blurred - data
    has_counts = counts > _LEAST_COUNT
    counts = np.where(has_counts, counts, 1)
    weight = 1 if weights is None else weights

    exact_ratio = 1 + residual / counts  # m / counts
    ratio = np.maximum(exact_ratio, _LEAST_RATIO)
    # log(exact_ratio) = log(ratio) + log(1 + shortfall), which is taken as log(ratio) + shortfall - shortfall^2 / 2.
    shortfall = (exact_ratio - ratio) / ratio  # zero, unless the ratio is below its limit
    values = counts * (exact_ratio - 1 - np.log(ratio) - shortfall + shortfall * shortfall / 2)

    blurred[...] = weight * np.where(has_counts, 1 - (1 - shortfall) / ratio, 1)
    if curvature is not None:
        curvature[...] = weight * np.where(has_counts, 1 / (counts * ratio * ratio), 0)
    return float(np.sum(weight * np.where(has_counts, values, residual), dtype=np.float64))


@kernel
def intensity_of_root(intensity: Array, slope: Array, v: Array, base: float, /) -> None:
    """Set intensity = (v + base)^2 - base^2, and `slope` to its derivative with respect to v.

    v = sqrt(intensity + base^2) - base is the unknown of a problem whose penalty is on the square root of the image.
    The constant `base` keeps the slope positive at zero intensity.
    """
    intensity[...] = v * (v + 2 * base)
    slope[...] = 2 * (v + base)
