"""The loops that keep the unknown image x at or above its lower bound, for the active-set and projected methods.

A pixel is "frozen" (in the active set) if the solver holds it at the bound. An infinite entry in `diagonal`, the
diagonal term of the Newton system, marks such a pixel. `stiffness` is a typical curvature of the objective, which
converts a distance in x to the units of the gradient. `floor` is the lower bound. All arrays have the shape of x. The C
is in `c/active_set.h`.
"""

import numpy as np

from restore_cli.kernels.dispatch import Array, kernel


@kernel
def freeze(diagonal: Array, rhs: Array, x: Array, gradient: Array, stiffness: float, /) -> float:
    """Freeze the pixels at which gradient > stiffness * x, and return their number. The lower bound must be 0.

    The Newton system's right-hand side, `rhs`, becomes zero at those pixels, and minus the gradient at the others.
    """
    is_frozen = gradient > stiffness * x
    diagonal[is_frozen] = np.inf
    rhs[...] = np.where(is_frozen, 0, -gradient)
    return int(is_frozen.sum())


@kernel
def project_step(moved: Array, step: Array, x: Array, diagonal: Array | None, length: float, floor: float, /) -> None:
    """Set moved = max(x + length * step, floor).

    If `diagonal` is given, the step of each frozen pixel is first set to -x, so that a full step takes it to zero.
    """
    if diagonal is not None:
        np.copyto(step, -x, where=np.isinf(diagonal))
    np.maximum(x + length * step, floor, out=moved)


@kernel
def projected_squares(gradient: Array, x: Array, stiffness: float, floor: float, /) -> float:
    """Return the sum of squares of the projected gradient, min(gradient, stiffness * (x - floor)).

    It is zero at a minimiser, where each pixel either has no gradient or is pressed against the floor.
    """
    return float(np.sum(np.minimum(gradient, stiffness * (x - floor)) ** 2, dtype=np.float64))
