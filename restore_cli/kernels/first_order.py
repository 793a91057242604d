"""The updates of the relaxed primal-dual iterations in `methods/first_order/`.

The iterations minimise fit(Kx) + penalty(Gx) + ridge/2 |x|^2 over x >= floor, where K is the blur and G the finite
differences. They keep one dual variable for the fit and another for the penalty. ADMM keeps a third for the bound.
Every update has the same form. A gradient step gives `moved`, a proximal map turns `moved` into `prox`, and then

    variable += relax * (prox - variable)

The step length is tau for x and sigma for a dual. The duals' gradients are taken at `ahead`, which is x extrapolated
along its last change.

K' and G' are the transposes. `blurred` is K times `ahead`. `weights` are the pixels' weights in the fit, or None for
ones. A "group" is the set of differences at one pixel that share a norm in the penalty. `stencil` holds G.

A positive `barrier` replaces a bound by a logarithmic barrier, so that the iteration can warm-start the interior-point
method. The value of `barrier` is the step length times that method's parameter mu.

Source: Chambolle and Pock, "A first-order primal-dual algorithm for convex problems with applications to imaging",
doi:10.1007/s10851-010-0251-1. The C is in `c/first_order.h`.
"""

from typing import NamedTuple

import numpy as np

from restore_cli.kernels.dispatch import Array, kernel
from restore_cli.kernels.smooth_norm import group_norms
from restore_cli.kernels.stencil import Stencil, split_into_groups

_TINY = 1e-30  # keeps `smooth_positive_part` from dividing zero by zero at a pixel without counts


class DualStep(NamedTuple):
    """The parameters of one update of a dual variable."""

    sigma: float  # the step length
    barrier: float  # zero for a hard bound
    relax: float  # the factor of over-relaxation


class PrimalStep(NamedTuple):
    """The parameters of one update of x."""

    tau: float  # the step length
    shrink: float  # the factor by which a ridge term shrinks x: 1 / (1 + tau ridge)
    floor: float  # the lower bound of x
    barrier: float  # zero for a hard bound
    relax: float  # the factor of over-relaxation


class Ball(NamedTuple):
    """The parameters of the proximal map for the penalty's dual, which projects each group of components into a ball.

    Under a Huber or quadratic penalty, the group is multiplied by `shrink` before the projection.

    For a group t of differences, the smoothed norm sqrt(|t|^2 + smoothing^2) is the plain norm of the longer vector
    (t, smoothing). Under that penalty, each group of the dual therefore gets one more component, its "height".
    """

    height: Array | None  # an image for each group, updated in place, or None if the groups have no height
    group: int  # the number of components in a group
    shrink: float  # the factor on a group before the projection, if it has no height
    lift: float  # what a step adds to the height: sigma times the smoothing
    radius: float  # of the ball


def smooth_positive_part(value: Array, barrier: Array | float) -> Array:
    """Return the s > 0 for which s - barrier / s = value. It tends to max(value, 0) as `barrier` tends to zero.

    This is the proximal map of -barrier log(s). The quadratic's two roots have the product -barrier, so the smaller
    magnitude is found from the larger by a division, which avoids cancellation.
    """
    larger = (np.abs(value) + np.sqrt(value * value + 4 * barrier)) / 2
    positive_root: Array = np.where(value > 0, larger, barrier / larger)
    return positive_root


def slack_within(moved: Array, dual: Array, bound: Array | float, barrier: float) -> Array:
    """Return bound - |y|, where y is `moved` after logarithmic barriers have pushed it inside (-bound, bound).

    Each end of the interval has a barrier. The one nearer to `moved` is treated exactly, by its proximal map. The far
    one is linearised: it pushes y towards the near end by barrier / max(distance, bound), where the distance is from
    the old `dual` to the far end.
    """
    dual_towards_nearer = np.where(moved < 0, -dual, dual)
    far_push = barrier / (bound + np.maximum(dual_towards_nearer, 0))
    return smooth_positive_part(bound - np.abs(moved) - far_push, barrier)


def _keep_within(moved: Array, dual: Array, bound: Array | float, barrier: float) -> Array:
    """Return `moved`, kept within [-bound, bound] by a barrier if there is one, and otherwise by clipping."""
    if barrier > 0:
        magnitude = bound - slack_within(moved, dual, bound, barrier)
        return np.where(moved < 0, -magnitude, magnitude)
    clipped: Array = moved.clip(-bound, bound)
    return clipped


