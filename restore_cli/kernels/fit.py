"""The smooth fits. Each turns the blurred x into its slope there, and returns its value."""

import numpy as np

from restore_cli.kernels.dispatch import Array, kernel

# Below this share of its count, a pixel's logarithm goes on as a parabola, so that no trial step can leave its domain.
_LEAST_RATIO = 1e-3
_TINY = 1e-20


@kernel
def squares(blurred: Array, data: Array, weights: Array | None, /) -> float:
    residual = blurred - data
    blurred[...] = residual if weights is None else weights * residual
    return float(np.sum(blurred * residual, dtype=np.float64)) / 2


@kernel
def deviance(blurred: Array, curvature: Array | None, data: Array, counts: Array, weights: Array | None, /) -> float:
    """The sum of m - counts + counts log(counts / m), with the mean m = counts + blurred - data."""
    residual, counted = blurred - data, counts > _TINY
    counts = np.where(counted, counts, 1)
    exact = 1 + residual / counts
    ratio = np.maximum(exact, _LEAST_RATIO)
    beyond, share = (exact - ratio) / ratio, 1 if weights is None else weights
    values = counts * (exact - 1 - np.log(ratio) - beyond + beyond * beyond / 2)
    blurred[...] = share * np.where(counted, 1 - (1 - beyond) / ratio, 1)
    if curvature is not None:
        curvature[...] = share * np.where(counted, 1 / (counts * ratio * ratio), 0)
    return float(np.sum(share * np.where(counted, values, residual), dtype=np.float64))


@kernel
def intensity_of_root(light: Array, slope: Array, v: Array, base: float, /) -> None:
    """light = (v + base)^2 - base^2, and its derivative."""
    light[...] = v * (v + 2 * base)
    slope[...] = 2 * (v + base)
