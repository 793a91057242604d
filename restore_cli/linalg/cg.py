"""Preconditioned conjugate gradients (CG) for A x = rhs.

A and the preconditioner P, which approximates the inverse of A, must be symmetric positive definite. With the residual
r and the direction d, which starts as P r, one iteration is

    alpha = r'Pr / d'Ad,    x += alpha d,    r -= alpha A d,    beta = (new r'Pr) / (old r'Pr),    d = P r + beta d.

Source: Hestenes and Stiefel, "Methods of conjugate gradients for solving linear systems", doi:10.6028/jres.049.044.
"""

import math

from restore_cli import kernels
from restore_cli.kernels import Array
from restore_cli.kernels.vectors import advance, combine
from restore_cli.linalg.krylov import Operator, Stop


class ConjugateGradient:
    """CG for vectors of the shape and type of `like`. Its work arrays are kept, so that a solve allocates nothing."""

    def __init__(self, like: Array) -> None:
        self._residual, self._direction, self._work = kernels.zeros((3, *like.shape), like.dtype)

    def solve(
        self, system: Operator, preconditioner: Operator, rhs: Array, x: Array, stop: Stop, *, resume: bool = False
    ) -> int:
        """Write the solution into x, starting from zero or, with `resume`, from x. Return the number of iterations.

        `system` is A and `preconditioner` is P. Each, when called with (out, v), writes its product with v into `out`
        and returns the inner product of v and `out`.

        The tolerance applies to |r| / |rhs|. Without `resume`, x may be the same array as `rhs`.
        """
        residual, direction, work = self._residual, self._direction, self._work
        # combine(a, b, s, t) sets a = s a + t b, and returns |a|^2.
        rhs_squares = combine(residual, rhs, 0, 1)  # r = rhs
        if rhs_squares == 0:
            x.fill(0)
            return 0
        target_squares = stop.tol**2 * rhs_squares

        if resume:
            system(work, x)
            squares = combine(residual, work, 1, -1)  # r = rhs - A x
            if squares <= target_squares:
                return 0
        else:
            x.fill(0)

        rho = preconditioner(direction, residual)  # sets d = P r, and returns r'Pr
        iteration = 0
        while iteration < stop.max_iter:
            curvature = system(work, direction)  # sets work = A d, and returns d'Ad
            if not (curvature > 0 and rho > 0):  # only rounding errors are left, or a NaN has appeared
                break
            alpha = rho / curvature
            squares = combine(residual, work, 1, -alpha)  # r -= alpha A d
            iteration += 1
            stop.watch(iteration, math.sqrt(squares / rhs_squares), stop.tol)
            if squares <= target_squares:
                combine(x, direction, 1, alpha)  # x += alpha d
                break
            previous_rho = rho
            rho = preconditioner(work, residual)  # sets work = P r
            beta = rho / previous_rho
            advance(x, direction, work, alpha, beta)  # x += alpha d, and then d = P r + beta d
        return iteration
