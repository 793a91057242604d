"""Alternating minimisation of the dual problem: `nncgm --algorithm alternating`.

This is the baseline "AM" in section II-D of Krishnan, Lin and Yip, "A Primal-Dual Active-Set Method for Non-Negativity
Constrained Total Variation Deblurring Problems". It needs thousands of linear solves. Equation numbers are the paper's.

The problem is to minimise 1/2 |Kx - b|^2 + beta sum |Gx| + alpha/2 |x|^2 over x >= 0, for the blur K, the data b, the
differences G, the weight beta and a ridge alpha > 0. There is no smoothing. With A = K'K + alpha, its dual is

    minimise  r' A^-1 r / 2,    r = K'b - beta G'p + lambda,    over |p| <= 1 at each pixel and lambda >= 0,      (8)

and the image is x = A^-1 r. Each step treats two subproblems in turn:

- Subproblem (13) updates p by Chambolle's iteration, p = (p + tau beta Gx) / (1 + tau beta |Gx|). It solves for x
  before each update.
- Subproblem (12) updates lambda by the primal-dual active-set method.

The step size is tau = alpha / (|G|^2 beta^2). That is Chambolle's bound of 1 / |G|^2, divided by beta^2 and by the norm
of A^-1, which is at most 1 / alpha. The paper's bound of 1/8 leaves out beta.
"""

import math
import sys
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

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

# The settings of the paper's Table V.
_MOST_CHAMBOLLE_STEPS = 500
_CHAMBOLLE_TOL = 1e-5  # Chambolle's iteration stops once no entry of p changes by this much
_MOST_ACTIVE_SET_STEPS = 10
# The table gives this tolerance for the active-set method. We apply it to the relative residual of every linear solve.
_INNER_TOL = 1e-6


