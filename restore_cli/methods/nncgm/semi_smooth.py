"""NNCGM as Krishnan, Lin and Yip print it: section II-B and Appendix I-C, with the settings of Table V.

With n = sqrt(|grad x|^2 + smoothing^2) and A = K'K + ridge, it is the semi-smooth Newton method on

    F1 = n p - grad x                              (9)
    F2 = A x - K'b + weight grad' p - lambda       (10)
    F3 = lambda - max(0, lambda - c x)             (11)

Only p has a step length. x and lambda take full steps and may be negative on the way, so the objective need not fall.
Two misprints are mended: (35) is a product with -H, as (36) shows, and the step length of p is capped at 1.
"""

import math

import numpy as np

from restore_cli.kernels import Array
from restore_cli.kernels.vectors import dot
from restore_cli.methods.chan_golub_mulet import ChanGolubMulet
from restore_cli.methods.first_order import Guess
from restore_cli.methods.monitor import Monitor
from restore_cli.methods.nncgm.preconditioned import PreconditionedSolver
from restore_cli.methods.outcome import Figures
from restore_cli.model.problem import Problem
from restore_cli.settings import Nncgm

# Table V
_C, _RHO, _INNER_TOL, _BANDWIDTH = 1e4, 0.99, 0.1, (2, 2)


class SemiSmoothNewton(ChanGolubMulet[Nncgm]):
    """`dual` is p and `multiplier` is lambda. After `measure_residual`, `f1` and `f2` are F1 and F2."""

    def __init__(self, problem: Problem, settings: Nncgm, monitor: Monitor) -> None:
        self.multiplier = problem.zeros()
        super().__init__(problem, settings, monitor)
        self.system.diagonal = problem.zeros()
        self._solver = PreconditionedSolver(self.system, settings, _BANDWIDTH)

    def step(self) -> tuple[int, Figures]:
        x, weight, dx = self.x, self.penalty.weight, self.direction
        active = (self.multiplier - _C * x > 0) & self.problem.nonneg  # step 3

        # Step 4. The terms of g in x on the active set are those of a step that only takes it to zero.
        to_zero = np.where(active, -x, 0)
        g = (
            -self.f2
            - self.multiplier
            - self._times_a(to_zero)
            - weight * self.stencil.adjoint(self._dual_step(to_zero))
        )
        self.system.diagonal = np.where(active, np.inf, self.problem.ridge).astype(x.dtype)
        self.linearise()
        self._solver.rebuild()
        inner = self._solver.solve(np.where(active, 0, g), dx, self.fixed_stop(_INNER_TOL))  # (36)
        dx += to_zero

        dp = self._dual_step(dx)  # step 5
        dlambda = weight * self.stencil.adjoint(dp) + self._times_a(dx) + self.f2  # step 6, (33)
        length = min(1.0, _RHO * _longest_step(self.dual, dp))  # step 7

        self.dual += length * dp  # step 8
        self.x += dx
        self.multiplier = np.where(active, self.multiplier + dlambda, 0)
        self.measure()
        return inner, {"active_pixels": int(active.sum()), "dual_step": length}

    def measure_residual(self) -> None:
        """The residual is that of step 9."""
        self._slopes = self.stencil.apply(self.x)
        self._n = np.sqrt(np.sum(self._slopes**2, axis=0) + self.penalty.smoothing**2)
        self.f1 = self._n * self.dual - self._slopes
        self.f2 = self.gradient + self.penalty.weight * self.stencil.adjoint(self.f1 / self._n) - self.multiplier
        f3 = np.minimum(self.multiplier, _C * self.x) if self.problem.nonneg else self.multiplier
        self.residual = math.sqrt(dot(self.f1, self.f1) + dot(self.f2, self.f2) + dot(f3, f3))

    def adopt_dual(self, guess: Guess) -> None:
        super().adopt_dual(guess)
        if self.problem.nonneg:
            self.multiplier.fill(0)
            self.measure_residual()
            self.multiplier = np.where(self.x > 0, 0, np.maximum(self.f2, 0))

    def _dual_step(self, dx: Array) -> Array:
        """Equation (34), with the unsymmetrised H of (31)."""
        change = self.stencil.apply(dx)
        dp: Array = (change - self.dual * np.sum(self._slopes * change, axis=0) / self._n - self.f1) / self._n
        return dp

    def _times_a(self, x: Array) -> Array:
        product = np.empty_like(x)
        self.system.apply_data_term(product, x)
        return product + self.problem.ridge * x


def _longest_step(p: Array, dp: Array) -> float:
    """The greatest s with |p + s dp| <= 1 at every pixel: the least positive root of a quadratic."""
    room = np.maximum(1 - np.sum(p * p, axis=0), np.finfo(p.dtype).eps)
    along, speed = np.sum(p * dp, axis=0), np.sum(dp * dp, axis=0)
    reciprocal = float(np.max((along + np.sqrt(along * along + speed * room)) / room))
    return 1 / reciprocal if reciprocal > 0 else math.inf
