"""The updates of the relaxed primal-dual iterations in `methods/first_order/`.

The iterations minimise fit(Kx) + penalty(Gx) over x >= floor, where K is the blur and G the finite differences. They
keep a dual variable for each term. Each update takes a gradient step, which gives `moved`. It applies a proximal map,
prox, and moves the variable `relax` times the distance to the result:

    variable += relax * (prox(moved) - variable)

The step length is tau for x and sigma for a dual. The duals are updated at `ahead`, which is x extrapolated.

K' and G' are the transposes. `blurred` is K times `ahead`, and `weights` are the pixels' weights in the fit. A "group"
is the set of differences at one pixel that share a norm in the penalty. `stencil` holds G.

A positive `barrier` replaces a bound by a logarithmic barrier, so that the iteration can warm-start the interior-point
method. Its value is the step length times that method's barrier parameter, mu.

Source: Chambolle and Pock, "A first-order primal-dual algorithm for convex problems with applications to imaging". The
C is in `c/first_order.h`.
"""

from typing import NamedTuple

import numpy as np

from restore_cli.kernels.dispatch import Array, kernel
from restore_cli.kernels.smooth_norm import lengths
from restore_cli.kernels.stencil import Stencil, grouped

_TINY = 1e-30  # keeps `soften` from dividing zero by zero at a pixel without counts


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
    """The proximal map of the penalty's dual, which projects each group of components into a ball.

    A Huber or quadratic penalty shrinks the group t before the projection.

    The smoothed norm sqrt(|t|^2 + smoothing^2) is the plain norm of the longer vector (t, smoothing). Under that
    penalty, each group of the dual therefore gets one more component, its "height".
    """

    height: Array | None  # a plane for each group, updated in place, or None if the groups have no height
    group: int  # the number of components in a group
    shrink: float  # the factor on a group before the projection, if it has no height
    lift: float  # what a step adds to the height: sigma times the smoothing
    radius: float  # of the ball


def soften(room: Array, barrier: Array | float) -> Array:
    """Return the s > 0 for which s - barrier / s = room.

    `room` is a signed distance from a bound, and s is that distance under a logarithmic barrier. The equation is a
    quadratic in s, whose roots are found in a way that avoids cancellation.
    """
    larger = (np.abs(room) + np.sqrt(room * room + 4 * barrier)) / 2
    softened: Array = np.where(room > 0, larger, barrier / larger)
    return softened


def slack_within(moved: Array, dual: Array, bound: Array | float, barrier: float) -> Array:
    """Return the distance that a barrier leaves between `moved` and the nearer end of (-bound, bound).

    Both ends have a barrier. The nearer one is solved for exactly. The farther one pushes with the force
    barrier / distance, where the distance is taken from the old `dual`, and is at least `bound`.
    """
    dual_towards_nearer = np.where(moved < 0, -dual, dual)
    far_push = barrier / (bound + np.maximum(dual_towards_nearer, 0))
    return soften(bound - np.abs(moved) - far_push, barrier)


def _bounded(moved: Array, dual: Array, bound: Array | float, barrier: float) -> Array:
    """Return `moved`, kept within [-bound, bound] by a barrier if there is one, and otherwise by clipping."""
    if barrier > 0:
        size = bound - slack_within(moved, dual, bound, barrier)
        return np.where(moved < 0, -size, size)
    clipped: Array = moved.clip(-bound, bound)
    return clipped


@kernel
def primal_step(x: Array, ahead: Array, pull: Array, dual: Array, stencil: Stencil, step: PrimalStep, /) -> None:
    """Update x towards max(shrink (x - tau pull), floor), and set `ahead` as `extrapolate` does.

    On entry `pull` is K' times the fit's dual. G' times the penalty's `dual` is first added to `pull`, in place.
    """
    pull += stencil.adjoint(dual)
    moved: Array = step.shrink * (x - step.tau * pull)
    if step.barrier > 0:
        moved = soften(moved, step.barrier)
    ahead[...] = np.maximum(moved, step.floor) - x
    extrapolate(x, ahead, step.relax)


@kernel
def extrapolate(x: Array, ahead: Array, relax: float, /) -> None:
    """Given a change in `ahead`, set ahead = x + 2 change, and then x += relax change."""
    change = ahead.copy()
    ahead[...] = x + 2 * change
    x += relax * change


@kernel
def fit_dual_step(
    dual: Array, blurred: Array, data: Array, weights: Array | None, absolute: bool, step: DualStep, /
) -> None:
    """Update the dual of weighted squares, or of weighted absolute values, along the residual.

    The dual is zero wherever the weight is zero.
    """
    moved = dual + step.sigma * (blurred - data)
    weight = 1.0 if weights is None else np.where(weights > 0, weights, 1)
    aim = _bounded(moved, dual, weight, step.barrier) if absolute else moved * (weight / (weight + step.sigma))
    dual += step.relax * (aim - dual)
    if weights is not None:
        dual[weights <= 0] = 0


@kernel
def poisson_dual_step(
    dual: Array, blurred: Array, data: Array, counts: Array, weights: Array | None, step: DualStep, /
) -> None:
    """Update the dual of the Poisson likelihood, in which `counts` are observed and counts + blurred - data expected.

    The dual is zero wherever the weight is zero. The step's barrier is ignored.
    """
    moved = dual + step.sigma * (blurred - data + counts)
    weight = 1.0 if weights is None else weights
    aim = weight - soften(weight - moved, step.sigma * weight * counts + _TINY)
    dual += step.relax * (aim - dual)
    if weights is not None:
        dual[weights <= 0] = 0


@kernel
def floor_dual_step(dual: Array, x: Array, step: DualStep, /) -> None:
    """Update the dual of the constraint x >= 0, which is at most zero. Then overwrite x with a copy of the dual."""
    moved = dual + step.sigma * x
    aim = -soften(-moved, step.barrier) if step.barrier > 0 else np.minimum(moved, 0)
    dual += step.relax * (aim - dual)
    x[...] = dual


@kernel
def penalty_dual_step(dual: Array, x: Array, ball: Ball, stencil: Stencil, step: DualStep, /) -> None:
    """Move the penalty's dual along Gx, and project each group into the ball.

    A barrier applies only to groups of one component without a height, and those are then not shrunk.
    """
    moved = dual + step.sigma * stencil.apply(x)
    groups = grouped(moved, ball.group)
    if ball.height is not None:
        height = ball.height + ball.lift
        scale = np.minimum(ball.radius / np.hypot(lengths(groups)[:, 0], height), 1)
        groups *= scale[:, None]
        ball.height[...] += step.relax * (scale * height - ball.height)
    elif ball.group > 1:
        groups /= np.maximum(lengths(groups) / ball.radius, 1 / ball.shrink)
    else:
        shrunk = moved if step.barrier > 0 else ball.shrink * moved
        moved = _bounded(shrunk, dual, ball.radius, step.barrier)
    dual += step.relax * (moved - dual)
