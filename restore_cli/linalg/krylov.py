"""What the Krylov solvers share: the form of a matrix or preconditioner, and the stopping rule."""

from collections.abc import Callable
from dataclasses import dataclass

from restore_cli.kernels import Array
from restore_cli.kernels.vectors import dot, multiply

# A matrix A as a function of (out, v). It writes Av into `out`, and returns v'Av, which the solvers need and the
# kernels can sum in the same pass.
Operator = Callable[[Array, Array], float]


def _ignore(iteration: int, residual: float, target: float) -> None:
    """Do nothing with a report of progress."""


@dataclass(frozen=True)
class Stop:
    """When an iterative linear solve ends, and to whom it reports."""

    tol: float  # the norm of the residual that is enough, relative to that of the right-hand side
    max_iter: int
    # Called after each iteration with its number, the relative residual and `tol`.
    watch: Callable[[int, float, float], None] = _ignore


def identity(out: Array, vector: Array) -> float:
    """Copy the vector into `out`, and return its sum of squares. This `Operator` stands for no preconditioner."""
    out[...] = vector
    return dot(vector, vector)


def diagonal_operator(factors: Array) -> Operator:
    """Return the `Operator` that multiplies each element of a vector by its factor."""
    return lambda out, vector: multiply(out, vector, factors)
