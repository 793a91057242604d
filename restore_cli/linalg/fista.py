"""Projected gradient descent with momentum (FISTA), which minimises a smooth function f over x >= floor.

With a step length tau of at most 1 / (the greatest curvature of f), and ahead = x at the start, step k = 0, 1, ... is

    x     = max(ahead - tau (gradient of f at ahead), floor)
    ahead = x + k / (k + 3) (x - previous x)

Source: Beck and Teboulle, "A fast iterative shrinkage-thresholding algorithm for linear inverse problems",
doi:10.1137/080716542. The factor k / (k + 3) is the usual simplification of their momentum.
"""

from collections.abc import Callable

import numpy as np

from restore_cli.kernels import Array


def fista(start: Array, scaled_gradient_at: Callable[[Array], Array | None], floor: Array | float, steps: int) -> Array:
    """Take up to `steps` steps from `start`, which is not changed, and return the last x.

    `scaled_gradient_at` returns tau times the gradient at a point, or None to end the iteration.
    """
    x = start
    ahead = start
    for k in range(steps):
        scaled_gradient = scaled_gradient_at(ahead)
        if scaled_gradient is None:
            break
        previous_x = x
        x = np.maximum(ahead - scaled_gradient, floor)
        ahead = x + k / (k + 3) * (x - previous_x)
    return x
