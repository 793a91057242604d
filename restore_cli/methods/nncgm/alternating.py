"""Alternating minimisation of the dual, the paper's second comparison (AM, section II-D).

With A = K'K + ridge, the dual of exact total variation is: minimise |K'b - weight grad' p + lambda| in the norm of A's
inverse, over |p| <= 1 and lambda >= 0. Each step improves p by Chambolle's iteration (13), then solves for lambda by
the primal-dual active set method (12). It needs thousands of solves with A, and is here as a baseline.
"""

import math
import sys
from dataclasses import replace

import numpy as np

from restore_cli.kernels import Array, stencil
from restore_cli.linalg.cg import ConjugateGradient
from restore_cli.linalg.krylov import Stop, dot
from restore_cli.linalg.system import NewtonSystem
from restore_cli.linalg.transform import Transform
from restore_cli.methods.descent import Descent
from restore_cli.methods.monitor import Monitor
from restore_cli.methods.nncgm.preconditioned import PreconditionedSolver
from restore_cli.methods.outcome import Figures
from restore_cli.methods.warm_start import Sketch
from restore_cli.model.problem import Objective, Problem
from restore_cli.settings import Nncgm

# Table V
_CHAMBOLLE_STEPS, _CHAMBOLLE_TOL = 500, 1e-5
_ACTIVE_SET_STEPS, _INNER_TOL = 10, 1e-6


class DualAlternation(Descent[Nncgm]):
    def __init__(self, problem: Problem, objective: Objective, settings: Nncgm, monitor: Monitor) -> None:
        super().__init__(problem, objective, settings, monitor)
        self.x, self._dual, self._multiplier = problem.start(objective.floor), problem.zeros(2), problem.zeros()
        self._back_projected = problem.blur.adjoint(problem.data * (1 if problem.fitted is None else problem.fitted))
        ridge = problem.zeros() + objective.ridge
        self._whole = NewtonSystem(problem.blur, problem.fitted, problem.zeros(2), ridge)
        self._inactive_part = NewtonSystem(problem.blur, problem.fitted, self._whole.curvature, ridge.copy())
        self._cg, self._solver = ConjugateGradient(self.x), PreconditionedSolver(self._inactive_part, settings)
        transform = Transform(problem.blur, self.x.dtype)
        self._inverse = transform.operator(1 / (transform.gram + objective.ridge))
        self.measure()

    def step(self) -> tuple[int, Figures]:
        budget = self.settings.max_inner or sys.maxsize
        steps, inner = self._improve_dual(budget // 2)
        inner += self._solve_for_multiplier(budget - inner)
        self.measure()
        return inner, {"chambolle_steps": steps, "active_pixels": int(np.count_nonzero(self._multiplier))}

    def _improve_dual(self, budget: int) -> tuple[int, int]:
        tau, inner = self.objective.ridge / (8 * self.objective.weight), 0
        for steps in range(1, _CHAMBOLLE_STEPS + 1):
            rhs, stop = self._rhs() + self._multiplier, self._stop(budget - inner)
            inner += self._cg.solve(self._whole, self._inverse, rhs, self.x, stop, resume=True).iterations
            push = tau * stencil.forward(self.x, 1)
            before, self._dual = self._dual, (self._dual + push) / (1 + np.sqrt(push[0] ** 2 + push[1] ** 2))
            stop.watch(steps, change := float(np.abs(self._dual - before).max()), _CHAMBOLLE_TOL)
            if change < _CHAMBOLLE_TOL or inner >= budget:
                break
        return steps, inner

    def _solve_for_multiplier(self, budget: int) -> int:
        rhs, inner, floor = self._rhs(), 0, self.objective.floor
        active = (self._multiplier > 0) | (self.x < floor)
        for _ in range(_ACTIVE_SET_STEPS):
            self._inactive_part.diagonal = np.where(active, np.inf, self.objective.ridge).astype(self.x.dtype)
            self._solver.rebuild()
            self.x[active] = 0
            inner += self._solver.solve(rhs * ~active, self.x, self._stop(budget - inner), resume=True)
            self._whole(self._multiplier, self.x)
            self._multiplier = (self._multiplier - rhs) * active
            before, active = active, (self._multiplier > 0) | (self.x < floor)
            if np.array_equal(before, active):
                break
        np.maximum(self._multiplier, 0, out=self._multiplier)
        np.maximum(self.x, floor, out=self.x)
        return inner

    def _stop(self, budget: int) -> Stop:
        stop = self.fixed_stop(_INNER_TOL)
        return replace(stop, max_iter=min(stop.max_iter, budget))

    def _rhs(self) -> Array:
        return self._back_projected - self.objective.weight * stencil.adjoint(self._dual, 1)

    def measure(self) -> float:
        """The residual is that of the paper's (9) to (11) without smoothing."""
        o, slopes, misfit = self.objective, stencil.forward(self.x, 1), np.empty_like(self.problem.data)
        lengths, imbalance = np.hypot(*slopes), np.empty_like(self.x)
        variation = float(lengths.sum(dtype=np.float64))
        self.value = (
            self.problem.residual(self.x, misfit) / 2 + o.weight * variation + o.ridge / 2 * dot(self.x, self.x)
        )
        self._whole(imbalance, self.x)
        mismatch, imbalance = lengths * self._dual - slopes, np.minimum(imbalance - self._rhs(), self.x - o.floor)
        self.residual = math.sqrt(dot(mismatch, mismatch) + dot(imbalance, imbalance))
        return self.value

    def adopt(self, sketch: Sketch) -> None:
        self.x, self._dual = sketch.x, sketch.penalty_dual / self.objective.weight
        self._solve_for_multiplier(self.settings.max_inner or sys.maxsize)
        self.measure()

    def rounding(self) -> float:
        return 1 / self.objective.ridge
