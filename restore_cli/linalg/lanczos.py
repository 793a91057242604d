"""The preconditioned Lanczos process, in bounded memory.

For a symmetric matrix A and a symmetric positive definite M, the process builds a basis Q = (q_0, q_1, ...) with

    Q'MQ = I   and   Q'AQ = T,

where T is tridiagonal. Its diagonal is delta_0, delta_1, ..., and its off-diagonal entries, the "couplings", are
gamma_1, gamma_2 and so on. Only the inverse of M, the preconditioner, is ever applied. With y_0 the start vector and
y_(-1) = 0, the recurrence is

    gamma_k   = sqrt(y_k' inverse(M) y_k)
    q_k       = inverse(M) y_k / gamma_k
    delta_k   = q_k' A q_k
    y_(k + 1) = A q_k - (delta_k / gamma_k) y_k - (gamma_k / gamma_(k - 1)) y_(k - 1)

Source: Gould, Lucidi, Roma and Toint, "Solving the trust-region subproblem using the Lanczos method",
doi:10.1137/S1052623497322735.
"""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from restore_cli import kernels
from restore_cli.kernels import Array
from restore_cli.kernels.vectors import combine
from restore_cli.linalg.krylov import Operator

# The default number of basis vectors that are stored: a heuristic compromise between memory and computing them twice.
KEPT_VECTORS = 24


class _LanczosStep(NamedTuple):
    """What step k of the recurrence gives."""

    basis_vector: Array  # q_k, which the next step overwrites
    diagonal: float  # delta_k
    next_coupling: float  # gamma_(k + 1)


class Lanczos:
    """The Lanczos process for vectors of the shape and type of `like`.

    `system` is A and `preconditioner` is inverse(M). Each is an `Operator`: the call `operator(out, v)` writes the
    matrix times v into `out`, and returns the inner product of v and `out`.

    The first `kept` basis vectors are stored. If more are needed, the whole basis is computed a second time.

    Attributes:
        diagonal: delta_0 ... delta_(k - 1), after k calls of `grow`.
        couplings: gamma_0 ... gamma_k. Only `couplings[1:-1]` lie in the k by k matrix T. gamma_0 is the norm of the
            start vector, sqrt(y_0' inverse(M) y_0).
    """

    def __init__(self, system: Operator, preconditioner: Operator, like: Array, kept: int = KEPT_VECTORS) -> None:
        self._system = system
        self._preconditioner = preconditioner
        self._kept = kernels.zeros((kept, *like.shape), like.dtype)
        self._work = kernels.zeros((4, *like.shape), like.dtype)

    def start(self, vector: Array) -> None:
        """Begin a new, empty basis from this vector, which must not change until `add_combination` has been called."""
        self._start_vector = vector
        self._steps = self._new_recurrence()
        self.diagonal: list[float] = []
        self.couplings = [math.sqrt(max(self._preconditioner(self._work[0], vector), 0))]

    def grow(self) -> None:
        """Add a vector to the basis, and a row and a column to T. The last coupling must be positive."""
        step = next(self._steps)
        index = len(self.diagonal)
        if index < len(self._kept):
            self._kept[index] = step.basis_vector
        self.diagonal.append(step.diagonal)
        self.couplings.append(step.next_coupling)

    def add_combination(self, x: Array, coefficients: Array) -> None:
        """Add Q @ coefficients to x. The basis cannot grow afterwards."""
        basis: Iterable[Array] = self._kept
        if len(coefficients) > len(self._kept):
            basis = (step.basis_vector for step in self._new_recurrence())
        for coefficient, basis_vector in zip(coefficients.tolist(), basis, strict=False):
            combine(x, basis_vector, 1, coefficient)  # x += coefficient q_k

    def _new_recurrence(self) -> Iterator[_LanczosStep]:
        """Start the recurrence from step 0. This invalidates any earlier run, which shares the work vectors."""
        return _recurrence(self._system, self._preconditioner, self._work, self._start_vector)


def _recurrence(system: Operator, preconditioner: Operator, work: Array, start: Array) -> Iterator[_LanczosStep]:
    """Yield the steps of the recurrence without end, using the four vectors of `work`.

    This is not a method of `Lanczos`, because the stored generator would then form a reference cycle with `self`. The
    cycle would delay freeing the basis.
    """
    previous_y, y, q, product = work
    previous_y.fill(0)
    y[...] = start
    previous_gamma = 1.0  # any value but zero will do, as previous_y is zero
    gamma = math.sqrt(preconditioner(product, y))
    while True:
        np.divide(product, gamma, out=q)  # `product` holds inverse(M) y here
        delta = system(product, q)

        # combine(a, b, s, t) sets a = s a + t b. `product` now holds A q.
        next_y = previous_y  # reuses its memory
        combine(next_y, product, -gamma / previous_gamma, 1)  # A q - (gamma / previous_gamma) previous_y
        combine(next_y, y, 1, -delta / gamma)  # less (delta / gamma) y
        previous_y, y = y, next_y

        previous_gamma = gamma
        gamma = math.sqrt(max(preconditioner(product, y), 0))
        yield _LanczosStep(q, delta, gamma)
