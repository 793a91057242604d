"""Restarted flexible GMRES (Saad). The system may be unsymmetric, and the preconditioner may vary from call to call."""

import math

import numpy as np

from restore_cli import kernels
from restore_cli.kernels import Array
from restore_cli.linalg.krylov import Effort, Operator, Stop, combine, dot

RESTART = 30


class FlexibleGmres:
    def __init__(self, like: Array, restart: int = RESTART) -> None:
        self._basis = kernels.zeros((restart + 1, *like.shape), like.dtype)
        self._directions = kernels.zeros((restart, *like.shape), like.dtype)

    def solve(self, system: Operator, preconditioner: Operator, rhs: Array, x: Array, stop: Stop) -> Effort:
        """Write the solution into x, starting from zero."""
        x.fill(0)
        first = norm = math.sqrt(combine(self._basis[0], rhs, 0, 1))
        iteration = 0
        while norm > stop.tol * first and iteration < stop.max_iter:
            if iteration:
                system(self._basis[0], x)
                norm = math.sqrt(combine(self._basis[0], rhs, -1, 1))
            if norm > 0:
                iteration, norm = self._cycle(system, preconditioner, x, stop, iteration, norm, first)
        return Effort(iteration, norm / first if first else 0.0)

    def _cycle(
        self, system: Operator, preconditioner: Operator, x: Array, stop: Stop, done: int, norm: float, first: float
    ) -> tuple[int, float]:
        basis, directions = self._basis, self._directions
        most = min(len(directions), stop.max_iter - done)
        hessenberg, start = np.zeros((most + 1, most)), np.zeros(most + 1)
        start[0] = length = norm
        for k in range(1, most + 1):
            basis[k - 1] /= length
            preconditioner(directions[k - 1], basis[k - 1])
            system(basis[k], directions[k - 1])
            for i in range(k):
                hessenberg[i, k - 1] = overlap = dot(basis[i], basis[k])
                length = math.sqrt(combine(basis[k], basis[i], 1, -overlap))
            hessenberg[k, k - 1] = length
            mix = np.linalg.lstsq(hessenberg[: k + 1, :k], start[: k + 1])[0]
            norm = float(np.linalg.norm(hessenberg[: k + 1, :k] @ mix - start[: k + 1]))
            stop.watch(done + k, norm / first, stop.tol)
            if norm <= stop.tol * first or length == 0:
                break
        for direction, share in zip(directions, mix.tolist(), strict=False):
            combine(x, direction, 1, share)
        return done + k, norm
