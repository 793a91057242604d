"""What the Krylov solvers share."""

from collections.abc import Callable
from dataclasses import dataclass

from restore_cli.kernels import Array
from restore_cli.kernels.vectors import dot, multiply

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


def identity(out: Array, vector: Array) -> float:
    """No preconditioner."""
    out[...] = vector
    return dot(vector, vector)


def diagonal_operator(factors: Array) -> Operator:
    return lambda out, vector: multiply(out, vector, factors)
