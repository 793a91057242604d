"""The four passes of a projected L-BFGS step (`methods/first_order/lbfgs.py`).

A "pair" is a step of x with the change of gradient that it caused. The C is in `c/quasi_newton.h`.

A step is limited by memory bandwidth, so each pass handles all the stored pairs at once. The usual
two-loop recursion takes one vector at a time, and reads or writes about twice as many images. Fusing the passes saves a
sixth of a solve's time.

Every array has the shape of x. A `History` holds the steps or the changes of gradient of up to three pairs, with None
for a missing pair. A pixel is "free" unless it is at the lower bound, `floor`, and its gradient is >= 0.
"""

import numpy as np

from restore_cli.kernels.dispatch import Array, kernel

MOST_PAIRS = 3  # the kernels have this many places for pairs

History = tuple[Array | None, Array | None, Array | None]
Factors = tuple[float, float, float]  # one for each place in a history


@kernel
def close_pair(
    x: Array,
    gradient: Array,
    new_x: Array,
    new_gradient: Array,
    older: tuple[Array | None, Array | None],
    floor: float,
    /,
) -> tuple[float, ...]:
    """Overwrite x with the step to `new_x`, and the gradient with its change.

    With y that change, and g the new gradient on the free pixels, return (s'y, s'g) for three steps s in turn: the new
    step and the two `older` ones. That makes six numbers, with zeros for a missing step.
    """
    np.subtract(new_x, x, out=x)
    np.subtract(new_gradient, gradient, out=gradient)
    free_gradient = new_gradient * _is_free(new_x, new_gradient, floor)
    return tuple(_dot_or_zero(step, other) for step in (x, *older) for other in (gradient, free_gradient))


@kernel
def mix_gradient(
    out: Array, x: Array, gradient: Array, changes: History, scale: float, factors: Factors, floor: float, /
) -> None:
    """Set out = scale * gradient + sum of factors[k] * changes[k] on the free pixels, and zero on the others."""
    out[...] = (scale * gradient + _combination(changes, factors)) * _is_free(x, gradient, floor)


@kernel
def free_products(vector: Array, x: Array, gradient: Array, changes: History, floor: float, /) -> tuple[float, ...]:
    """Return the dot product of each change with the vector, over the free pixels."""
    free_part = vector * _is_free(x, gradient, floor)
    return tuple(_dot_or_zero(change, free_part) for change in changes)


@kernel
def mix_direction(
    direction: Array,
    new_x: Array,
    x: Array,
    gradient: Array,
    steps: tuple[Array | None, Array | None],
    scale: float,
    factors: Factors,
    floor: float,
    /,
) -> None:
    """Finish the search direction, and set new_x = max(x + direction, floor).

    On the free pixels, direction = scale * direction + sum of factors[k] * s[k]. On the others it is zero. The three
    steps are s = (new_x, *steps): on entry `new_x` holds the oldest step, so that its memory is reused.
    """
    total = scale * direction + _combination((new_x, *steps), factors)
    direction[...] = total * _is_free(x, gradient, floor)
    np.maximum(x + direction, floor, out=new_x)


def _is_free(x: Array, gradient: Array, floor: float) -> Array:
    """Return 1 for each free pixel, and 0 for the others."""
    return ((x > floor) | (gradient < 0)).astype(x.dtype)


def _dot_or_zero(one: Array | None, other: Array) -> float:
    """Return the dot product of two arrays, or zero if the first is missing."""
    return 0.0 if one is None else float(np.sum(one * other, dtype=np.float64))


def _combination(vectors: History, factors: Factors) -> Array | float:
    """Return the sum of each vector times its factor, leaving out the missing ones."""
    return sum(factor * vector for vector, factor in zip(vectors, factors, strict=True) if vector is not None)
