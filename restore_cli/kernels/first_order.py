"""The three updates of the relaxed primal-dual iteration that warm-starts the Newton methods.

A positive `barrier` replaces a bound by a logarithmic barrier: the step length times the interior-point method's mu.
"""

import numpy as np

from restore_cli.kernels import stencil
from restore_cli.kernels.dispatch import Array, kernel


def soften(room: Array, barrier: float) -> Array:
    """The s > 0 with s - barrier / s = room: a distance from a bound, softened by a logarithmic barrier."""
    larger = (np.abs(room) + np.sqrt(room * room + 4 * barrier)) / 2
    return np.where(room > 0, larger, barrier / larger)


def slack_within(moved: Array, dual: Array, bound: float, barrier: float) -> Array:
    """How far inside its nearer bound a barrier keeps `moved`. The farther bound's push is taken at the old dual."""
    far = barrier / (bound + np.maximum(np.where(moved < 0, -dual, dual), 0))
    return soften(bound - np.abs(moved) - far, barrier)


def _bounded(moved: Array, dual: Array, shrink: float, bound: float, barrier: float) -> Array:
    if barrier > 0:
        size = bound - slack_within(moved, dual, bound, barrier)
        return np.where(moved < 0, -size, size)
    return (shrink * moved).clip(-bound, bound)


@kernel
def primal_step(
    x: Array,
    ahead: Array,
    pull: Array,
    dual: Array,
    tau: float,
    shrink: float,
    floor: float,
    barrier: float,
    relax: float,
    order: int,
    /,
) -> None:
    """Move x against pull + G' dual, shrink it and keep it above the floor. `ahead` gets twice the change."""
    moved = shrink * (x - tau * (pull + stencil.adjoint(dual, order)))
    change = np.maximum(soften(moved, barrier) if barrier > 0 else moved, floor) - x
    ahead[...] = x + 2 * change
    x += relax * change


@kernel
def fit_dual_step(
    dual: Array,
    blurred: Array,
    data: Array,
    fitted: Array | None,
    sigma: float,
    shrink: float,
    bound: float,
    barrier: float,
    relax: float,
    /,
) -> None:
    """Move the fit's dual along the residual, shrink it and keep it within the bound."""
    dual += relax * (_bounded(dual + sigma * (blurred - data), dual, shrink, bound, barrier) - dual)
    if fitted is not None:
        dual *= fitted


@kernel
def penalty_dual_step(
    dual: Array,
    x: Array,
    sigma: float,
    shrink: float,
    bound: float,
    barrier: float,
    relax: float,
    isotropic: bool,
    order: int,
    /,
) -> None:
    """Move the penalty's dual along G x, shrink it and keep it within a disc (which has no barrier) or a square."""
    moved = dual + sigma * stencil.forward(x, order)
    if isotropic:
        moved /= np.maximum(np.hypot(*moved) / bound, 1 / shrink)
    else:
        moved = _bounded(moved, dual, shrink, bound, barrier)
    dual += relax * (moved - dual)
