"""The smoothed total variation, and its primal-dual Newton step.

With the finite differences t = Gx, each group of components at each pixel has the norm

    n = sqrt(|t|^2 + smoothing^2)

The penalty is weight times the sum of n, and its gradient is weight G' (t / n). The dual is a field like t that stands
for t / n. Newton's method on the equation n dual - t = 0 gives the penalty the curvature G'DG, with

    D = weight (I - (dual t' + t dual') / (2 n)) / n

A prime marks a transpose. A "field" has an image for each kind of difference, or "component". A "group" is the set of
components that share one norm, and the argument `group` is their number. `stencil` holds G (see `stencil.py`).

Source: Chan, Golub and Mulet, "A nonlinear primal-dual method for total variation-based image restoration". The C is in
`c/smooth_norm.h`.
"""

import numpy as np

from restore_cli.kernels.dispatch import Array, kernel
from restore_cli.kernels.stencil import Stencil, grouped

# The dual stays within this radius, so that D remains positive definite despite rounding. Both values are heuristics,
# which the C shares.
_FLOAT32_RADIUS = 0.99999
_FLOAT64_RADIUS = 0.9999999999


def lengths(groups: Array, smoothing: float = 0.0) -> Array:
    """Return the norm n of each group of a `grouped` field. The axis of the components is kept, with length 1."""
    norms: Array = np.sqrt(np.sum(groups * groups, axis=1, keepdims=True) + smoothing**2)
    return norms


@kernel
def norm_sum(x: Array, dual: Array | None, stencil: Stencil, group: int, smoothing: float, /) -> tuple[float, float]:
    """Return the sum of n, and the sum of squares of n dual - t. A missing dual counts as zero."""
    t = grouped(stencil.apply(x), group)
    n = lengths(t, smoothing)
    mismatch = t if dual is None else n * grouped(dual, group) - t
    return float(np.sum(n, dtype=np.float64)), float(np.sum(mismatch * mismatch, dtype=np.float64))


@kernel
def add_norm_gradient(out: Array, x: Array, stencil: Stencil, group: int, smoothing: float, weight: float, /) -> float:
    """Add the penalty's gradient, weight G' (t / n), to `out`, and return the sum of n."""
    t = stencil.apply(x)
    n = lengths(grouped(t, group), smoothing)
    out += stencil.adjoint((grouped(t, group) * (weight / n)).reshape(t.shape))
    return float(np.sum(n, dtype=np.float64))


@kernel
def add_faint_edges(out: Array, x: Array, stencil: Stencil, limit: float, weight: float, /) -> None:
    """Add weight G' t to `out`, using only the pixels at which |t|^2, over all components, is below the limit."""
    t = stencil.apply(x)
    is_faint = np.sum(t * t, axis=0) < limit
    out += stencil.adjoint(t * is_faint * weight)


@kernel
def norm_curvature(
    stiffness: Array, half_normal: Array, x: Array, stencil: Stencil, smoothing: float, weight: float, /
) -> None:
    """Compute the parts of D that do not depend on the dual: stiffness = weight / n, and half_normal = t / (2 n)."""
    t = grouped(stencil.apply(x), len(half_normal) // len(stiffness))
    n = lengths(t, smoothing)
    stiffness[...] = weight / n[:, 0]
    half_normal[...] = (t / (2 * n)).reshape(half_normal.shape)


@kernel
def norm_dual_step(
    dual: Array, x: Array, step: Array, stencil: Stencil, group: int, smoothing: float, length: float, /
) -> None:
    """Update the dual in place, for a Newton `step` of x: dual += length (estimate - dual).

    `estimate` is the dual that the linearised equation n dual = t gives, projected to just inside the unit ball.
    """
    dual_groups = grouped(dual, group)
    t = grouped(stencil.apply(x), group)
    dt = grouped(stencil.apply(step), group)
    n = lengths(t, smoothing)
    estimate = (t + dt - dual_groups * np.sum(t * dt, axis=1, keepdims=True) / n) / n
    radius = _FLOAT32_RADIUS if dual.dtype == np.float32 else _FLOAT64_RADIUS
    dual_groups += length * (estimate / np.maximum(lengths(estimate) / radius, 1) - dual_groups)
