"""The outer passes of the Chan-Golub-Mulet Newton step, with t = grad x and n = sqrt(|t|^2 + smoothing^2)."""

import numpy as np

from restore_cli.kernels import stencil
from restore_cli.kernels.dispatch import Array, kernel


def _slopes(x: Array, smoothing: float) -> tuple[Array, Array]:
    t = stencil.forward(x, 1)
    return t, np.sqrt(t[0] ** 2 + t[1] ** 2 + smoothing**2)


@kernel
def tv_optimality(
    gradient: Array, x: Array, dual: Array, weight: float, smoothing: float, ridge: float, floor: float, /
) -> tuple[float, ...]:
    """Complete the fit's gradient to the objective's.

    Returns the sum of n, and the sums of squares of x, of n dual - t, of the gradient with the dual in place of t / n,
    and of the gradient itself. The last two count no more than the distance of x from the floor.
    """
    t, n = _slopes(x, smoothing)
    gradient += ridge * x
    balance = gradient + weight * stencil.adjoint(dual, 1)
    gradient += weight * stencil.adjoint(t / n, 1)
    squared = (x, n * dual - t, np.minimum(balance, x - floor), np.minimum(gradient, x - floor))
    return tuple(float(np.sum(term, dtype=np.float64)) for term in (n, *(term * term for term in squared)))


@kernel
def tv_curvature(out: Array, x: Array, dual: Array, weight: float, smoothing: float, /) -> None:
    """The 2x2 blocks weight (I - (dual t' + t dual') / 2n) / n."""
    t, n = _slopes(x, smoothing)
    out[:2] = 1 - dual * t / n
    out[2] = -(dual[0] * t[1] + dual[1] * t[0]) / (2 * n)
    out *= weight / n


@kernel
def tv_dual_step(out: Array, dual: Array, x: Array, step: Array, smoothing: float, /) -> None:
    """The dual's Newton step that goes with a step from x, projected to just inside the unit disc."""
    t, n = _slopes(x, smoothing)
    dt = stencil.forward(step, 1)
    out[...] = (t + dt - dual * np.sum(t * dt, axis=0) / n) / n
    inside = 0.99999 if dual.dtype == np.float32 else 0.9999999999
    out /= np.maximum(np.hypot(*out) / inside, 1)
