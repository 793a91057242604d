"""The preconditioned Lanczos process, in bounded memory. The preconditioner must be symmetric positive definite."""

import math
from collections.abc import Iterator

import numpy as np

from restore_cli import kernels
from restore_cli.kernels import Array
from restore_cli.kernels.vectors import combine
from restore_cli.linalg.krylov import Operator

KEPT_VECTORS = 24

Process = Iterator[tuple[Array, float, float]]  # each basis vector, with its diagonal entry and the next coupling


class Lanczos:
    """Builds Q and the tridiagonal T = Q'AQ, with Q'MQ = I and the start vector equal to couplings[0] M Q e1.

    `couplings[1:-1]` is T's off-diagonal. The first vectors are kept; a longer basis is made again when it is needed.
    """

    def __init__(self, system: Operator, preconditioner: Operator, like: Array, kept: int = KEPT_VECTORS) -> None:
        self._system, self._preconditioner = system, preconditioner
        self._kept, self._work = (kernels.zeros((count, *like.shape), like.dtype) for count in (kept, 4))

    def start(self, vector: Array) -> None:
        self._start, self._process = vector, self._run(vector)
        self.diagonal: list[float] = []
        self.couplings = [math.sqrt(max(self._preconditioner(self._work[0], vector), 0))]

    def grow(self) -> None:
        """Add a row and column to T. The last coupling must be positive."""
        basis_vector, diagonal, coupling = next(self._process)
        if len(self.diagonal) < len(self._kept):
            self._kept[len(self.diagonal)] = basis_vector
        self.diagonal.append(diagonal)
        self.couplings.append(coupling)

    def add_combination(self, x: Array, shares: Array) -> None:
        """x += Q shares. This ends the process."""
        remade = (step[0] for step in self._run(self._start))
        basis = self._kept if len(shares) <= len(self._kept) else remade
        for share, basis_vector in zip(shares.tolist(), basis, strict=False):
            combine(x, basis_vector, 1, share)

    def _run(self, vector: Array) -> Process:
        return _recurrence(self._system, self._preconditioner, self._work, vector)


def _recurrence(system: Operator, preconditioner: Operator, work: Array, vector: Array) -> Process:
    """Not a method: a generator that held its owner would form a cycle, and keep the basis alive."""
    # y is M q times its coupling: the recurrence needs M q, and only M's inverse is at hand.
    y_old, y, q, z = work
    y_old.fill(0)
    y[...] = vector
    coupling_old, coupling = 1.0, math.sqrt(preconditioner(z, y))
    while True:
        np.divide(z, coupling, out=q)
        diagonal = system(z, q)
        combine(y_old, z, -coupling / coupling_old, 1)
        combine(y_old, y, 1, -diagonal / coupling)
        y_old, y = y, y_old
        coupling_old, coupling = coupling, math.sqrt(max(preconditioner(z, y), 0))
        yield q, diagonal, coupling
