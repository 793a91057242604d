"""The penalty sum n and its Chan-Golub-Mulet Newton step, with t = Gx and n = sqrt(|t|^2 + smoothing^2) by group."""

import numpy as np

from restore_cli.kernels.dispatch import Array, kernel
from restore_cli.kernels.stencil import Stencil, grouped


def lengths(groups: Array, smoothing: float = 0.0) -> Array:
    norms: Array = np.sqrt(np.sum(groups * groups, axis=1, keepdims=True) + smoothing**2)
    return norms


@kernel
def norm_sum(x: Array, dual: Array | None, stencil: Stencil, group: int, smoothing: float, /) -> tuple[float, float]:
    """The sum of n, and the sum of squares of n dual - t."""
    t = grouped(stencil.apply(x), group)
    n = lengths(t, smoothing)
    mismatch = t if dual is None else n * grouped(dual, group) - t
    return float(np.sum(n, dtype=np.float64)), float(np.sum(mismatch * mismatch, dtype=np.float64))


@kernel
def add_norm_gradient(out: Array, x: Array, stencil: Stencil, group: int, smoothing: float, weight: float, /) -> float:
    """out += weight G' (t / n). Returns the sum of n."""
    t = stencil.apply(x)
    n = lengths(grouped(t, group), smoothing)
    out += stencil.adjoint((grouped(t, group) * (weight / n)).reshape(t.shape))
    return float(np.sum(n, dtype=np.float64))


@kernel
def add_faint_edges(out: Array, x: Array, stencil: Stencil, limit: float, weight: float, /) -> None:
    """out += weight G' t, over the pixels whose t, with all its components, has a square below the limit."""
    t = stencil.apply(x)
    out += stencil.adjoint(t * (np.sum(t * t, axis=0) < limit) * weight)


@kernel
def norm_curvature(
    stiffness: Array, bend: Array, x: Array, stencil: Stencil, smoothing: float, weight: float, /
) -> None:
    """The parts of weight (I - (dual t' + t dual') / 2n) / n that do not depend on the dual."""
    t = grouped(stencil.apply(x), len(bend) // len(stiffness))
    n = lengths(t, smoothing)
    stiffness[...] = weight / n[:, 0]
    bend[...] = (t / (2 * n)).reshape(bend.shape)


@kernel
def norm_dual_step(
    dual: Array, x: Array, step: Array, stencil: Stencil, group: int, smoothing: float, length: float, /
) -> None:
    """Go `length` of the way to the dual's Newton step for a step from x, projected to just inside the unit ball."""
    p, t, dt = (grouped(field, group) for field in (dual, stencil.apply(x), stencil.apply(step)))
    n = lengths(t, smoothing)
    aim = (t + dt - p * np.sum(t * dt, axis=1, keepdims=True) / n) / n
    inside = 0.99999 if dual.dtype == np.float32 else 0.9999999999
    p += length * (aim / np.maximum(lengths(aim) / inside, 1) - p)