@kernel
def primal_step(x: Array, ahead: Array, gradient: Array, dual: Array, stencil: Stencil, step: PrimalStep, /) -> None:
    """Update x towards max(shrink * (x - tau * gradient), floor), and set `ahead` as `extrapolate` does.

    On entry, `gradient` holds K' times the fit's dual. This adds G' times the penalty's `dual` to it, in place.
    """
    gradient += stencil.adjoint(dual)
    moved: Array = step.shrink * (x - step.tau * gradient)
    if step.barrier > 0:
        moved = smooth_positive_part(moved, step.barrier)
    ahead[...] = np.maximum(moved, step.floor) - x  # the change in x, which `extrapolate` expects here
    extrapolate(x, ahead, step.relax)


@kernel
def extrapolate(x: Array, ahead: Array, relax: float, /) -> None:
    """Set ahead = x + 2 * change, and then x += relax * change. On entry, the array `ahead` holds the change."""
    change = ahead.copy()
    ahead[...] = x + 2 * change
    x += relax * change


@kernel
def fit_dual_step(
    dual: Array, blurred: Array, data: Array, weights: Array | None, absolute: bool, step: DualStep, /
) -> None:
    """Update the dual of a least-squares fit or, with `absolute`, of a least-absolute-deviation fit.

    The dual is set to zero wherever the weight is zero.
    """
    moved = dual + step.sigma * (blurred - data)
    weight = 1.0 if weights is None else np.where(weights > 0, weights, 1)  # the 1 avoids a division by zero
    prox = _keep_within(moved, dual, weight, step.barrier) if absolute else moved * (weight / (weight + step.sigma))
    dual += step.relax * (prox - dual)
    if weights is not None:
        dual[weights <= 0] = 0


@kernel
def poisson_dual_step(
    dual: Array, blurred: Array, data: Array, counts: Array, weights: Array | None, step: DualStep, /
) -> None:
    """Update the dual of the Poisson likelihood.

    `counts` is the observed image, and data = counts - background. The expected counts, blurred + background, are
    therefore blurred - data + counts.

    The dual is set to zero wherever the weight is zero. The step's barrier is ignored.
    """
    moved = dual + step.sigma * (blurred - data + counts)
    weight = 1.0 if weights is None else weights
    # The proximal map solves a quadratic of the same form as a logarithmic barrier's.
    prox = weight - smooth_positive_part(weight - moved, step.sigma * weight * counts + _TINY)
    dual += step.relax * (prox - dual)
    if weights is not None:
        dual[weights <= 0] = 0


@kernel
def floor_dual_step(dual: Array, ahead: Array, step: DualStep, /) -> None:
    """Update the dual of the constraint x >= 0. Then overwrite `ahead` with a copy of that dual, which is <= 0."""
    moved = dual + step.sigma * ahead
    prox = -smooth_positive_part(-moved, step.barrier) if step.barrier > 0 else np.minimum(moved, 0)
    dual += step.relax * (prox - dual)
    ahead[...] = dual


@kernel
def penalty_dual_step(dual: Array, ahead: Array, ball: Ball, stencil: Stencil, step: DualStep, /) -> None:
    """Move the penalty's dual along G ahead, and project each group into the ball.

    A barrier applies only to groups of one component without a height. With a barrier, `ball.shrink` is ignored.
    """
    moved = dual + step.sigma * stencil.apply(ahead)
    groups = split_into_groups(moved, ball.group)  # a view, so scaling it changes `moved`
    if ball.height is not None:
        height = ball.height + ball.lift
        scale = np.minimum(ball.radius / np.hypot(group_norms(groups)[:, 0], height), 1)
        groups *= scale[:, None]
        ball.height[...] += step.relax * (scale * height - ball.height)
    elif ball.group > 1:
        # Shrink each group, or project it on the ball if that makes it shorter still.
        groups /= np.maximum(group_norms(groups) / ball.radius, 1 / ball.shrink)
    else:
        shrunk = moved if step.barrier > 0 else ball.shrink * moved
        moved = _keep_within(shrunk, dual, ball.radius, step.barrier)
    dual += step.relax * (moved - dual)
