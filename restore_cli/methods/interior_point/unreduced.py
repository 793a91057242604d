"""The paper's two comparisons for lad, which solve for the duals' step instead of eliminating it.

With A = [K; weight G], the stiffness S of the two absolute terms and the constraint's stiffness D, system (2.13) is

    D dx + A' dy = rhs,     -A dx + dy / S = 0.

A vector is flat: dx if it is an unknown, then the fit's dy, then the penalty's.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from restore_cli.kernels import Array
from restore_cli.kernels.stencil import Curvature
from restore_cli.kernels.vectors import combine, dot
from restore_cli.linalg.cg import ConjugateGradient
from restore_cli.linalg.gmres import FlexibleGmres
from restore_cli.linalg.krylov import Stop, diagonal_operator
from restore_cli.linalg.system import NewtonSystem
from restore_cli.linalg.transform import Transform
from restore_cli.methods.outcome import Figures
from restore_cli.model.problem import Problem

_GAMMA, _RESTART = 0.01, 100
_SKEW_STOP = Stop(1e-3, 50)  # one step if the transform is exact


class _Unreduced(ABC):
    margin = 0.1  # how much tighter than the reduced system this one must be solved

    def __init__(self, system: NewtonSystem, problem: Problem) -> None:
        self.system, self.weight, self.fitted = system, problem.penalty.weight, problem.fit.known
        self.grid, self.pixels = system.blur.grid, math.prod(system.blur.grid)
        self.field = system.curvature.stiffness.shape
        self.duals = self.fitted.size + math.prod(self.field)

    def prepare(self) -> Figures:
        system = self.system
        on_fit = np.ones(system.blur.shape) if system.weights is None else np.where(system.weights, system.weights, 1)
        self.compliance = np.concatenate([1 / on_fit.ravel(), self.weight**2 / system.curvature.stiffness.ravel()])
        self.diagonal = np.zeros(self.grid) if system.diagonal is None else system.diagonal
        return {"bandwidth": None}

    def solve(self, rhs: Array, dx: Array, stop: Stop, *, resume: bool = False) -> int:
        """The tolerance is on the reduced system, as for the other solvers: the solution is refined until it holds."""
        if not resume:
            dx.fill(0)
        residual, spent, enough = np.empty_like(rhs), 0, stop.tol**2 * dot(rhs, rhs)
        best, least = dx.copy(), math.inf
        while True:
            self.system(residual, dx)
            squares = combine(residual, rhs, -1, 1)
            if squares > max(least / 4, enough):  # the stiffness has magnified what the correction left over
                self.margin = max(self.margin / 10, 1e-12)
            if squares < least:
                best[...], least = dx, squares
            if squares <= enough or spent >= stop.max_iter:
                break
            tol = max(1e-12, self.margin * min(0.1, math.sqrt(enough / squares)))
            correction, iterations = self.correct(residual, replace(stop, tol=tol, max_iter=stop.max_iter - spent))
            dx += correction
            spent += max(iterations, 1)
        dx[...] = best
        return spent

    @abstractmethod
    def correct(self, rhs: Array, stop: Stop) -> tuple[Array, int]: ...

    def forward(self, x: Array) -> Array:
        blurred = self.system.blur.apply(x, weights=self.fitted)
        return np.concatenate([blurred.ravel(), self.weight * self.system.stencil.apply(x).ravel()])

    def adjoint(self, y: Array) -> Array:
        on_fit, on_penalty = np.split(y, [self.fitted.size])
        x = self.system.blur.adjoint(on_fit.reshape(self.fitted.shape) * self.fitted)
        return x + self.weight * self.system.stencil.adjoint(on_penalty.reshape(self.field))


class BenziGolub(_Unreduced):
    """GMRES, preconditioned by the product of the symmetric and the skew part, each plus gamma: section 4.1."""

    def __init__(self, system: NewtonSystem, problem: Problem) -> None:
        super().__init__(system, problem)
        self._gmres, weight = FlexibleGmres(np.zeros(self.pixels + self.duals), _RESTART), self.weight
        curvature, diagonal = Curvature(problem.field(1) + weight**2), problem.zeros() + _GAMMA**2
        self._skew_schur = NewtonSystem(system.blur, self.fitted, system.stencil, curvature, diagonal)
        transform = Transform(system.blur, problem.penalty.differences, np.float64)
        self._inverse = transform.operator(1 / (transform.gram + weight**2 * transform.roughness + _GAMMA**2))
        self._cg = ConjugateGradient(diagonal)

    def correct(self, rhs: Array, stop: Stop) -> tuple[Array, int]:
        n, symmetric = self.pixels, np.concatenate([self.diagonal.ravel(), self.compliance])

        def multiply(out: Array, vector: Array) -> float:
            np.multiply(symmetric, vector, out=out)
            out[:n] += self.adjoint(vector[n:]).ravel()
            out[n:] -= self.forward(vector[:n].reshape(self.grid))
            return dot(out, vector)

        def precondition(out: Array, residual: Array) -> float:
            half, x = residual / (symmetric + _GAMMA), out[:n].reshape(self.grid)
            reduced = _GAMMA * half[:n].reshape(self.grid) - self.adjoint(half[n:])
            self._cg.solve(self._skew_schur, self._inverse, reduced, x, _SKEW_STOP)
            out[n:] = (half[n:] + self.forward(x)) / _GAMMA
            return dot(out, residual)

        whole_rhs, unknowns = np.concatenate([rhs.ravel(), np.zeros(self.duals)]), np.zeros(n + self.duals)
        iterations = self._gmres.solve(multiply, precondition, whole_rhs, unknowns, stop)
        return unknowns[:n].reshape(self.grid), iterations


class NormalEquations(_Unreduced):
    """Conjugate gradients with a diagonal preconditioner on (2.12): (A D^-1 A' + 1 / S) dy = A D^-1 rhs."""

    margin = 1e-6

    def correct(self, rhs: Array, stop: Stop) -> tuple[Array, int]:
        stencil, freedom = self.system.stencil, 1 / self.diagonal
        on_fit = self.system.blur.squared().apply(freedom, weights=self.fitted)
        on_penalty = stencil._replace(factors=stencil.factors**2).apply(freedom)
        diagonal = np.concatenate([np.abs(on_fit).ravel(), self.weight**2 * on_penalty.ravel()]) + self.compliance

        def multiply(out: Array, dy: Array) -> float:
            out[...] = self.forward(freedom * self.adjoint(dy)) + self.compliance * dy
            return dot(out, dy)

        precondition = diagonal_operator(1 / diagonal)
        dy = np.zeros(self.duals)
        iterations = ConjugateGradient(dy).solve(multiply, precondition, self.forward(freedom * rhs), dy, stop)
        return freedom * (rhs - self.adjoint(dy)), iterations
