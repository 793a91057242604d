"""Preconditioned MINRES for A x = rhs, where A is symmetric but may be indefinite.

The preconditioner P stands in for the inverse of A, but must be symmetric positive definite. The Lanczos process turns
A into a tridiagonal matrix with the diagonal alpha and the off-diagonal beta. Givens rotations keep a QR factorisation
of that matrix up to date. From it, each iteration finds the x in the Krylov space whose residual r has the least norm
sqrt(r'Pr).

The tolerance applies to that norm relative to its first value. The usual test, |r| <= tol |A| |x|, would stop too early
on a system whose blocks have very different scales.

Source: Paige and Saunders, "Solution of sparse indefinite systems of linear equations", doi:10.1137/0712047.
"""

import math

from restore_cli import kernels
from restore_cli.kernels import Array
from restore_cli.kernels.vectors import combine
from restore_cli.linalg.krylov import Operator, Stop


class Minres:
    """MINRES for vectors of the shape and type of `like`. Its work arrays are kept from one solve to the next."""

    def __init__(self, like: Array) -> None:
        self._vectors = kernels.zeros((6, *like.shape), like.dtype)

    def solve(self, system: Operator, preconditioner: Operator, rhs: Array, x: Array, stop: Stop) -> int:
        """Write the solution into x, starting from zero, and return the number of iterations."""
        # v is the Lanczos vector times beta, z is Pv, and w is the direction in which x moves. A call of `system` or
        # `preconditioner` writes its product into the first argument, and returns the inner product of both arguments.
        # combine(a, b, s, t) sets a = s a + t b.
        v_old, v, z, work, w_old, w = self._vectors
        for vector in (x, v_old, w_old, w):
            vector.fill(0)
        v[...] = rhs
        beta = math.sqrt(max(preconditioner(z, v), 0))
        beta_old = 1.0
        rhs_norm = beta
        eta = beta  # the norm of the residual, with a sign
        cosine, sine = 1.0, 0.0  # the last rotation
        cosine_old, sine_old = 1.0, 0.0  # the one before it

        iteration = 0
        while iteration < stop.max_iter and beta > 0 and abs(eta) > stop.tol * rhs_norm:
            # Take a Lanczos step: new v = (Az - alpha v) / beta - (beta / beta_old) v_old. The new v overwrites v_old,
            # and the new z goes into `work`.
            alpha = system(work, z) / beta**2
            combine(v_old, work, -beta / beta_old, 1 / beta)
            combine(v_old, v, 1, -alpha / beta)
            v_old, v = v, v_old
            beta_new = math.sqrt(max(preconditioner(work, v), 0))

            # Apply the last two rotations to the new column (beta, alpha, beta_new) of the tridiagonal matrix.
            second_superdiagonal = sine_old * beta
            superdiagonal = sine * alpha + cosine_old * cosine * beta
            diagonal = cosine * alpha - cosine_old * sine * beta

            # A new rotation removes beta_new, and leaves the pivot on the diagonal.
            pivot = math.hypot(diagonal, beta_new)
            if pivot == 0:
                break
            cosine_old, sine_old = cosine, sine
            cosine, sine = diagonal / pivot, beta_new / pivot

            # new w = (z / beta - superdiagonal w - second_superdiagonal w_old) / pivot, which overwrites w_old.
            combine(w_old, z, -second_superdiagonal / pivot, 1 / (beta * pivot))
            combine(w_old, w, 1, -superdiagonal / pivot)
            w_old, w = w, w_old
            combine(x, w, 1, cosine * eta)  # x += cosine eta w

            eta *= -sine
            z, work = work, z
            beta_old, beta = beta, beta_new
            iteration += 1
            stop.watch(iteration, abs(eta) / rhs_norm, stop.tol)
        return iteration
