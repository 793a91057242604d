"""Newton's method with the potential's slope kept as a separate unknown, after Chan, Golub and Mulet.

Write phi'(t) = t / n(t) and let p stand for it. Linearising n p = t gives the curvature W = (1 - p n') / n, which stays
useful where phi'' is nearly zero, so the method converges near total variation and for Huber's potential. The step
solves (K'K + weight G'WG) dx = -gradient, the Schur complement of the paper's block system.

Along edges W may vanish, which leaves the system nearly singular and the steps tiny. So p is damped towards zero, that
is W towards 1 / n, by a share that grows after a short step and shrinks after a full one.
"""

import math

import numpy as np

from restore_cli.kernels import Array
from restore_cli.kernels.vectors import dot
from restore_cli.linalg.cg import ConjugateGradient
from restore_cli.linalg.krylov import Stop
from restore_cli.methods.first_order import Guess
from restore_cli.methods.halfquad.block_ssor import BlockHessian, BlockSsor
from restore_cli.methods.halfquad.state import HalfQuadratic
from restore_cli.methods.monitor import Monitor
from restore_cli.methods.outcome import Figures
from restore_cli.model.problem import Problem
from restore_cli.settings import Halfquad

_FIRST_DAMPING, _RELIEF = 0.1, 0.5


class PrimalDualNewton(HalfQuadratic):
    starts_warm = True

    def __init__(self, problem: Problem, settings: Halfquad, monitor: Monitor) -> None:
        super().__init__(problem, settings, monitor)
        self._dual, self._damping = problem.field(), _FIRST_DAMPING
        self._in_blocks = settings.preconditioner == "ssor" and settings.omega not in (None, 1)
        self._unknowns = problem.field(len(self.x) + len(self._dual)) if self._in_blocks else problem.zeros()
        self._direction, self._cg = self._unknowns[: len(self.x)], ConjugateGradient(self._unknowns)

    def step(self) -> tuple[int, Figures] | None:
        phi, x, direction, t = self.phi, self.x, self._direction, self.stencil.apply(self.x)
        curvature = phi.curvature(t, (1 - self._damping) * self._dual)
        inner = (self._solve_blocks if self._in_blocks else self._solve_schur)(curvature, self.inner_stop())
        dual = np.clip(
            phi.slope(t) + curvature * self.stencil.apply(direction), -phi.greatest_slope, phi.greatest_slope
        )

        def value_at(length: float) -> float:
            self.x = x + length * direction
            return self.measure()

        if not (length := self.backtrack(value_at, self.value, dot(self.gradient, direction))):
            return None
        self._dual += length * (dual - self._dual)
        self._damping = self._damping * _RELIEF if length == 1 else min(self._damping / math.sqrt(length), 1)
        return inner, {"step_length": length}

    def _solve_schur(self, curvature: Array, stop: Stop) -> int:
        """With omega = 1 the block iteration never leaves a residual in z, so it is this one at a third of the cost.

        The transform then stands for the Schur complement rather than H11, and does best with the mean curvature.
        """
        np.multiply(curvature, self.penalty.weight, out=self.stiffness)
        preconditioner = self.transform_solve(float(self.stiffness.mean()) or self.penalty.weight)
        return self._cg.solve(self.system, preconditioner, -self.gradient, self._direction, stop)

    def _solve_blocks(self, curvature: Array, stop: Stop) -> int:
        weight, c = self.penalty.weight, 1.1 * max(float(curvature.max()), self.phi.greatest_curvature)
        hessian, rhs = BlockHessian.of(self.system, weight, c, curvature), np.zeros_like(self._unknowns)
        rhs[: len(self.x)] = -self.gradient
        ssor = BlockSsor(hessian, self.transform_solve(hessian.a), self.settings.omega or 1.0)
        return self._cg.solve(hessian, ssor, rhs, self._unknowns, stop)

    def penalty_dual(self) -> Array:
        return self.penalty.weight * self._dual

    def adopt_dual(self, guess: Guess) -> None:
        if guess.dual is not None:
            self._dual = guess.dual / self.penalty.weight
