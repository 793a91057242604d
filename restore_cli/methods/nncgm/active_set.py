"""The default algorithm of `nncgm`: projected Newton steps with the dual variable of Chan, Golub and Mulet.

It minimises fit(Kx - b) + beta sum n + alpha/2 |x|^2 over x >= 0, for the blur K, the data b, the differences G, the
weight beta and the ridge alpha. At each pixel n = sqrt(|Gx|^2 + smoothing^2), and the dual p tends to Gx / n. A step:

1. Predict the active pixels, which the constraint holds at zero: those where gradient > c x, for a constant c.
2. On the other pixels, solve the symmetrised Newton system by conjugate gradients:

       (K'DK + beta G'WG + alpha) dx = -gradient,      W = (I - (p t' + t p') / (2 n)) / n,                  (36)

   where D is the fit's curvature, t = Gx, and W is block diagonal, with one small block for each pixel.

3. Set dx = -x at the active pixels, and backtrack along max(x + length dx, 0) until the objective falls.
4. Move p the same fraction of the way along its own Newton step (34), within |p| <= 1 at each pixel.

The published algorithm, in `semi_smooth.py`, keeps a multiplier for x >= 0 and takes full steps. This one keeps x
feasible and has a line search, so the objective falls at every step from any start.

Under `--penalty root-hessian`, x is not the image but its shifted square root. The image is then
u(x) = (x + sqrt(offset))^2 - offset, and u(x) replaces x in the fit and in the ridge. The fit is not convex in that x,
so the system leaves out the negative part of the curvature.

The equation numbers are those of Krishnan, Lin and Yip, "A Primal-Dual Active-Set Method for Non-Negativity Constrained
Total Variation Deblurring Problems".
"""

from functools import cached_property
from typing import ClassVar

import numpy as np

from restore_cli.kernels import Array
from restore_cli.kernels.active_set import freeze
from restore_cli.kernels.vectors import combine
from restore_cli.linalg.krylov import Stop
from restore_cli.methods.chan_golub_mulet import ChanGolubMulet
from restore_cli.methods.nncgm.preconditioned import PreconditionedSolver
from restore_cli.methods.outcome import Figures
from restore_cli.settings import Nncgm

_C = 1e4  # the constant c of the paper's Table V, here in units of the fit's typical curvature
# The gradient divides Gx by n, which magnifies rounding errors. This class measures its residual from p and from the
# equation n p = Gx instead, with no such division. The penalty then causes only about this fraction of the gradient's
# rounding error. The figure is a heuristic.
_ROUNDING_SHARE = 0.1


class ActiveSet(ChanGolubMulet[Nncgm]):
    """The projected primal-dual Newton iteration. The base class has the dual variable and the line search."""

    starts_warm = True
    # Whether the residual includes the equation n p = Gx. The subclass in `projected_newton.py` sets this to False.
    residual_includes_dual: ClassVar[bool] = True

    @cached_property
    def _solver(self) -> PreconditionedSolver:
        """The linear solver. It is allocated on first use, since first-order steps do not need it."""
        return PreconditionedSolver(self.system, self.settings)

    @cached_property
    def _rhs(self) -> Array:
        return self.problem.zeros()

    def step(self) -> tuple[int, Figures] | None:
        """Take one step. Return its inner iterations and its figures for the log, or None if no step helps."""
        active_count, inner = self.solve_on_inactive_set(self.inner_stop(rhs_norm=self.gradient_norm))
        length = self.move(with_dual=True)
        if not length:
            return None
        return inner, {"active_pixels": active_count, "step_length": length}

    def solve_on_inactive_set(self, stop: Stop) -> tuple[int, int]:
        """Put the solution of (36) in `direction`. Return the numbers of active pixels and of inner iterations."""
        problem = self.problem
        diagonal = self.system.diagonal  # None if there is neither a constraint nor a ridge
        if diagonal is not None:
            self._set_diagonal(diagonal)
        if diagonal is not None and problem.nonneg:
            # An active pixel gets an infinite diagonal entry and a zero right-hand side, which takes it out of (36).
            # The other pixels get rhs = -gradient. `stiffness` is the fit's typical curvature.
            active_count = int(freeze(diagonal, self._rhs, self.x, self.gradient, _C * problem.stiffness))
        else:
            active_count = 0
            combine(self._rhs, self.gradient, 0, -1)  # rhs = -gradient
        self.linearise()
        self._solver.rebuild(new_weights=not problem.has_constant_curvature)  # these weights are D
        inner = self._solver.solve(self._rhs, self.direction, stop)
        return active_count, inner

    def iterate_figures(self) -> Figures:
        """Count the pixels that are at zero, for the log of first-order steps."""
        return {"active_pixels": int(np.count_nonzero(self.x <= self.problem.floor))}

    def rounding_gain(self) -> float:
        """Return (error in one pixel's optimality residual) / (rounding error of x)."""
        gradient_gain = super().rounding_gain()
        if not self.residual_includes_dual:
            return gradient_gain
        # The fit's curvature, `stiffness`, magnifies the errors as much as it does in the gradient.
        return self.problem.stiffness + _ROUNDING_SHARE * gradient_gain

    def _set_diagonal(self, diagonal: Array) -> None:
        """Fill in the system's diagonal term, which is the ridge unless the unknown is the image's root.

        If x is the root, let g be the gradient of the fit and the ridge with respect to the image u. Since
        d^2u/dx^2 = 2, the chain rule gives the term below. The maximum leaves out its negative part.

            ridge (du/dx)^2 + 2 max(g, 0),    where g = `fit_gradient` / (du/dx).
        """
        du_dx = self.system.chain  # None if x is the image itself
        if du_dx is None:
            diagonal.fill(self.problem.ridge)
            return
        np.maximum(self.fit_gradient, 0, out=diagonal)
        diagonal /= du_dx
        diagonal *= 2
        if self.problem.ridge:
            diagonal += self.problem.ridge * du_dx * du_dx
