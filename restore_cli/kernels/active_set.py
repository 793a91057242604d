"""The two passes that hold x at zero where the constraint binds."""

import numpy as np

from restore_cli.kernels.dispatch import Array, kernel


@kernel
def freeze(diagonal: Array, rhs: Array, x: Array, gradient: Array, stiffness: float, ridge: float, /) -> float:
    """Set up a Newton system in which the pixels with gradient > stiffness x are frozen. Returns their number."""
    active = gradient > stiffness * x
    diagonal[...] = np.where(active, np.inf, ridge)
    rhs[...] = np.where(active, 0, -gradient)
    return int(active.sum())


@kernel
def project_step(moved: Array, step: Array, x: Array, diagonal: Array | None, length: float, floor: float, /) -> None:
    """Aim the frozen pixels' step at zero; then moved = max(x + length step, floor)."""
    if diagonal is not None:
        np.copyto(step, -x, where=np.isinf(diagonal))
    np.maximum(x + length * step, floor, out=moved)
