"""The updates of the relaxed primal-dual iteration that warm-starts the Newton methods.

A positive `barrier` replaces a bound by a logarithmic barrier: the step length times the interior-point method's mu.
"""

from typing import NamedTuple

import numpy as np

from restore_cli.kernels.dispatch import Array, kernel
from restore_cli.kernels.smooth_norm import lengths
from restore_cli.kernels.stencil import Stencil, grouped


class DualStep(NamedTuple):
    sigma: float
    barrier: float
    relax: float


class PrimalStep(NamedTuple):
    tau: float
    shrink: float
    floor: float
    barrier: float
    relax: float


class Ball(NamedTuple):
    """Where the penalty's dual lies: each group of components is shrunk, and kept within the radius.

    Or each group has one more component, its height, which moves up by the lift at every step.
    """

    height: Array | None
    group: int
    shrink: float
    lift: float
    radius: float


def soften(room: Array, barrier: Array | float) -> Array:
    """The s > 0 with s - barrier / s = room: a distance from a bound, softened by a logarithmic barrier."""
    larger = (np.abs(room) + np.sqrt(room * room + 4 * barrier)) / 2
    softened: Array = np.where(room > 0, larger, barrier / larger)
    return softened


def slack_within(moved: Array, dual: Array, bound: Array | float, barrier: float) -> Array:
    """How far inside its nearer bound a barrier keeps `moved`. The farther bound's push is taken at the old dual."""
    far = barrier / (bound + np.maximum(np.where(moved < 0, -dual, dual), 0))
    return soften(bound - np.abs(moved) - far, barrier)


def _bounded(moved: Array, dual: Array, bound: Array | float, barrier: float) -> Array:
    if barrier > 0:
        size = bound - slack_within(moved, dual, bound, barrier)
        return np.where(moved < 0, -size, size)
    clipped: Array = moved.clip(-bound, bound)
    return clipped


@kernel
def primal_step(x: Array, ahead: Array, pull: Array, dual: Array, stencil: Stencil, step: PrimalStep, /) -> None:
    """Add G' dual to the pull, move x against it, shrink it and keep it above the floor; then `extrapolate`."""
    pull += stencil.adjoint(dual)
    moved = step.shrink * (x - step.tau * pull)
    ahead[...] = np.maximum(soften(moved, step.barrier) if step.barrier > 0 else moved, step.floor) - x
    extrapolate(x, ahead, step.relax)


@kernel
def extrapolate(x: Array, ahead: Array, relax: float, /) -> None:
    """`ahead` holds a change on entry. It becomes x plus twice that, and x goes `relax` times as far."""
    change = ahead.copy()
    ahead[...] = x + 2 * change
    x += relax * change


@kernel
def fit_dual_step(
    dual: Array, blurred: Array, data: Array, weights: Array | None, absolute: bool, step: DualStep, /
) -> None:
    """Move the dual of weighted squares, or of weighted absolute values, along the residual."""
    moved, share = dual + step.sigma * (blurred - data), 1.0 if weights is None else np.where(weights > 0, weights, 1)
    aim = _bounded(moved, dual, share, step.barrier) if absolute else moved * (share / (share + step.sigma))
    dual += step.relax * (aim - dual)
    if weights is not None:
        dual[weights <= 0] = 0


@kernel
def poisson_dual_step(
    dual: Array, blurred: Array, data: Array, counts: Array, weights: Array | None, step: DualStep, /
) -> None:
    """Likewise for the Poisson likelihood. It takes no barrier."""
    moved, share = dual + step.sigma * (blurred - data + counts), 1.0 if weights is None else weights
    dual += step.relax * (share - soften(share - moved, step.sigma * share * counts + 1e-30) - dual)
    if weights is not None:
        dual[weights <= 0] = 0


@kernel
def floor_dual_step(dual: Array, x: Array, step: DualStep, /) -> None:
    """Move the dual of x >= 0 along x and keep it negative. A copy of it then replaces x."""
    moved = dual + step.sigma * x
    dual += step.relax * ((-soften(-moved, step.barrier) if step.barrier > 0 else np.minimum(moved, 0)) - dual)
    x[...] = dual


@kernel
def penalty_dual_step(dual: Array, x: Array, ball: Ball, stencil: Stencil, step: DualStep, /) -> None:
    """Move the penalty's dual along Gx, into the ball. Only single components can have a barrier, and no shrinking."""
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
        moved = _bounded(moved if step.barrier > 0 else ball.shrink * moved, dual, ball.radius, step.barrier)
    dual += step.relax * (moved - dual)
