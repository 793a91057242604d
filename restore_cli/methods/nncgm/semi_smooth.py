"""The NNCGM algorithm as it is published: `nncgm --algorithm semi-smooth`.

It minimises 1/2 |Kx - b|^2 + beta sum n + alpha/2 |x|^2 over x >= 0, for the blur K, the data b, the differences G, the
weight beta and the ridge alpha. At each pixel n = sqrt(|Gx|^2 + smoothing^2). With A = K'K + alpha, the dual variable p
and the multiplier lambda of x >= 0, it is the semi-smooth Newton method on the optimality conditions

    F1 = n p - Gx                                           = 0      (9)
    F2 = Ax - K'b + beta G'p - lambda                       = 0      (10)
    F3 = lambda - max(0, lambda - c x) = min(lambda, c x)   = 0      (11)

F3 makes x zero on the active set, where lambda > c x, and makes lambda zero elsewhere. At each pixel, define the small
matrix H = p (Gx)' / n - I, as in the paper's (31). Eliminating dp and dlambda from the Newton system leaves

    (beta G'WG + A) dx = g                 on the inactive set      (36)
    dp      = (-H G dx - F1) / n                                    (34)
    dlambda = beta G'dp + A dx + F2        on the active set        (33)

where W = -(H + H') / (2 n) is the symmetrised -H / n. On the active set dx = -x is already known. Let dx0 be that part
of dx, with zeros elsewhere, and let dp0 be the dp that (34) gives for dx0. The right-hand side is then

    g = -(F2 + lambda) - A dx0 - beta G' dp0.

Adding lambda cancels the -lambda within F2, because the step sets lambda to zero on the inactive set.

Only p has a step length. x and lambda take full steps and may be negative on the way, so the objective need not fall.
Unlike the paper, this code caps the step length of p at 1. docs/methods/nncgm.md lists the paper's misprints.

Source: Krishnan, Lin and Yip, "A Primal-Dual Active-Set Method for Non-Negativity Constrained Total Variation
Deblurring Problems", doi:10.1109/TIP.2007.908079. The algorithm is a numbered list in section II-B, whose
items the comments cite, and Appendix I-C derives it. The paper writes u and f for x and b, and grad and -div for G
and G'.
"""

import math

import numpy as np
from numpy.typing import NDArray

from restore_cli.kernels import Array
from restore_cli.kernels.vectors import dot
from restore_cli.methods.chan_golub_mulet import ChanGolubMulet
from restore_cli.methods.first_order import Guess
from restore_cli.methods.monitor import Monitor
from restore_cli.methods.nncgm.preconditioned import PreconditionedSolver
from restore_cli.methods.outcome import Figures
from restore_cli.model.problem import Problem
from restore_cli.settings import Nncgm

# The settings of the paper's Table V.
_C = 1e4  # the constant c of (11)
_RHO = 0.99  # the fraction of the longest feasible step that p takes
_INNER_TOL = 0.1  # the relative residual at which conjugate gradients stop
_BANDWIDTH = (2, 2)  # of the preconditioner, in rows and columns