class DualAlternation(Descent[Nncgm]):
    """The alternation between p and lambda. --max-inner bounds the total of a step's conjugate-gradient iterations."""

    def __init__(self, problem: Problem, settings: Nncgm, monitor: Monitor) -> None:
        super().__init__(problem, settings, monitor)
        self.x = problem.start()
        self._dual = problem.zeros_like_gx()  # p
        self._multiplier = problem.zeros()  # lambda
        self._data_term = DataTerm(problem)
        blur = problem.blur
        fit = problem.fit
        self._back_projected = blur.adjoint(fit.data if fit.weights is None else fit.data * fit.weights)  # K'b

        ridge = problem.zeros() + problem.ridge
        no_penalty = Curvature(problem.zeros_like_gx(components=1))  # all zeros, so the systems have no term in G
        self._a = NewtonSystem(blur, fit.weights, self.stencil, no_penalty, ridge)  # A
        self._a_on_inactive_set = NewtonSystem(blur, fit.weights, self.stencil, no_penalty, ridge.copy())
        self._cg = ConjugateGradient(self.x)
        self._inactive_solver = PreconditionedSolver(self._a_on_inactive_set, settings)
        transform = Transform(blur, self.penalty.differences, self.x.dtype)
        # `gram` has the approximate eigenvalues of K'K.
        self._a_preconditioner = transform.operator(1 / (transform.gram + problem.ridge))
        self.measure()

    def step(self) -> tuple[int, Figures]:
        """Improve p and then solve for lambda. Return the inner iterations and the figures for the log."""
        budget = self.settings.max_inner or sys.maxsize
        chambolle_steps, inner = self._improve_dual(budget // 2)
        inner += self._solve_for_multiplier(budget - inner)
        self.measure()
        return inner, {"chambolle_steps": chambolle_steps, "active_pixels": int(np.count_nonzero(self._multiplier))}

    def measure(self) -> float:
        """Set `value` to the primal objective, and return it. Set `residual` from the optimality conditions."""
        beta = self.penalty.weight
        gx = self.stencil.apply(self.x)
        lengths = np.linalg.norm(gx, axis=0)
        gradient = self.problem.zeros()
        quadratic_terms = self._data_term.measure(self.x, gradient)  # the fit and the ridge; also fills `gradient`
        self.value = quadratic_terms + beta * float(lengths.sum(dtype=np.float64))
        gradient += beta * self.stencil.adjoint(self._dual)

        # The paper's optimality conditions, without smoothing, are
        #     (9) |Gx| p = Gx,    (10) lambda = gradient,    (11) min(lambda, c x) = 0, where we take c = 1.
        # f1 is the residual of (9), and f3 is that of (11) after substituting (10).
        f1 = lengths * self._dual - gx
        f3 = np.minimum(gradient, self.x - self.problem.floor)  # the floor is 0, or minus infinity if x is free
        self.residual = math.sqrt(dot(f1, f1) + dot(f3, f3))
        return self.value

    def adopt(self, guess: Guess) -> None:
        """Continue from a warm start, and find the lambda that goes with it."""
        self.x = guess.x
        if guess.dual is not None:
            self._dual = guess.dual / self.penalty.weight  # a `Guess` holds beta p
        self._solve_for_multiplier(self.settings.max_inner or sys.maxsize)
        self.measure()

    def rounding_gain(self) -> float:
        """Return the bound 1 / alpha on the norm of A^-1, by which a rounding error in r is amplified in x."""
        return 1 / self.problem.ridge

    def _improve_dual(self, budget: int) -> tuple[int, int]:
        """Take Chambolle's steps on (13). Return their number, and the number of conjugate-gradient iterations.

        `budget` is the limit on those iterations.
        """
        g_squared = self.penalty.differences.squared_norm(self.x.shape)  # |G|^2
        tau_beta = self.problem.ridge / (g_squared * self.penalty.weight)
        inner = 0
        for steps in range(1, _MOST_CHAMBOLLE_STEPS + 1):
            r = self._rhs() + self._multiplier
            stop = self._stop(budget - inner)
            inner += self._cg.solve(self._a, self._a_preconditioner, r, self.x, stop, resume=True)

            ascent = tau_beta * self.stencil.apply(self.x)
            old_dual = self._dual
            self._dual = (old_dual + ascent) / (1 + np.linalg.norm(ascent, axis=0))
            change = float(np.abs(self._dual - old_dual).max())
            stop.watch(steps, change, _CHAMBOLLE_TOL)  # reports the progress
            if change < _CHAMBOLLE_TOL or inner >= budget:
                break
        return steps, inner

    def _solve_for_multiplier(self, budget: int) -> int:
        """Solve (12) for lambda and x, and return the number of conjugate-gradient iterations.

        Each round solves Ax - lambda = K'b - beta G'p, with x zero on the active set and lambda zero elsewhere.
        """
        rhs = self._rhs()
        inner = 0
        active = self._active_set()
        for _ in range(_MOST_ACTIVE_SET_STEPS):
            # An infinite diagonal entry takes its pixel out of the system.
            self._a_on_inactive_set.diagonal = np.where(active, np.inf, self.problem.ridge).astype(self.x.dtype)
            self._inactive_solver.rebuild()
            self.x[active] = 0
            inner += self._inactive_solver.solve(rhs * ~active, self.x, self._stop(budget - inner), resume=True)
            self._a(self._multiplier, self.x)  # writes Ax into the multiplier
            self._multiplier = (self._multiplier - rhs) * active

            old_active = active
            active = self._active_set()
            if np.array_equal(old_active, active):
                break
        np.maximum(self._multiplier, 0, out=self._multiplier)
        np.maximum(self.x, self.problem.floor, out=self.x)
        return inner

    def _active_set(self) -> NDArray[np.bool_]:
        """Return the pixels to hold at zero: those where lambda > 0, or where x violates the constraint."""
        return (self._multiplier > 0) | (self.x < self.problem.floor)

    def _stop(self, budget: int) -> Stop:
        """Return the stopping rule of a linear solve that may take at most `budget` iterations."""
        stop = self.fixed_stop(_INNER_TOL)
        return replace(stop, max_iter=min(stop.max_iter, budget))

    def _rhs(self) -> Array:
        """Return K'b - beta G'p."""
        return self._back_projected - self.penalty.weight * self.stencil.adjoint(self._dual)
