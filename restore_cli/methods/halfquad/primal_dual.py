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
from restore_cli.kernels.stencil import differences
from restore_cli.linalg.cg import ConjugateGradient
from restore_cli.linalg.krylov import Stop, dot
from restore_cli.methods.halfquad.block_ssor import BlockHessian, BlockSsor
from restore_cli.methods.halfquad.state import HalfQuadratic
from restore_cli.methods.monitor import Monitor
from restore_cli.methods.outcome import Figures
from restore_cli.methods.warm_start import Sketch
from restore_cli.model.problem import Objective, Problem
from restore_cli.settings import Halfquad

_FIRST_DAMPING, _RELIEF = 0.1, 0.5


class PrimalDual(HalfQuadratic):
    starts_warm = True

    def __init__(self, problem: Problem, objective: Objective, settings: Halfquad, monitor: Monitor) -> None:
        super().__init__(problem, objective, settings, monitor)
        self._dual, self._dt = problem.zeros(2), problem.zeros(2)
        self._damping = _FIRST_DAMPING
        self._in_blocks = settings.preconditioner == "ssor" and settings.omega not in (None, 1)
        self._unknowns = problem.zeros(3 if self._in_blocks else 1)
        self._cg = ConjugateGradient(self._unknowns if self._in_blocks else self.x)

    def step(self) -> tuple[int, Figures] | None:
        phi, x, direction = self.potential, self.x, self._unknowns[0]
        curvature = phi.curvature(self.t, (1 - self._damping) * self._dual)
        inner = (self._solve_blocks if self._in_blocks else self._solve_schur)(curvature, self.inner_stop())
        differences(self._dt, direction, self.objective.order)
        dual = np.clip(phi.slope(self.t) + curvature * self._dt, -phi.greatest_slope, phi.greatest_slope)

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
        np.multiply(curvature, self.objective.weight, out=self.system.curvature)
        preconditioner = self.transform_solve(float(self.system.curvature.mean()) or self.objective.weight)
        return self._cg.solve(self.system, preconditioner, -self.gradient, self._unknowns[0], stop).iterations

    def _solve_blocks(self, curvature: Array, stop: Stop) -> int:
        weight, c = self.objective.weight, 1.1 * max(float(curvature.max()), self.potential.greatest_curvature)
        hessian, rhs = BlockHessian.of(self.system, weight, c, curvature), np.zeros_like(self._unknowns)
        rhs[0] = -self.gradient
        ssor = BlockSsor(hessian, self.transform_solve(hessian.a), self.settings.omega or 1.0)
        return self._cg.solve(hessian, ssor, rhs, self._unknowns, stop).iterations

    def adopt(self, sketch: Sketch) -> None:
        super().adopt(sketch)
        self._dual = sketch.penalty_dual / self.objective.weight
