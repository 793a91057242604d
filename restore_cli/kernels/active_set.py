"""The passes that keep x at or above its bound, for the active-set and projected methods.

A pixel is "active", or "frozen", if the gradient presses it against the bound. An infinite entry in the diagonal of the
Newton system marks such a pixel. `stiffness` is a typical curvature, which converts a distance in x to the units of the
gradient. `floor` is the lower bound, and is 0 where it is not an argument. All arrays have the shape of the image x.
The C is in `c/active_set.h`.
"""

import numpy as np

from restore_cli.kernels.dispatch import Array, kernel


@kernel
def freeze(diagonal: Array, rhs: Array, x: Array, gradient: Array, stiffness: float, /) -> float:
    """Freeze the pixels at which gradient > stiffness x, and return their number.

    The right-hand side `rhs` becomes zero at those pixels, and minus the gradient at the others.
    """
    active = gradient > stiffness * x
    diagonal[active] = np.inf
    rhs[...] = np.where(active, 0, -gradient)
    return int(active.sum())


@kernel
def project_step(moved: Array, step: Array, x: Array, diagonal: Array | None, length: float, floor: float, /) -> None:
    """Set moved = max(x + length step, floor). With a diagonal, first set each frozen pixel's step to -x."""
    if diagonal is not None:
        np.copyto(step, -x, where=np.isinf(diagonal))
    np.maximum(x + length * step, floor, out=moved)


@kernel
def projected_squares(gradient: Array, x: Array, stiffness: float, floor: float, /) -> float:
    """Return the sum of squares of the projected gradient, min(gradient, stiffness (x - floor)).

    No pixel counts for more than the gradient that would take it to the floor.
    """
    return float(np.sum(np.minimum(gradient, stiffness * (x - floor)) ** 2, dtype=np.float64))
