"""The fused vector updates of the Krylov loops."""

import numpy as np

from restore_cli.kernels.dispatch import Array, kernel


@kernel
def dot(one: Array, other: Array, /) -> float:
    return float(np.sum(one * other, dtype=np.float64))


@kernel
def combine(out: Array, other: Array, keep: float, add: float, /) -> float:
    """out = keep out + add other. Returns the new sum of squares."""
    out *= keep
    out += add * other
    return float(np.sum(out * out, dtype=np.float64))


@kernel
def advance(x: Array, direction: Array, preconditioned: Array, alpha: float, beta: float, /) -> None:
    """The end of a conjugate gradient iteration: step along the direction, then turn it."""
    x += alpha * direction
    direction *= beta
    direction += preconditioned


@kernel
def misfit(blurred: Array, data: Array, fitted: Array | None, /) -> float:
    """Turn `blurred` into the residual fitted (blurred - data). Returns its sum of squares."""
    blurred -= data
    if fitted is not None:
        blurred *= fitted
    return float(np.sum(blurred * blurred, dtype=np.float64))
