"""The smoothed total variation, and its primal-dual Newton step.

G takes finite differences of the image x, and `stencil` holds it (see `stencil.py`). A prime marks a transpose. Gx is a
"field": it has an image for each kind of difference, or "component". A "group" is a set of components that share one
norm, and the argument `group` is a group's size. With t the values of one group at one pixel, that norm is

    n = sqrt(|t|^2 + smoothing^2)

The penalty is weight times the sum of n, and its gradient is weight G' (t / n). The dual is a field of further unknowns
that converge to t / n. Newton's method on the equation n dual - t = 0 gives the penalty the curvature G'DG, with

    D = weight (I - (dual t' + t dual') / (2 n)) / n

Source: Chan, Golub and Mulet, "A nonlinear primal-dual method for total variation-based image restoration", 1999. The
C is in `c/smooth_norm.h`.
"""

import numpy as np

from restore_cli.kernels.dispatch import Array, kernel
from restore_cli.kernels.stencil import Stencil, split_into_groups

# The dual stays within this radius, so that D remains positive definite despite rounding. Both values are heuristics,
# which the C shares.
_FLOAT32_RADIUS = 0.99999
_FLOAT64_RADIUS = 0.9999999999


def group_norms(groups: Array, smoothing: float = 0.0) -> Array:
    """Return the norm n of each group. `groups` has the axes (group, component, ...), and so does the result."""
    norms: Array = np.sqrt(np.sum(groups * groups, axis=1, keepdims=True) + smoothing**2)
    return norms


@kernel
def norm_sum(x: Array, dual: Array | None, stencil: Stencil, group: int, smoothing: float, /) -> tuple[float, float]:
    """Return the sum of n, and the sum of squares of n dual - t. A missing dual counts as zero."""
    t = split_into_groups(stencil.apply(x), group)
    n = group_norms(t, smoothing)
    mismatch = t if dual is None else n * split_into_groups(dual, group) - t
    return float(np.sum(n, dtype=np.float64)), float(np.sum(mismatch * mismatch, dtype=np.float64))


@kernel
def add_norm_gradient(out: Array, x: Array, stencil: Stencil, group: int, smoothing: float, weight: float, /) -> float:
    """Add the penalty's gradient, weight G' (t / n), to `out`, and return the sum of n."""
    t = stencil.apply(x)
    n = group_norms(split_into_groups(t, group), smoothing)
    out += stencil.adjoint((split_into_groups(t, group) * (weight / n)).reshape(t.shape))
    return float(np.sum(n, dtype=np.float64))


@kernel
def add_faint_edges(out: Array, x: Array, stencil: Stencil, limit: float, weight: float, /) -> None:
    """Add weight G' t to `out`, where t is Gx at the pixels at which |Gx|^2 < limit, and zero at the others.

    Here all the components form one group.
    """
    t = stencil.apply(x)
    is_faint = np.sum(t * t, axis=0) < limit
    out += stencil.adjoint(t * is_faint * weight)


@kernel
def norm_curvature(
    stiffness: Array, half_normal: Array, x: Array, stencil: Stencil, smoothing: float, weight: float, /
) -> None:
    """Compute the parts of D that do not depend on the dual: stiffness = weight / n, and half_normal = t / (2 n)."""
    group = len(half_normal) // len(stiffness)
    t = split_into_groups(stencil.apply(x), group)
    n = group_norms(t, smoothing)
    stiffness[...] = weight / n[:, 0]
    half_normal[...] = (t / (2 * n)).reshape(half_normal.shape)


@kernel
def norm_dual_step(
    dual: Array, x: Array, step: Array, stencil: Stencil, group: int, smoothing: float, length: float, /
) -> None:
    """Update the dual in place, for a Newton `step` of x: dual += length * (projected - dual).

    `projected` is the dual that the linearised equation n dual = t gives, projected to just inside the unit ball.
    """
    dual_groups = split_into_groups(dual, group)
    t = split_into_groups(stencil.apply(x), group)
    dt = split_into_groups(stencil.apply(step), group)
    n = group_norms(t, smoothing)
    estimate = (t + dt - dual_groups * np.sum(t * dt, axis=1, keepdims=True) / n) / n
    radius = _FLOAT32_RADIUS if dual.dtype == np.float32 else _FLOAT64_RADIUS
    projected = estimate / np.maximum(group_norms(estimate) / radius, 1)
    dual_groups += length * (projected - dual_groups)  # a view, so this updates `dual`
