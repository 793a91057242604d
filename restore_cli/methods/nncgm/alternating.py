"""Alternating minimisation of the dual, the paper's second comparison (AM, section II-D).

With A = K'K + ridge, the dual of exact total variation is: minimise |K'b - weight grad' p + lambda| in the norm of A's
inverse, over |p| <= 1 and lambda >= 0. Each step improves p by Chambolle's iteration (13), then solves for lambda by
the primal-dual active set method (12). It needs thousands of solves with A, and is here as a baseline.
"""

import math
import sys
from dataclasses import replace

import numpy as np

from restore_cli.kernels import Array
from restore_cli.kernels.stencil import Curvature
from restore_cli.kernels.vectors import dot
from restore_cli.linalg.cg import ConjugateGradient
from restore_cli.linalg.krylov import Stop
from restore_cli.linalg.system import NewtonSystem
from restore_cli.linalg.transform import Transform
from restore_cli.methods.descent import Descent
from restore_cli.methods.first_order import Guess
from restore_cli.methods.monitor import Monitor
from restore_cli.methods.nncgm.preconditioned import PreconditionedSolver
from restore_cli.methods.outcome import Figures
from restore_cli.model.problem import DataTerm, Problem
from restore_cli.settings import Nncgm

# Table V
_CHAMBOLLE_STEPS, _CHAMBOLLE_TOL = 500, 1e-5
_ACTIVE_SET_STEPS, _INNER_TOL = 10, 1e-6


class DualAlternation(Descent[Nncgm]):
    def __init__(self, problem: Problem, settings: Nncgm, monitor: Monitor) -> None:
        super().__init__(problem, settings, monitor)
        self.x, self._dual, self._multiplier = problem.start(), problem.field(), problem.zeros()
        blur, fit, self._term = problem.blur, problem.fit, DataTerm(problem)
        self._back_projected = blur.adjoint(fit.data if fit.weights is None else fit.data * fit.weights)
        ridge, no_penalty = problem.zeros() + problem.ridge, Curvature(problem.field(1))
        self._whole = NewtonSystem(blur, fit.weights, self.stencil, no_penalty, ridge)
        self._inactive_part = NewtonSystem(blur, fit.weights, self.stencil, no_penalty, ridge.copy())
        self._cg, self._solver = ConjugateGradient(self.x), PreconditionedSolver(self._inactive_part, settings)
        transform = Transform(problem.blur, self.penalty.differences, self.x.dtype)
        self._inverse = transform.operator(1 / (transform.gram + problem.ridge))
        self.measure()

    def step(self) -> tuple[int, Figures]:
        budget = self.settings.max_inner or sys.maxsize
        steps, inner = self._improve_dual(budget // 2)
        inner += self._solve_for_multiplier(budget - inner)
        self.measure()
        return inner, {"chambolle_steps": steps, "active_pixels": int(np.count_nonzero(self._multiplier))}

    def _improve_dual(self, budget: int) -> tuple[int, int]:
        roughest = self.penalty.differences.squared_norm(self.x.shape)
        tau, inner = self.problem.ridge / (roughest * self.penalty.weight), 0
        for steps in range(1, _CHAMBOLLE_STEPS + 1):
            rhs, stop = self._rhs() + self._multiplier, self._stop(budget - inner)
            inner += self._cg.solve(self._whole, self._inverse, rhs, self.x, stop, resume=True)
            push = tau * self.stencil.apply(self.x)
            before, self._dual = self._dual, (self._dual + push) / (1 + np.linalg.norm(push, axis=0))
            stop.watch(steps, change := float(np.abs(self._dual - before).max()), _CHAMBOLLE_TOL)
            if change < _CHAMBOLLE_TOL or inner >= budget:
                break
        return steps, inner

    def _solve_for_multiplier(self, budget: int) -> int:
        rhs, inner, floor = self._rhs(), 0, self.problem.floor
        active = (self._multiplier > 0) | (self.x < floor)
        for _ in range(_ACTIVE_SET_STEPS):
            self._inactive_part.diagonal = np.where(active, np.inf, self.problem.ridge).astype(self.x.dtype)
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
        return self._back_projected - self.penalty.weight * self.stencil.adjoint(self._dual)

    def measure(self) -> float:
        """The residual is that of the paper's (9) to (11) without smoothing."""
        slopes, imbalance = self.stencil.apply(self.x), self.problem.zeros()
        lengths = np.linalg.norm(slopes, axis=0)
        self.value = self._term.measure(self.x, imbalance) + self.penalty.weight * float(lengths.sum(dtype=np.float64))
        imbalance += self.penalty.weight * self.stencil.adjoint(self._dual)
        mismatch, imbalance = lengths * self._dual - slopes, np.minimum(imbalance, self.x - self.problem.floor)
        self.residual = math.sqrt(dot(mismatch, mismatch) + dot(imbalance, imbalance))
        return self.value

    def adopt(self, guess: Guess) -> None:
        self.x, self._dual = guess.x, self._dual if guess.dual is None else guess.dual / self.penalty.weight
        self._solve_for_multiplier(self.settings.max_inner or sys.maxsize)
        self.measure()

    def rounding(self) -> float:
        return 1 / self.problem.ridge
