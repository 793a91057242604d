"""Preconditioned conjugate gradients (Hestenes and Stiefel). Both operators must be symmetric positive definite."""

import math

from restore_cli import kernels
from restore_cli.kernels import Array
from restore_cli.kernels.vectors import advance, combine
from restore_cli.linalg.krylov import Operator, Stop


class ConjugateGradient:
    """Keeps its vectors from one solve to the next, so that the Newton loops allocate nothing."""

    def __init__(self, like: Array) -> None:
        self._residual, self._direction, self._work = kernels.zeros((3, *like.shape), like.dtype)

    def solve(
        self, system: Operator, preconditioner: Operator, rhs: Array, x: Array, stop: Stop, *, resume: bool = False
    ) -> int:
        """Write the solution into x, starting from zero or, with `resume`, from x."""
        residual, direction, work = self._residual, self._direction, self._work
        squares = first = combine(residual, rhs, 0, 1)
        if first == 0 or not resume:
            x.fill(0)
        if first == 0:
            return 0
        if resume:
            system(work, x)
            squares = combine(residual, work, 1, -1)
            if squares <= stop.tol**2 * first:
                return 0
        product, iteration = preconditioner(direction, residual), 0
        while iteration < stop.max_iter:
            curvature = system(work, direction)
            if not (curvature > 0 and product > 0):  # rounding has used up the problem
                break
            alpha = product / curvature
            squares = combine(residual, work, 1, -alpha)
            iteration += 1
            stop.watch(iteration, math.sqrt(squares / first), stop.tol)
            if squares <= stop.tol**2 * first:
                combine(x, direction, 1, alpha)
                break
            previous, product = product, preconditioner(work, residual)
            advance(x, direction, work, alpha, product / previous)
        return iteration
