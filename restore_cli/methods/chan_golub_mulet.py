"""The primal-dual Newton method for smoothed total variation, which nncgm and tv-saddle share.

With G the differences of the image x, w the weight and d the smoothing, the penalty is

    w sum n,   where n = sqrt(|Gx|^2 + d^2) at each pixel.

Its gradient w G'(Gx / n) is so nonlinear for a small d that Newton's method converges only from a very good start.
With a dual variable p for Gx / n, the optimality conditions are far closer to linear:

    (gradient of the fit to the data) + w G'p = 0,      n p - Gx = 0.

Linearising both and eliminating the step of p gives a Newton system in which the penalty's part is G' D G, with

    D = w (I - (p t' + t p') / (2 n)) / n   at each pixel,   where t = Gx.

This symmetrised D is positive definite while |p| < 1. It is the true Hessian for p = Gx / n, and gives the
lagged-diffusivity iteration for p = 0. p has the shape of Gx: (components, depth, rows, columns).

Source: Chan, Golub and Mulet, "A nonlinear primal-dual method for total variation-based image restoration",
SIAM Journal on Scientific Computing 20(6), 1999.
"""

import math
from functools import cached_property
from typing import ClassVar, TypeVar

import numpy as np

from restore_cli.kernels import Array
from restore_cli.kernels.active_set import project_step, projected_squares
from restore_cli.kernels.smooth_norm import norm_curvature, norm_dual_step, norm_sum
from restore_cli.kernels.stencil import Curvature, add_differences_adjoint
from restore_cli.kernels.vectors import dot
from restore_cli.methods.first_order import Guess
from restore_cli.methods.monitor import Monitor
from restore_cli.methods.smooth import Smooth
from restore_cli.model.problem import Problem
from restore_cli.settings import Nncgm, TvSaddle

_Settings = TypeVar("_Settings", bound=Nncgm | TvSaddle)

# A warm start's dual may have |p| = 1. It is multiplied by this, because Newton's steps need |p| < 1.
_JUST_BELOW_ONE = 0.99999


class ChanGolubMulet(Smooth[_Settings]):
    """The state of the primal-dual Newton method: x, and the dual p in `dual`.

    A subclass's step calls `linearise`, solves `system` for `direction`, and calls `move`.
    """

    # Whether `residual` is that of both primal-dual equations. Otherwise it is the norm of the gradient.
    residual_includes_dual: ClassVar[bool] = False

    def __init__(self, problem: Problem, settings: _Settings, monitor: Monitor) -> None:
        self.dual = problem.zeros_like_gx()  # zeros with the shape of Gx
        self._spare_image = problem.zeros()
        # If True, p stands for Gx / n but has not been computed yet. That saves memory, because the pages of `dual` are
        # not allocated until they are written.
        self._is_dual_pending = False
        super().__init__(problem, settings, monitor)

    @cached_property
    def direction(self) -> Array:
        """The array for the Newton step of x. It is allocated on first use, since first-order steps do not need it."""
        return self.problem.zeros()

    @cached_property
    def _curvature_vector(self) -> Array:
        """The array for Gx / (2 n), the vector that is paired with the dual in D."""
        return self.problem.zeros_like_gx()

    def new_curvature(self) -> Curvature:
        """Return the arrays that describe D. `linearise` fills them in."""
        scale = self.problem.zeros_like_gx(components=1)  # for w / n, one value at each pixel
        return Curvature(scale, self.dual, self._curvature_vector)

    def measure_residual(self) -> None:
        """Set `gradient_norm` and `residual`."""
        super().measure_residual()
        if not self.residual_includes_dual or self._is_dual_pending:
            return
        problem = self.problem
        stationarity = self._spare_image  # (gradient of the fit) + w G'p
        stationarity[...] = self.fit_gradient
        add_differences_adjoint(stationarity, self.dual, self.stencil, self.penalty.weight)
        # Under x >= 0, this sums the squares of min(stationarity, stiffness x), where `stiffness` is the fit's typical
        # curvature. A pixel at zero may then have a positive gradient.
        stationarity_squares = projected_squares(stationarity, self.x, problem.stiffness, problem.floor)
        # The sum of the squares of n p - Gx. `group` is the number of components of Gx that each n covers.
        _, mismatch_squares = norm_sum(self.x, self.dual, self.stencil, problem.group, self.penalty.smoothing)
        # `stiffness` converts n p - Gx from the units of x to those of a gradient.
        self.residual = math.sqrt(stationarity_squares + problem.stiffness**2 * mismatch_squares)

    def adopt_dual(self, guess: Guess) -> None:
        """Take p from the guess's dual, which is w p. If the guess has none, p will be set to Gx / n when needed."""
        self._is_dual_pending = guess.dual is None
        if guess.dual is not None:
            # A first-order solve takes no Newton steps, so it can keep |p| = 1.
            shrink = 1.0 if self.settings.algorithm == "first-order" else _JUST_BELOW_ONE
            np.multiply(guess.dual, shrink / self.penalty.weight, out=self.dual)

    def penalty_dual(self) -> Array | None:
        """Return w p, or None if p has not been set."""
        return None if self._is_dual_pending else self.penalty.weight * self.dual

    def linearise(self) -> None:
        """Set the penalty's part D of the Newton system from x and the dual."""
        if self._is_dual_pending:
            self.set_dual_from_x()
        penalty = self.penalty
        scale = self.system.curvature.stiffness
        # This sets scale = w / n and _curvature_vector = Gx / (2 n), in place.
        norm_curvature(scale, self._curvature_vector, self.x, self.stencil, penalty.smoothing, penalty.weight)

    def set_dual_from_x(self) -> None:
        """Set the dual to Gx / n, which makes the Newton system the true Hessian."""
        self._is_dual_pending = False
        zero_step = self._spare_image
        zero_step.fill(0)
        # A full Newton step of p, for a zero step of x, ends at Gx / n.
        self._step_dual(self.x, zero_step, length=1.0)

    def move(self, *, with_dual: bool, shrink: float = 0.5) -> float | None:
        """Search along `direction`, projected on any constraint, and return the step length, or None if none helps.

        An infinite entry in `system.diagonal` marks a pixel that x >= 0 should hold at zero, and that pixel's direction
        becomes -x. If `with_dual`, the dual takes its own Newton step with the same length. Each length that is tried
        is `shrink` times the one before.
        """
        problem = self.problem
        # Swap the two arrays, so that the trial points do not overwrite the old x.
        old_x = self.x
        self.x = self._spare_image
        self._spare_image = old_x

        def value_at(length: float) -> float:
            # x = max(old_x + length direction, floor)
            project_step(self.x, self.direction, old_x, self.system.diagonal, length, problem.floor)
            return self.evaluate()

        # Clipping at zero bends the path, so the slope along `direction` would overstate the decrease. A slope of 0
        # makes the line search accept any step that does not raise the objective.
        slope = 0.0 if problem.nonneg else dot(self.gradient, self.direction)
        length = self.backtrack(value_at, self.value, slope, shrink)
        if with_dual and length:
            self._step_dual(old_x, self.direction, length)
        self.measure_residual()
        return length

    def _step_dual(self, x: Array, dx: Array, length: float) -> None:
        """Move p by `length` times the Newton step that goes with the step dx from x, keeping |p| < 1."""
        components_per_norm = self.problem.group  # how many components of Gx each n covers
        norm_dual_step(self.dual, x, dx, self.stencil, components_per_norm, self.penalty.smoothing, length)
