"""Projected gradient descent with momentum (FISTA), which minimises a smooth function f over x >= floor.

With a step length tau of at most 1 / (the greatest curvature of f), step k = 0, 1, ... is

    x     = max(ahead - tau (gradient of f at ahead), floor)
    ahead = x + k / (k + 3) (x - previous x)

Source: Beck and Teboulle, "A fast iterative shrinkage-thresholding algorithm for linear inverse problems". The momentum
k / (k + 3) is the usual simplification of theirs.
"""

from collections.abc import Callable

import numpy as np

from restore_cli.kernels import Array


def fista(start: Array, descent: Callable[[Array], Array | None], floor: Array | float, steps: int) -> Array:
    """Take up to `steps` steps from `start`, which is not changed, and return the last x.

    `descent` returns tau times the gradient at a point, or None to end the iteration.
    """
    x = start
    ahead = start
    for k in range(steps):
        scaled_gradient = descent(ahead)
        if scaled_gradient is None:
            break
        previous_x = x
        x = np.maximum(ahead - scaled_gradient, floor)
        ahead = x + k / (k + 3) * (x - previous_x)
    return x
