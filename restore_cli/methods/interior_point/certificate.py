"""A lower bound on the optimum that holds however inexactly the Newton systems were solved.

By weak duality, minus the fit's conjugate at y is a lower bound whenever

    |q| <= weight,   y is feasible for the fit,   and e = K'y + G'q is nonnegative (x >= 0) or zero (x free).

The iterates satisfy the first two. Where e falls short, y is shifted by a multiple of the pixels' weights that makes
up each channel's total, a flow added to q carries that to the pixels in need, and both are scaled back within their
bounds.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from restore_cli.kernels import Array
from restore_cli.kernels.stencil import add_differences_adjoint
from restore_cli.linalg.krylov import Operator
from restore_cli.linalg.transform import Transform
from restore_cli.methods.interior_point.program import Program
from restore_cli.model.fit import Norm
from restore_cli.model.problem import Problem

_EACH_CHANNEL = (1, 2, 3)


class Gap(NamedTuple):
    """Relative duality gaps: the one that the bound proves, and the one that the iterates suggest."""

    proven: float
    suggested: float


class Certificate:
    """`bound` is the best so far. Zero always is one."""

    def __init__(self, problem: Problem) -> None:
        assert isinstance(problem.fit, Norm)
        self._problem, self._fit, self.bound = problem, problem.fit, 0.0
        self._shift = problem.fit.known if problem.fit.weights is None else problem.fit.weights
        self._coverage = problem.blur.adjoint(self._shift)
        # Second differences carry no flow that a transform can find, so there the shift must do alone.
        self._flows = problem.penalty.differences.kind == "first"
        self.is_attainable = self._flows or (problem.nonneg and self._coverage.min() > 0.01)

    def gap(self, program: Program, worth_proving: float) -> Gap:
        suggested = max(program.products, abs(program.value - self._fit.dual_value(program.duals[0]))) / program.least
        if suggested < worth_proving:
            self.improve(*program.duals)
        return Gap(max(0.0, 1 - self.bound / program.least), suggested)

    def improve(self, y: Array, q: Array) -> None:
        if not self.is_attainable:
            return
        problem, e = self._problem, self._problem.blur.adjoint(y)
        add_differences_adjoint(e, q, problem.stencil, 1.0)
        shortfall = np.maximum(-e, 0) if problem.nonneg else -e
        if shortfall.any() and self._flows:
            seen = self._coverage.sum(_EACH_CHANNEL, keepdims=True)
            shift = shortfall.sum(_EACH_CHANNEL, keepdims=True) / seen
            self._solve_poisson(e, shortfall - shift * self._coverage)
            y, q = y + shift * self._shift, q + problem.stencil.apply(e)
        elif shortfall.any():
            y = y + np.max(shortfall / self._coverage) * self._shift
        excess = max(1.0, np.abs(q).max() / problem.penalty.weight, self._fit.excess(y))
        self.bound = max(self.bound, self._fit.dual_value(y / excess))

    @cached_property
    def _solve_poisson(self) -> Operator:
        transform = Transform(self._problem.blur, self._problem.penalty.differences, np.float64, exact_grid=True)
        return transform.operator(1 / np.where(transform.roughness > 0, transform.roughness, np.inf))
