"""Restarted flexible GMRES (Saad). The system may be unsymmetric, and the preconditioner may vary from call to call."""

import math

import numpy as np

from restore_cli import kernels
from restore_cli.kernels import Array
from restore_cli.kernels.vectors import combine, dot
from restore_cli.linalg.krylov import Operator, Stop

RESTART = 30


class FlexibleGmres:
    def __init__(self, like: Array, restart: int = RESTART) -> None:
        self._basis = kernels.zeros((restart + 1, *like.shape), like.dtype)
        self._directions = kernels.zeros((restart, *like.shape), like.dtype)

    def solve(self, system: Operator, preconditioner: Operator, rhs: Array, x: Array, stop: Stop) -> int:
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
        return iteration

    def _cycle(
        self, system: Operator, preconditioner: Operator, x: Array, stop: Stop, done: int, norm: float, first: float
    ) -> tuple[int, float]:
        basis, directions = self._basis, self._directions
        most = min(len(directions), stop.max_iter - done)
        # The least-squares problem is kept triangular: `rotation` is the product of the Givens rotations so far.
        triangle, rotation = np.zeros((most + 1, most)), np.eye(most + 1)
        start = length = norm
        for k in range(1, most + 1):
            basis[k - 1] /= length
            preconditioner(directions[k - 1], basis[k - 1])
            system(basis[k], directions[k - 1])
            column = triangle[: k + 1, k - 1]
            for i in range(k):
                column[i] = overlap = dot(basis[i], basis[k])
                length = math.sqrt(combine(basis[k], basis[i], 1, -overlap))
            column[:k] = rotation[:k, :k] @ column[:k]
            angle = math.atan2(length, column[k - 1])
            cosine, sine = math.cos(angle), math.sin(angle)
            column[k - 1] = math.hypot(length, column[k - 1])
            rotation[k - 1 : k + 1] = [[cosine, sine], [-sine, cosine]] @ rotation[k - 1 : k + 1]
            norm = start * abs(float(rotation[k, 0]))
            stop.watch(done + k, norm / first, stop.tol)
            if norm <= stop.tol * first or length == 0:
                break
        mix = np.linalg.lstsq(triangle[:k, :k], start * rotation[:k, 0])[0]
        for direction, share in zip(directions, mix.tolist(), strict=False):
            combine(x, direction, 1, share)
        return done + k, norm
