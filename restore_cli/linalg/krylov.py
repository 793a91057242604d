"""What the Krylov solvers share: the form of a matrix or preconditioner, and the stopping rule."""

from collections.abc import Callable
from dataclasses import dataclass

from restore_cli.kernels import Array
from restore_cli.kernels.vectors import dot, multiply

# A matrix A as a function of (out, v). It writes Av into `out`, and returns v'Av. The solvers need that number, and it
# costs little to sum it in the pass that computes Av.
Operator = Callable[[Array, Array], float]


def _ignore(iteration: int, residual: float, target: float) -> None:
    """Do nothing with a report of progress."""


@dataclass(frozen=True)
class Stop:
    """The stopping rule of an iterative linear solve, with a callback for its progress."""

    tol: float  # the solve ends when |residual| <= tol |right-hand side|
    max_iter: int
    # Called after each iteration with its number, the relative residual and `tol`.
    watch: Callable[[int, float, float], None] = _ignore


def identity(out: Array, vector: Array) -> float:
    """Copy the vector into `out`, and return its sum of squares. Use this `Operator` to solve unpreconditioned."""
    out[...] = vector
    return dot(vector, vector)


def diagonal_operator(factors: Array) -> Operator:
    """Return the `Operator` that multiplies each element of a vector by its factor."""
    return lambda out, vector: multiply(out, vector, factors)
