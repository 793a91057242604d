"""Restarted flexible GMRES for A x = rhs. A may be unsymmetric, and the preconditioner may vary from call to call.

A cycle builds an orthonormal basis v_0 ... v_k by Arnoldi's process, where v_0 is the residual over its norm beta. It
keeps the preconditioned vectors z_j too, so that A Z = V H for an upper Hessenberg matrix H. The cycle then adds Z c to
x, where c minimises |beta e_1 - H c|. Givens rotations make H triangular as it grows. They also give this minimum,
which is the residual's norm, at every step.

Source: Saad, "A flexible inner-outer preconditioned GMRES algorithm", doi:10.1137/0914028.
"""

import math

import numpy as np

from restore_cli import kernels
from restore_cli.kernels import Array
from restore_cli.kernels.vectors import combine, dot
from restore_cli.linalg.krylov import Operator, Stop

# The default number of iterations in a cycle, which is a customary value. Each iteration stores two vectors.
RESTART = 30


class FlexibleGmres:
    """Flexible GMRES for vectors of the shape and type of `like`. Its arrays are allocated once, for all solves."""

    def __init__(self, like: Array, restart: int = RESTART) -> None:
        self._basis = kernels.zeros((restart + 1, *like.shape), like.dtype)  # V
        self._directions = kernels.zeros((restart, *like.shape), like.dtype)  # Z

    def solve(self, system: Operator, preconditioner: Operator, rhs: Array, x: Array, stop: Stop) -> int:
        """Write the solution into x, starting from zero, and return the number of iterations.

        `system` and `preconditioner` are called with (out, v), and write their product with v into `out`.
        """
        x.fill(0)
        residual = self._basis[0]
        # combine(a, b, s, t) sets a = s a + t b, and returns |a|^2.
        rhs_norm = math.sqrt(combine(residual, rhs, 0, 1))  # sets residual = rhs
        residual_norm = rhs_norm
        iterations = 0
        while residual_norm > stop.tol * rhs_norm and iterations < stop.max_iter:
            if iterations:  # restart from the true residual
                system(residual, x)
                residual_norm = math.sqrt(combine(residual, rhs, -1, 1))  # sets residual = rhs - A x
            if residual_norm > 0:
                iterations, residual_norm = self._cycle(
                    system, preconditioner, x, stop, done=iterations, beta=residual_norm, rhs_norm=rhs_norm
                )
        return iterations

    def _cycle(
        self,
        system: Operator,
        preconditioner: Operator,
        x: Array,
        stop: Stop,
        *,
        done: int,
        beta: float,
        rhs_norm: float,
    ) -> tuple[int, float]:
        """Improve x by one cycle, and return the iterations so far and the residual's new norm.

        `done` is the number of earlier iterations. The first basis vector must hold the residual, whose norm is beta.
        """
        basis = self._basis
        directions = self._directions
        most_steps = min(len(directions), stop.max_iter - done)
        rotation = np.eye(most_steps + 1)  # the product of the Givens rotations so far
        triangle = np.zeros((most_steps + 1, most_steps))  # that product times H
        newest_norm = beta  # of the newest basis vector, before it is normalised
        residual_norm = beta
        for k in range(1, most_steps + 1):
            basis[k - 1] /= newest_norm
            preconditioner(directions[k - 1], basis[k - 1])
            system(basis[k], directions[k - 1])

            # Orthogonalise the new vector by modified Gram-Schmidt. The projections are the next column of H, and the
            # norm that is left is its subdiagonal entry.
            column = triangle[: k + 1, k - 1]
            for i in range(k):
                projection = dot(basis[i], basis[k])
                column[i] = projection
                newest_norm = math.sqrt(combine(basis[k], basis[i], 1, -projection))  # v_k -= projection v_i

            # Apply the earlier rotations to that column, and a new one that removes its subdiagonal entry.
            column[:k] = rotation[:k, :k] @ column[:k]
            angle = math.atan2(newest_norm, column[k - 1])
            cosine, sine = math.cos(angle), math.sin(angle)
            column[k - 1] = math.hypot(newest_norm, column[k - 1])
            rotation[k - 1 : k + 1] = [[cosine, sine], [-sine, cosine]] @ rotation[k - 1 : k + 1]

            residual_norm = beta * abs(float(rotation[k, 0]))
            stop.watch(done + k, residual_norm / rhs_norm, stop.tol)  # reports progress
            if residual_norm <= stop.tol * rhs_norm or newest_norm == 0:
                break

        # The cycle took k steps. Solve for c, by least squares in case the triangle is singular.
        coefficients = np.linalg.lstsq(triangle[:k, :k], beta * rotation[:k, 0])[0]
        for direction, coefficient in zip(directions, coefficients.tolist(), strict=False):
            combine(x, direction, 1, coefficient)  # x += c_j z_j
        return done + k, residual_norm
