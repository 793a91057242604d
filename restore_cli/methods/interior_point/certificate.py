"""A lower bound on the optimum that holds however inexactly the Newton systems were solved.

By weak duality, minus the fit's conjugate at y is a lower bound whenever

    |q| <= weight,   y is feasible for the fit,   and e = K'y + G'q is nonnegative (x >= 0) or zero (x free).

The iterates satisfy the first two. Where e falls short, y is shifted by a multiple of the pixels' weights that makes
up each channel's total, a flow added to q carries that to the pixels in need, and both are scaled back within their
bounds. One pixel's excess then costs the whole bound that share, so the duals are first moved nearer to feasibility.
"""

from typing import NamedTuple

import numpy as np

from restore_cli.kernels import Array
from restore_cli.kernels.stencil import add_differences_adjoint
from restore_cli.linalg.laplacian import InverseLaplacian
from restore_cli.methods.interior_point.feasibility import Feasibility
from restore_cli.methods.interior_point.program import Program
from restore_cli.model.fit import Absolute, Squares
from restore_cli.model.problem import Problem

_EACH_CHANNEL = (1, 2, 3)
_ROUND, _MOST_ROUNDS = 20, 4  # of steps towards feasibility
_LEAST_GAP = 1e-5  # that those steps, in single precision, can help to prove
_NEAR = 1.5  # short of the goal, a proof within this factor of the promise will do


class Gap(NamedTuple):
    """Relative duality gaps: what the bound proves, what the duals would if they were feasible, and a safer guess."""

    proven: float
    promised: float
    suggested: float


class Certificate:
    """`bound` is the best so far. Zero always is one."""

    def __init__(self, problem: Problem) -> None:
        assert isinstance(problem.fit, Squares | Absolute)
        self._problem, self._fit, self.bound = problem, problem.fit, 0.0
        self._shift = problem.fit.known if problem.fit.weights is None else problem.fit.weights
        self._coverage = problem.blur.adjoint(self._shift)
        # Second differences carry no flow that a transform can find, so there the shift must do alone.
        self._flows = problem.penalty.differences.kind == "first"
        self._inverse_laplacian = InverseLaplacian(problem.penalty.differences, problem.blur.grid)
        # What is left of e costs the bound its product with x. On a high pedestal even rounding would cost too much.
        self._cancels = not problem.nonneg or (self._flows and problem.fit.data.min() > np.ptp(problem.fit.data))
        self.is_attainable = self._flows or (problem.nonneg and self._coverage.min() > 0.01)

    def gap(self, program: Program, goal: float, worth_proving: float) -> Gap:
        """Duals that promise a gap below `worth_proving` are made feasible, until they prove the goal or their best."""
        duals, least = program.duals, program.least
        value = self._fit.dual_value(duals[0])
        suggested = max(program.products, abs(program.value - value)) / least
        self.improve(*duals)
        feasibility = None
        for _ in range(_MOST_ROUNDS if self.is_attainable and goal >= _LEAST_GAP else 0):
            promised, proven = 1 - value / least, 1 - self.bound / least
            if promised > worth_proving or proven <= goal or (promised > goal and proven <= _NEAR * promised):
                break
            feasibility = feasibility or Feasibility(self._problem, *duals)
            feasibility.run(_ROUND)
            duals = feasibility.y.astype(np.float64), feasibility.q.astype(np.float64)
            self.improve(*duals)
            value = self._fit.dual_value(duals[0])
        return Gap(max(0.0, 1 - self.bound / least), 1 - value / least, suggested)

    def improve(self, y: Array, q: Array) -> None:
        if not self.is_attainable:
            return
        problem, e = self._problem, self._problem.blur.adjoint(y)
        add_differences_adjoint(e, q, problem.stencil, 1.0)
        shortfall = -e if self._cancels else np.maximum(-e, 0)
        if shortfall.any() and self._flows:
            seen = self._coverage.sum(_EACH_CHANNEL, keepdims=True)
            shift = shortfall.sum(_EACH_CHANNEL, keepdims=True) / seen
            potential = self._inverse_laplacian(shortfall - shift * self._coverage)
            y, q = y + shift * self._shift, q + problem.stencil.apply(potential)
        elif shortfall.any():
            y = y + np.max(shortfall / self._coverage) * self._shift
        excess = max(1.0, np.abs(q).max() / problem.penalty.weight, self._fit.excess(y))
        self.bound = max(self.bound, self._fit.dual_value(y / excess))
