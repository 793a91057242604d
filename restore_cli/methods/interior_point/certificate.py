"""A lower bound on the optimum that holds however inexactly the Newton systems were solved.

By weak duality, -b'y for lad or -b'y - |y|^2 / 2 for lmn is a lower bound whenever

    |q| <= weight,   |y| <= 1 (lad only),   and e = K'y + G'q is nonnegative (x >= 0) or zero (x free).

The iterates satisfy the first two. Where e falls short, y is shifted by a constant that makes up the total, a flow
added to q carries that to the pixels in need, and both are scaled back within their bounds.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from restore_cli.kernels import Array, stencil
from restore_cli.linalg.krylov import Operator, dot
from restore_cli.linalg.transform import Transform
from restore_cli.methods.interior_point.program import Program
from restore_cli.model.problem import Objective, Problem


class Gap(NamedTuple):
    """Relative duality gaps: the one that the bound proves, and the one that the iterates suggest."""

    proven: float
    suggested: float


class Certificate:
    """`bound` is the best so far. Zero always is one."""

    def __init__(self, problem: Problem, objective: Objective) -> None:
        self._problem, self._objective, self.bound = problem, objective, 0.0
        self._fitted = np.ones_like(problem.data) if problem.fitted is None else problem.fitted
        self._coverage = problem.blur.adjoint(self._fitted)
        # Second differences carry no flow that a transform can find, so there the shift must do alone.
        self.is_attainable = objective.order == 1 or (objective.nonneg and self._coverage.min() > 0.01)

    def gap(self, program: Program, worth_proving: float) -> Gap:
        suggested = max(program.products, abs(program.value - self.dual_value(program.duals[0]))) / program.least
        if suggested < worth_proving:
            self.improve(*program.duals)
        return Gap(max(0.0, 1 - self.bound / program.least), suggested)

    def dual_value(self, y: Array) -> float:
        return -dot(self._problem.data, y) - (dot(y, y) / 2 if self._objective.fit == "squares" else 0)

    def improve(self, y: Array, q: Array) -> None:
        if not self.is_attainable:
            return
        objective, e = self._objective, self._problem.blur.adjoint(y)
        stencil.add_differences_adjoint(e, q, objective.order)
        shortfall = np.maximum(-e, 0) if objective.nonneg else -e
        if not shortfall.any():
            shift = 0.0
        elif objective.order == 1:
            shift = float(shortfall.sum() / self._coverage.sum())
            potential = np.empty_like(e)
            self._solve_poisson(potential, shortfall - shift * self._coverage)
            q = q + stencil.forward(potential, 1)
        else:
            shift = float(np.max(shortfall / self._coverage))
        y = y + shift * self._fitted
        excess = max(1.0, np.abs(q).max() / objective.weight, np.abs(y).max() if objective.fit == "absolute" else 0)
        self.bound = max(self.bound, self.dual_value(y / excess))

    @cached_property
    def _solve_poisson(self) -> Operator:
        transform = Transform(self._problem.blur, np.float64, exact_grid=True)
        return transform.operator(1 / np.where(transform.roughness > 0, transform.roughness, np.inf))
