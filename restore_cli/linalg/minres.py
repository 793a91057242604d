"""Preconditioned MINRES (Paige and Saunders).

The system must be symmetric and the preconditioner symmetric positive definite. The residual is measured in the norm of
the preconditioner and relative to the first, never to the size of the solution, which badly scaled blocks would fool.
"""

import math

from restore_cli import kernels
from restore_cli.kernels import Array
from restore_cli.kernels.vectors import combine
from restore_cli.linalg.krylov import Operator, Stop


class Minres:
    def __init__(self, like: Array) -> None:
        self._vectors = kernels.zeros((6, *like.shape), like.dtype)

    def solve(self, system: Operator, preconditioner: Operator, rhs: Array, x: Array, stop: Stop) -> int:
        """Write the solution into x, starting from zero."""
        # v are the Lanczos vectors and z their preconditioned images, both times beta; w are the search directions.
        v_old, v, z, work, w_old, w = self._vectors
        for vector in (x, v_old, w_old, w):
            vector.fill(0)
        v[...] = rhs
        first = beta = remaining = math.sqrt(max(preconditioner(z, v), 0))
        beta_old = cosine_old = cosine = 1.0
        sine_old = sine = 0.0
        iteration = 0
        while iteration < stop.max_iter and beta > 0 and abs(remaining) > stop.tol * first:
            alpha = system(work, z) / beta**2
            combine(v_old, work, -beta / beta_old, 1 / beta)
            combine(v_old, v, 1, -alpha / beta)
            v_old, v = v, v_old
            beta_new = math.sqrt(max(preconditioner(work, v), 0))

            diagonal = cosine * alpha - cosine_old * sine * beta
            pivot = math.hypot(diagonal, beta_new)
            if pivot == 0:
                break
            combine(w_old, z, -sine_old * beta / pivot, 1 / (beta * pivot))
            combine(w_old, w, 1, -(sine * alpha + cosine_old * cosine * beta) / pivot)
            w_old, w, z, work = w, w_old, work, z
            cosine_old, sine_old, cosine, sine = cosine, sine, diagonal / pivot, beta_new / pivot

            combine(x, w, 1, cosine * remaining)
            remaining *= -sine
            beta_old, beta = beta, beta_new
            iteration += 1
            stop.watch(iteration, abs(remaining) / first, stop.tol)
        return iteration
