"""What nncgm and tv-saddle share: the penalty weight sum n, with a dual variable for Gx / n.

n = sqrt(|Gx|^2 + smoothing^2) at each pixel. Newton's method on x and that dual together is Chan, Golub and Mulet's.
"""

import math
from functools import cached_property
from typing import ClassVar, TypeVar

import numpy as np

from restore_cli.kernels import Array
from restore_cli.kernels.active_set import project_step, projected_squares
from restore_cli.kernels.smooth_norm import norm_curvature, norm_dual_step, norm_sum
from restore_cli.kernels.stencil import Curvature, add_differences_adjoint
from restore_cli.kernels.vectors import dot
from restore_cli.methods.first_order import Guess
from restore_cli.methods.monitor import Monitor
from restore_cli.methods.smooth import Smooth
from restore_cli.model.problem import Problem
from restore_cli.settings import Nncgm, TvSaddle

_Settings = TypeVar("_Settings", bound=Nncgm | TvSaddle)


class ChanGolubMulet(Smooth[_Settings]):
    # Whether `residual` is that of the primal-dual equations, or just the gradient's norm.
    counts_dual: ClassVar[bool] = False

    def __init__(self, problem: Problem, settings: _Settings, monitor: Monitor) -> None:
        self.dual, self._spare = problem.field(), problem.zeros()
        self._is_dual_pending = False  # it is Gx / n, and takes no memory until a Newton step needs it
        super().__init__(problem, settings, monitor)

    @cached_property
    def direction(self) -> Array:
        return self.problem.zeros()

    @cached_property
    def _bend(self) -> Array:
        return self.problem.field()

    def new_curvature(self) -> Curvature:
        return Curvature(self.problem.field(1), self.dual, self._bend)

    def measure_residual(self) -> None:
        super().measure_residual()
        if self.counts_dual and not self._is_dual_pending:
            problem, balance = self.problem, self._spare
            balance[...] = self.fit_gradient
            add_differences_adjoint(balance, self.dual, self.stencil, self.penalty.weight)
            imbalance = projected_squares(balance, self.x, problem.stiffness, problem.floor)
            mismatch = norm_sum(self.x, self.dual, self.stencil, problem.group, self.penalty.smoothing)[1]
            self.residual = math.sqrt(imbalance + problem.stiffness**2 * mismatch)

    def adopt_dual(self, guess: Guess) -> None:
        self._is_dual_pending = guess.dual is None
        if guess.dual is not None:
            inside = 1.0 if self.settings.algorithm == "first-order" else 0.99999  # Newton's steps need |dual| < 1
            np.multiply(guess.dual, inside / self.penalty.weight, out=self.dual)

    def penalty_dual(self) -> Array | None:
        return None if self._is_dual_pending else self.penalty.weight * self.dual

    def linearise(self) -> None:
        """Set the system's curvature from x and the dual. A zero dual gives lagged diffusivity."""
        if self._is_dual_pending:
            self.tie_dual()
        stiffness = self.system.curvature.stiffness
        norm_curvature(stiffness, self._bend, self.x, self.stencil, self.penalty.smoothing, self.penalty.weight)

    def tie_dual(self) -> None:
        """Set the dual to Gx / n, which makes the curvature the objective's own."""
        self._is_dual_pending = False
        self._spare.fill(0)
        norm_dual_step(self.dual, self.x, self._spare, self.stencil, self.problem.group, self.penalty.smoothing, 1.0)

    def move(self, *, with_dual: bool, shrink: float = 0.5) -> float | None:
        """Go along `direction`, projected, as far as lowers the objective. Frozen pixels head for zero.

        The dual, if it is to follow, goes the same share of the way to the end of its own Newton step.
        """
        problem, before = self.problem, self.x
        self.x, self._spare = self._spare, before

        def value_at(length: float) -> float:
            project_step(self.x, self.direction, before, self.system.diagonal, length, problem.floor)
            return self.evaluate()

        # Where the projection bends the path, the straight slope would promise too much.
        slope = 0.0 if problem.nonneg else dot(self.gradient, self.direction)
        length = self.backtrack(value_at, self.value, slope, shrink)
        if with_dual and length:
            norm_dual_step(
                self.dual, before, self.direction, self.stencil, problem.group, self.penalty.smoothing, length
            )
        self.measure_residual()
        return length
