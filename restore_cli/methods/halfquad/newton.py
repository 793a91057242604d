"""Newton's method on the half-quadratic function: `halfquad --algorithm newton`, the published algorithm.

For the blur K, the data b, the differences G and the penalty's function phi of one difference, the objective is

    J(x) = 1/2 |Kx - b|^2 + weight sum phi(Gx).

That is the minimum over an auxiliary variable z, with the shape of Gx, of a function that is quadratic in x:

    J(x, z) = 1/2 |Kx - b|^2 + weight sum [ c/2 (Gx - z)^2 + psi(z) ]                                        (1.8)
    psi(z)  = the maximum over s of  phi(s) - c/2 (z - s)^2.                                                 (1.9)

The maximum is at the root s of s - phi'(s) / c = z, where

    psi = phi(s) - phi'(s)^2 / (2 c),        psi' = phi'(s),        psi'' = c phi''(s) / (c - phi''(s)).

Each step solves the Newton system in (x, z) by conjugate gradients with the preconditioner of `block_ssor.py`, and then
backtracks on J(x, z).

Source: Bai, Huang and Ng, "Block-Triangular Preconditioners for Systems Arising from Edge-Preserving Image
Restoration". The paper prints a minimum in (1.9), and has c = 1. But c must exceed every phi'', so here c is twice the
greatest phi''. The paper gives no line search and no inner tolerance.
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

_INNER_TOL = 0.1  # the relative residual at which conjugate gradients stop; a heuristic
_SCALAR_NEWTON_STEPS = 7  # the steps that find the s of (1.9); in trials, six were enough


class AugmentedNewton(HalfQuadratic):
    """Newton's iteration on x and z together. It starts from z = 0."""

    max_iter = 1000

    def __init__(self, problem: Problem, settings: Halfquad, monitor: Monitor) -> None:
        super().__init__(problem, settings, monitor)
        self._c = 2 * self.phi.greatest_curvature
        self._z = problem.zeros_like_gx()  # zeros with the shape of Gx
        # The step holds dx and then dz, along the first axis.
        self._direction = problem.zeros_like_gx(components=len(self.x) + len(self._z))
        self._cg = ConjugateGradient(self._direction)
        # H11 = K'K + weight c G'G is the Hessian's block for x. A cosine or Fourier transform approximately inverts it.
        self._solve_h11 = self.transform_inverse(problem.penalty.weight * self._c)

    def step(self) -> tuple[int, Figures] | None:
        """Take one step. Return its inner iterations and its figures for the log, or None if no step helps."""
        x = self.x
        z = self._z
        s = self._maximiser()
        value = self._augmented_value(s)
        gradient = self._augmented_gradient(s)

        hessian = BlockHessian.of(self.system, self.penalty.weight, self._c, self.phi.curvature(s))
        ssor = BlockSsor(hessian, self._solve_h11, self.settings.omega or 1.0)
        preconditioner = ssor if self.settings.preconditioner == "ssor" else identity
        iterations = self._cg.solve(hessian, preconditioner, -gradient, self._direction, self.fixed_stop(_INNER_TOL))
        dx, dz = hessian.split(self._direction)

        def move_to(length: float) -> float:
            """Go this far along the step, and return J(x, z) there."""
            self.x = x + length * dx
            self._z = z + length * dz
            self.measure()
            return self._augmented_value(self._maximiser())

        length = self.backtrack(move_to, value, dot(gradient, self._direction))
        if not length:
            return None
        return iterations, {"step_length": length}

    def adopt_dual(self, guess: Guess) -> None:
        """Set z to its best value for the x of a warm start."""
        t = self.stencil.apply(self.x)
        self._z = t - self.phi.slope(t) / self._c

    def _maximiser(self) -> Array:
        """Return the s of (1.9) for the present z: the root of s - phi'(s) / c = z, by Newton's method on |z|."""
        phi = self.phi
        c = self._c
        magnitude = np.abs(self._z)
        # Start from the lesser of two upper bounds on the root, which follow from phi'(s) <= the greatest slope and
        # phi'(s) <= c s / 2. Since s - phi'(s) / c is convex for s > 0, Newton's steps then never overshoot the root.
        s = np.minimum(magnitude + phi.greatest_slope / c, 2 * magnitude)
        for _ in range(_SCALAR_NEWTON_STEPS):
            s -= (s - phi.slope(s) / c - magnitude) / (1 - phi.curvature(s) / c)
        signed: Array = np.copysign(s, self._z)
        return signed

    def _augmented_value(self, s: Array) -> float:
        """Return J(x, z), given the s of (1.9)."""
        c = self._c
        psi = self.phi.value(s) - self.phi.slope(s) ** 2 / (2 * c)
        mismatch = self.stencil.apply(self.x) - self._z  # Gx - z
        # `fit` is 1/2 |Kx - b|^2, as of the last `measure`.
        return self.fit + self.penalty.weight * total(c / 2 * mismatch**2 + psi)

    def _augmented_gradient(self, s: Array) -> Array:
        """Return the gradient of J(x, z) with respect to x and then to z, as one array, given the s of (1.9)."""
        weight = self.penalty.weight
        coupling = weight * self._c * (self.stencil.apply(self.x) - self._z)
        x_gradient = self.fit_gradient + self.stencil.adjoint(coupling)
        z_gradient = weight * self.phi.slope(s) - coupling
        return np.concatenate([x_gradient, z_gradient])
