"""What the Krylov solvers share."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from restore_cli.kernels import Array, vectors

# Called with (out, v): writes the product with v into out, and returns the inner product of v and out.
Operator = Callable[[Array, Array], float]


def _ignore(iteration: int, residual: float, target: float) -> None:
    return


@dataclass(frozen=True)
class Stop:
    """End when the residual has fallen by `tol`, or after `max_iter` iterations. `watch` hears of each."""

    tol: float
    max_iter: int
    watch: Callable[[int, float, float], None] = _ignore


class Effort(NamedTuple):
    iterations: int
    residual: float  # relative to the right-hand side


def flat(vector: Array) -> Array:
    """A stack of planes as one tall plane, which is how the vector kernels take it."""
    return vector.reshape(-1, vector.shape[-1])


def dot(one: Array, other: Array) -> float:
    return vectors.dot(flat(one), flat(other))


def combine(out: Array, other: Array, keep: float, add: float) -> float:
    """out = keep out + add other. Returns the new sum of squares."""
    return vectors.combine(flat(out), flat(other), keep, add)


def identity(out: Array, vector: Array) -> float:
    """No preconditioner."""
    out[...] = vector
    return dot(vector, vector)
