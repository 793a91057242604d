"""Newton's method on the augmented half-quadratic function: the algorithm of Bai, Huang and Ng.

    J(x, z) = 1/2 |Kx - b|^2 + weight sum [ c/2 (Gx - z)^2 + psi(z) ],   psi(z) = max over s of phi(s) - c/2 (z - s)^2.

Its minimum over z is J(x). The paper's (1.8) has c = 1, which holds only while phi'' < 1; c must exceed every phi''.
Each step solves the block system by conjugate gradients with block SSOR, then backtracks on J(x, z).
"""

import numpy as np

from restore_cli.kernels import Array
from restore_cli.kernels.vectors import dot
from restore_cli.linalg.cg import ConjugateGradient
from restore_cli.linalg.krylov import identity
from restore_cli.methods.first_order import Guess
from restore_cli.methods.halfquad.block_ssor import BlockHessian, BlockSsor
from restore_cli.methods.halfquad.state import HalfQuadratic
from restore_cli.methods.monitor import Monitor
from restore_cli.methods.outcome import Figures
from restore_cli.model.penalty import total
from restore_cli.model.problem import Problem
from restore_cli.settings import Halfquad

_INNER_TOL = 0.1
_SCALAR_NEWTON_STEPS = 7


class AugmentedNewton(HalfQuadratic):
    max_iter = 1000

    def __init__(self, problem: Problem, settings: Halfquad, monitor: Monitor) -> None:
        super().__init__(problem, settings, monitor)
        self._c, self._z = 2 * self.phi.greatest_curvature, problem.field()
        self._direction = problem.field(len(self.x) + len(self._z))
        self._cg = ConjugateGradient(self._direction)
        self._solve_h11 = self.transform_solve(problem.penalty.weight * self._c)

    def step(self) -> tuple[int, Figures] | None:
        weight, c, x, z = self.penalty.weight, self._c, self.x, self._z
        value, s = self._augmented()
        tension = weight * c * (self.stencil.apply(x) - z)
        on_x, on_z = self.fit_gradient + self.stencil.adjoint(tension), weight * self.phi.slope(s) - tension
        gradient = np.concatenate([on_x, on_z])

        hessian = BlockHessian.of(self.system, weight, c, self.phi.curvature(s))
        ssor = BlockSsor(hessian, self._solve_h11, self.settings.omega or 1.0)
        preconditioner = ssor if self.settings.preconditioner == "ssor" else identity
        iterations = self._cg.solve(hessian, preconditioner, -gradient, self._direction, self.fixed_stop(_INNER_TOL))

        dx, dz = hessian.split(self._direction)

        def value_at(length: float) -> float:
            self.x, self._z = x + length * dx, z + length * dz
            self.measure()
            return self._augmented()[0]

        length = self.backtrack(value_at, value, dot(gradient, self._direction))
        return (iterations, {"step_length": length}) if length else None

    def _augmented(self) -> tuple[float, Array]:
        """J(x, z), and the s that attains psi(z): the root of s - phi'(s) / c = z."""
        phi, c, size = self.phi, self._c, np.abs(self._z)
        s = np.minimum(size + phi.greatest_slope / c, 2 * size)  # above the root, whence Newton's method descends
        for _ in range(_SCALAR_NEWTON_STEPS):
            s -= (s - phi.slope(s) / c - size) / (1 - phi.curvature(s) / c)
        psi = phi.value(s) - phi.slope(s) ** 2 / (2 * c)
        slack = self.stencil.apply(self.x) - self._z
        return self.fit + self.penalty.weight * total(c / 2 * slack**2 + psi), np.copysign(s, self._z)

    def adopt_dual(self, guess: Guess) -> None:
        t = self.stencil.apply(self.x)
        self._z = t - self.phi.slope(t) / self._c