class SemiSmoothNewton(ChanGolubMulet[Nncgm]):
    """The semi-smooth Newton iteration. `dual` is p and `multiplier` is lambda, and both start at zero.

    The base class supplies `stencil`, which is G, and `gradient`, the objective's gradient at x. It also supplies
    `direction`, the array for dx, and `system`, the matrix of (36). `system.diagonal` is that matrix's term alpha.
    """

    def __init__(self, problem: Problem, settings: Nncgm, monitor: Monitor) -> None:
        self.multiplier = problem.zeros()
        super().__init__(problem, settings, monitor)
        self.system.diagonal = problem.zeros()  # the base class may have left it None
        self._solver = PreconditionedSolver(self.system, settings, _BANDWIDTH)

    def step(self) -> tuple[int, Figures]:
        """Take one Newton step, items 3 to 8 of the algorithm. Return its inner iterations and its log values."""
        beta = self.penalty.weight
        active = (self.multiplier - _C * self.x > 0) & self.problem.nonneg  # item 3

        inner = self._solve_for_dx(active)  # item 4
        dx = self.direction
        dp = self._dual_step(dx)  # item 5
        dlambda = beta * self.stencil.adjoint(dp) + self._times_a(dx) + self._f2  # item 6, (33)
        length = min(1.0, _RHO * _longest_step(self.dual, dp))  # item 7

        self.dual += length * dp  # item 8
        self.x += dx
        self.multiplier = np.where(active, self.multiplier + dlambda, 0)
        self.measure()
        return inner, {"active_pixels": int(active.sum()), "dual_step": length}

    def measure_residual(self) -> None:
        """Evaluate F1, F2 and F3, and set `residual` to their joint norm, as in item 9 of the algorithm."""
        self._gx = self.stencil.apply(self.x)
        self._n = np.sqrt(np.sum(self._gx**2, axis=0) + self.penalty.smoothing**2)
        self._f1 = self._n * self.dual - self._gx
        # The objective's gradient has Gx / n where F2 has p, and p - Gx / n = F1 / n.
        self._f2 = self.gradient + self.penalty.weight * self.stencil.adjoint(self._f1 / self._n) - self.multiplier
        f3 = np.minimum(self.multiplier, _C * self.x) if self.problem.nonneg else self.multiplier
        self.residual = math.sqrt(dot(self._f1, self._f1) + dot(self._f2, self._f2) + dot(f3, f3))

    def adopt_dual(self, guess: Guess) -> None:
        """Take p from a warm start, and choose the lambda >= 0 that best satisfies (10) where x is zero."""
        super().adopt_dual(guess)
        if self.problem.nonneg:
            self.multiplier.fill(0)
            self.measure_residual()  # with lambda = 0, F2 is the value of lambda that would satisfy (10)
            self.multiplier = np.where(self.x > 0, 0, np.maximum(self._f2, 0))

    def _solve_for_dx(self, active: NDArray[np.bool_]) -> int:
        """Put dx in `direction`: -x on the active set, and the solution of (36) elsewhere. Return CG's iterations."""
        beta = self.penalty.weight
        dx0 = np.where(active, -self.x, 0)
        # g = -(F2 + lambda) - A dx0 - beta G' dp0
        g = -self._f2 - self.multiplier - self._times_a(dx0)
        g -= beta * self.stencil.adjoint(self._dual_step(dx0))

        # An infinite diagonal entry takes its pixel out of the system.
        self.system.diagonal = np.where(active, np.inf, self.problem.ridge).astype(self.x.dtype)
        self.linearise()  # puts beta W of (36) into the system
        self._solver.rebuild()
        dx = self.direction
        iterations = self._solver.solve(np.where(active, 0, g), dx, self.fixed_stop(_INNER_TOL))
        dx += dx0
        return iterations

    def _dual_step(self, dx: Array) -> Array:
        """Return dp by (34), with the unsymmetrised H of (31)."""
        g_dx = self.stencil.apply(dx)
        dp: Array = (g_dx - self.dual * np.sum(self._gx * g_dx, axis=0) / self._n - self._f1) / self._n
        return dp

    def _times_a(self, x: Array) -> Array:
        """Return Ax = K'Kx + alpha x."""
        product = np.empty_like(x)
        self.system.apply_data_term(product, x)
        return product + self.problem.ridge * x


def _longest_step(p: Array, dp: Array) -> float:
    """Return the greatest s for which |p + s dp| <= 1 at every pixel.

    At each pixel the limit solves |dp|^2 s^2 + 2 (p . dp) s = 1 - |p|^2. The code solves for 1 / s, which stays finite
    where dp is zero.
    """
    slack = np.maximum(1 - np.sum(p * p, axis=0), np.finfo(p.dtype).eps)
    p_dot_dp = np.sum(p * dp, axis=0)
    dp_squared = np.sum(dp * dp, axis=0)
    reciprocal = float(np.max((p_dot_dp + np.sqrt(p_dot_dp * p_dot_dp + dp_squared * slack)) / slack))
    return 1 / reciprocal if reciprocal > 0 else math.inf
