"""What nncgm and tv-saddle share: smoothed total variation with a dual variable for grad x / |grad x|."""

import math
from typing import ClassVar, TypeVar

import numpy as np

from restore_cli import kernels
from restore_cli.kernels.active_set import project_step
from restore_cli.kernels.stencil import differences
from restore_cli.kernels.total_variation import tv_curvature, tv_dual_step, tv_optimality
from restore_cli.linalg.krylov import combine, dot
from restore_cli.linalg.system import NewtonSystem
from restore_cli.methods.descent import Descent
from restore_cli.methods.monitor import Monitor
from restore_cli.methods.warm_start import Sketch
from restore_cli.model.problem import Objective, Problem
from restore_cli.settings import Nncgm, TvSaddle

_Settings = TypeVar("_Settings", bound=Nncgm | TvSaddle)


class SmoothTv(Descent[_Settings]):
    """After `measure`, `gradient` is the objective's at x, and `gradient_norm` its norm, projected on x >= 0."""

    # Whether `residual` is that of the primal-dual equations or just `gradient_norm`.
    counts_dual: ClassVar[bool] = False

    def __init__(self, problem: Problem, objective: Objective, settings: _Settings, monitor: Monitor) -> None:
        super().__init__(problem, objective, settings, monitor)
        self.x = problem.start(objective.floor)
        self.dual, self._dual_before = problem.zeros(2), problem.zeros(2)
        self._before, self.gradient, self.direction = problem.zeros(3)
        diagonal = problem.zeros() if objective.nonneg or objective.ridge else None
        self.system = NewtonSystem(problem.blur, problem.fitted, problem.zeros(3), diagonal)
        self._misfit = kernels.zeros(problem.blur.shape, self.x.dtype)
        self.measure()

    def measure(self) -> float:
        o = self.objective
        squares = self.problem.residual(self.x, self._misfit)
        self.problem.blur.adjoint(self._misfit, self.gradient)
        sums = tv_optimality(self.gradient, self.x, self.dual, o.weight, o.smoothing, o.ridge, o.floor)
        variation, energy, mismatch, imbalance, slope = sums
        self.value = squares / 2 + o.weight * variation + o.ridge / 2 * energy
        self.gradient_norm = math.sqrt(slope)
        self.residual = math.sqrt(mismatch + imbalance) if self.counts_dual else self.gradient_norm
        return self.value

    def adopt(self, sketch: Sketch) -> None:
        start, before = self.x, self.value
        self.x = sketch.x
        combine(self.dual, sketch.penalty_dual, 0, 0.99999 / self.objective.weight)
        if not self.measure() <= before:
            self.x = start
            self.dual.fill(0)
            self.measure()

    def linearise(self) -> None:
        """Set the system's curvature from x and the dual. A zero dual gives lagged diffusivity."""
        tv_curvature(self.system.curvature, self.x, self.dual, self.objective.weight, self.objective.smoothing)

    def tie_dual(self) -> None:
        """Set the dual to grad x / |grad x|, which makes the curvature the objective's own."""
        differences(self.dual, self.x, 1)
        self.dual /= np.sqrt(self.dual[0] ** 2 + self.dual[1] ** 2 + self.objective.smoothing**2)

    def move(self, *, with_dual: bool, shrink: float = 0.5) -> float | None:
        """Go along `direction`, projected, as far as lowers the objective. Frozen pixels head for zero.

        The dual, if it is to follow, goes the same share of the way to the end of its own Newton step.
        """
        self._before, self.x = self.x, self._before
        if with_dual:
            self._dual_before, self.dual = self.dual, self._dual_before
            tv_dual_step(self.dual, self._dual_before, self._before, self.direction, self.objective.smoothing)

        def value_at(length: float) -> float:
            project_step(self.x, self.direction, self._before, self.system.diagonal, length, self.objective.floor)
            if with_dual and length < 1:
                combine(self.dual, self._dual_before, shrink, 1 - shrink)
            return self.measure()

        # Where the projection bends the path, the straight slope would promise too much.
        slope = 0.0 if self.objective.nonneg else dot(self.gradient, self.direction)
        return self.backtrack(value_at, self.value, slope, shrink)
