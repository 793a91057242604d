"""Projected gradients with momentum: Beck and Teboulle's FISTA, with the momentum k / (k + 3)."""

from collections.abc import Callable

import numpy as np

from restore_cli.kernels import Array


def fista(start: Array, descent: Callable[[Array], Array | None], floor: Array | float, steps: int) -> Array:
    """`descent` gives the step's length times the gradient, or None if there is no need to go on."""
    x = ahead = start
    for count in range(steps):
        if (move := descent(ahead)) is None:
            break
        before, x = x, np.maximum(ahead - move, floor)
        ahead = x + count / (count + 3) * (x - before)
    return x
