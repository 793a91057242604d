"""The linear programme (2.1) of lad or the quadratic one (3.1) of lmn at its current point, and its Newton system.

    fit(W (Kx - b)) + weight sum |Gx|, perhaps with x >= 0,      optimal where K' y_fit + G' y_penalty - s = 0.

W whitens the residual, and y_fit is W times the fit's own dual.
With every other variable eliminated, the step solves (K' D1 K + G' D2 G + D3) dx = rhs, where D1, D2 and D3 are the
stiffnesses of the fit, the penalty and the constraint.
"""

import math

import numpy as np

from restore_cli.kernels import Array
from restore_cli.kernels.stencil import Curvature, add_differences_adjoint, differences
from restore_cli.kernels.vectors import combine, dot
from restore_cli.linalg.system import NewtonSystem
from restore_cli.methods.interior_point.terms import Absolute, Nonnegative, Reach, Squares, Term
from restore_cli.model.fit import per_weight
from restore_cli.model.problem import Problem


class Program:
    """After `measure`, `value` is the objective at x, and `slack` is K' y_fit + G' y_penalty at the `duals`.

    `best` is the x with the `least` objective so far: an interior point keeps off the corners where the optimum lies.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.weight, self._stencil = problem, problem.penalty.weight, problem.stencil
        self.x, self._whitening = problem.start(), problem.fit.whitening
        self.dx, self.rhs, self.slack = problem.zeros(3)
        self.is_linear = not problem.fit.is_smooth
        self.fit: Term = Absolute(problem.blur.shape, 1.0) if self.is_linear else Squares(problem.blur.shape)
        self.penalty = Absolute((self._stencil.components, *problem.blur.grid[1:]), self.weight)
        self.constraint = Nonnegative(self.x, self.dx) if problem.nonneg else None
        self.terms: list[Term] = [self.fit, self.penalty, *filter(None, [self.constraint])]
        self.pairs = sum(term.pairs for term in self.terms)
        diagonal = self.constraint.stiffness if self.constraint else None
        self.system = NewtonSystem(
            problem.blur, problem.fit.weights, self._stencil, Curvature(self.penalty.stiffness), diagonal
        )
        self.best, self.least = self.x.copy(), math.inf
        self.evaluate()

    def evaluate(self) -> float:
        t = self.problem.fit.whiten(self.problem.blur.apply(self.x, self.fit.t))
        differences(self.penalty.t, self.x, self._stencil)
        fit = float(np.abs(t).sum()) if self.is_linear else dot(t, t) / 2
        self.value = fit + self.weight * float(np.abs(self.penalty.t).sum())
        if self.value < self.least:
            self.best[...], self.least = self.x, self.value
        return self.value

    def forget_best(self) -> None:
        self.best[...], self.least = self.x, self.value

    def is_exact_fit(self) -> bool:
        """Whether the objective is zero but for rounding, as on a flat image. No relative gap exists then."""
        rounding = 1e-14
        return self.value <= self.x.size * rounding * (self.weight + (1 if self.is_linear else rounding))

    def move_to(self, x: Array) -> float:
        self.x[...] = x
        return self.evaluate()

    def measure(self) -> None:
        self.evaluate()
        self.duals = self._whitened(self.fit.dual()), self.penalty.dual()
        self.products = sum(term.products for term in self.terms)
        self._back_project(self.slack, *self.duals)

    def centre_at_data(self, room: float = 1.0) -> None:
        """The paper's start: the data, with zero duals. With more `room` it keeps further from the bounds."""
        self.move_to(self.problem.start())
        self.duals = np.zeros_like(self.fit.t), np.zeros_like(self.penalty.t)
        self.centre(room * self.value / self.pairs)

    def centre(self, mu: float) -> None:
        """Move to where every product is mu, near x and the duals."""
        fit_dual, penalty_dual = self.duals
        contrast = max(self.problem.contrast, math.sqrt(mu))
        if self.constraint:
            self._back_project(self.slack, fit_dual, penalty_dual)
            self.constraint.centre(-self.slack, mu, contrast / min(self.weight, 1))
            self.evaluate()
        self.fit.centre(per_weight(fit_dual, self._whitening), mu, contrast)
        self.penalty.centre(penalty_dual, mu, contrast)
        self.measure()

    def linearise(self, target: float, *, corrected: bool = False) -> None:
        """Set `system` and `rhs`."""
        for term in self.terms:
            term.linearise(target, corrected)
        if self.is_linear:
            self.system.weights = self._whitened(self._whitened(self.fit.stiffness))
            self._back_project(self.rhs, self._whitened(self.fit.pull), self.penalty.pull)
            combine(self.rhs, self.slack, -1, -1)
        else:
            self.rhs[...] = self.slack
            add_differences_adjoint(self.rhs, self.penalty.pull, self._stencil, 1.0)
            np.negative(self.rhs, out=self.rhs)
        if self.constraint:
            self.rhs -= self.constraint.dual() + self.constraint.pull

    def recover(self, target: float, *, corrected: bool = False) -> Reach:
        """Complete the direction from `dx`."""
        if self.is_linear:
            self.problem.blur.apply(self.dx, self.fit.dt, self._whitening)
        differences(self.penalty.dt, self.dx, self._stencil)
        primal, dual, *sums = zip(*(term.recover(target, corrected) for term in self.terms), strict=True)
        return Reach(max(primal), max(dual), *map(sum, sums))

    def advance(self, primal: float, dual: float) -> None:
        combine(self.x, self.dx, 1, primal)
        for term in self.terms:
            term.advance(primal, dual)
        self.measure()

    def _back_project(self, out: Array, on_fit: Array, on_penalty: Array) -> None:
        add_differences_adjoint(self.problem.blur.adjoint(on_fit, out), on_penalty, self._stencil, 1.0)

    def _whitened(self, values: Array) -> Array:
        return values if self._whitening is None else values * self._whitening
