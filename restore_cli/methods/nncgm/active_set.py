"""Projected Newton steps with the dual variable of Chan, Golub and Mulet: a safeguarded relative of NNCGM.

Problem: minimise 1/2 |Kx - b|^2 + weight sum n + ridge/2 |x|^2 over x >= 0, with n = sqrt(|grad x|^2 + smoothing^2).

Each step freezes the pixels that the gradient presses against zero, solves the matrix of the paper's (36) on the rest
with the gradient as right-hand side, and recovers the dual p by (34). Unlike the printed method (`semi_smooth`), it
keeps no multiplier, projects p pixel by pixel, and holds x feasible on a projected line search. So the objective falls
at every step, from any start.
"""

from typing import ClassVar

from restore_cli.kernels.active_set import freeze
from restore_cli.linalg.krylov import Stop, combine
from restore_cli.methods.monitor import Monitor
from restore_cli.methods.nncgm.preconditioned import PreconditionedSolver
from restore_cli.methods.outcome import Figures
from restore_cli.methods.smooth_tv import SmoothTv
from restore_cli.model.problem import Objective, Problem
from restore_cli.settings import Nncgm

_C = 1e4  # Table V


class ActiveSet(SmoothTv[Nncgm]):
    starts_warm = True
    counts_dual: ClassVar[bool] = True

    def __init__(self, problem: Problem, objective: Objective, settings: Nncgm, monitor: Monitor) -> None:
        super().__init__(problem, objective, settings, monitor)
        self._solver, self._rhs = PreconditionedSolver(self.system, settings), problem.zeros()
        if self.system.diagonal is not None and objective.ridge:
            self.system.diagonal.fill(objective.ridge)

    def step(self) -> tuple[int, Figures] | None:
        active, inner = self.solve_on_inactive_set(self.inner_stop(self.gradient_norm))
        length = self.move(with_dual=True)
        return (inner, {"active_pixels": active, "step_length": length}) if length else None

    def solve_on_inactive_set(self, stop: Stop) -> tuple[int, int]:
        """Put Newton's step in `direction`. Returns the number of active pixels and of inner iterations."""
        active = 0
        if self.objective.nonneg and self.system.diagonal is not None:
            active = int(freeze(self.system.diagonal, self._rhs, self.x, self.gradient, _C, self.objective.ridge))
        else:
            combine(self._rhs, self.gradient, 0, -1)
        self.linearise()
        self._solver.rebuild()
        return active, self._solver.solve(self._rhs, self.direction, stop)

    def rounding(self) -> float:
        # The dual shields the residual from most of the stiffness.
        return 1 + 0.1 * super().rounding() if self.counts_dual else super().rounding()
