"""Projected Newton steps with the dual variable of Chan, Golub and Mulet: a safeguarded relative of NNCGM.

Problem: minimise fit(Kx - b) + weight sum n + ridge/2 |x|^2 over x >= 0, with n = sqrt(|Gx|^2 + smoothing^2).

Each step freezes the pixels that the gradient presses against zero, solves the matrix of the paper's (36) on the rest
with the gradient as right-hand side, and recovers the dual p by (34). Unlike the printed method (`semi_smooth`), it
keeps no multiplier, projects p pixel by pixel, and holds x feasible on a projected line search. So the objective falls
at every step, from any start.

Under a penalty on the root, that root is the unknown. The fit is then not convex in it, and the matrix leaves out the
curvature that is negative.
"""

from functools import cached_property
from typing import ClassVar

import numpy as np

from restore_cli.kernels import Array
from restore_cli.kernels.active_set import freeze
from restore_cli.kernels.vectors import combine
from restore_cli.linalg.krylov import Stop
from restore_cli.methods.chan_golub_mulet import ChanGolubMulet
from restore_cli.methods.nncgm.preconditioned import PreconditionedSolver
from restore_cli.methods.outcome import Figures
from restore_cli.settings import Nncgm

_C = 1e4  # Table V


class ActiveSet(ChanGolubMulet[Nncgm]):
    starts_warm = True
    counts_dual: ClassVar[bool] = True

    @cached_property
    def _solver(self) -> PreconditionedSolver:
        """Not before a Newton step needs it, as a volume's tiles are sized by the memory."""
        return PreconditionedSolver(self.system, self.settings)

    @cached_property
    def _rhs(self) -> Array:
        return self.problem.zeros()

    def step(self) -> tuple[int, Figures] | None:
        active, inner = self.solve_on_inactive_set(self.inner_stop(self.gradient_norm))
        length = self.move(with_dual=True)
        return (inner, {"active_pixels": active, "step_length": length}) if length else None

    def solve_on_inactive_set(self, stop: Stop) -> tuple[int, int]:
        """Put Newton's step in `direction`. Returns the number of active pixels and of inner iterations."""
        problem, diagonal, active = self.problem, self.system.diagonal, 0
        if diagonal is not None:
            self._set_diagonal(diagonal)
        if diagonal is not None and problem.nonneg:
            active = int(freeze(diagonal, self._rhs, self.x, self.gradient, _C * problem.stiffness))
        else:
            combine(self._rhs, self.gradient, 0, -1)
        self.linearise()
        self._solver.rebuild(new_weights=not problem.has_constant_curvature)
        return active, self._solver.solve(self._rhs, self.direction, stop)

    def counts(self) -> Figures:
        return {"active_pixels": int(np.count_nonzero(self.x <= self.problem.floor))}

    def rounding(self) -> float:
        # The dual shields the residual from most of the stiffness.
        return self.problem.stiffness + 0.1 * super().rounding() if self.counts_dual else super().rounding()

    def _set_diagonal(self, diagonal: Array) -> None:
        chain = self.system.chain
        if chain is None:
            diagonal.fill(self.problem.ridge)
            return
        np.maximum(self.fit_gradient, 0, out=diagonal)
        diagonal /= chain
        diagonal *= 2
        if self.problem.ridge:
            diagonal += self.problem.ridge * chain * chain
