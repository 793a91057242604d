"""The three updates of the relaxed primal-dual iteration that warm-starts the Newton methods."""

import numpy as np

from restore_cli.kernels import stencil
from restore_cli.kernels.dispatch import Array, kernel


@kernel
def primal_step(
    x: Array, ahead: Array, pull: Array, dual: Array, tau: float, shrink: float, floor: float, relax: float, order: int, /
) -> None:
    """Move x against pull + G' dual, shrink it and keep it above the floor. `ahead` gets twice the change."""
    change = np.maximum(shrink * (x - tau * (pull + stencil.adjoint(dual, order))), floor) - x
    ahead[...] = x + 2 * change
    x += relax * change


@kernel
def fit_dual_step(
    dual: Array, blurred: Array, data: Array, fitted: Array | None, sigma: float, shrink: float, bound: float, relax: float, /
) -> None:
    """Move the fit's dual along the residual, shrink it and keep it within the bound."""
    dual += relax * (np.clip(shrink * (dual + sigma * (blurred - data)), -bound, bound) - dual)
    if fitted is not None:
        dual *= fitted


@kernel
def penalty_dual_step(
    dual: Array, x: Array, sigma: float, shrink: float, bound: float, relax: float, isotropic: bool, order: int, /
) -> None:
    """Move the penalty's dual along G x, shrink it and keep it within a disc or a square."""
    moved = shrink * (dual + sigma * stencil.forward(x, order))
    if isotropic:
        moved /= np.maximum(np.hypot(*moved) / bound, 1)
    else:
        moved = np.clip(moved, -bound, bound)
    dual += relax * (moved - dual)
