"""The linear programme (2.1) of lad or the quadratic programme (3.1) of lmn: its present point and its Newton system.

    minimise   fit(W (Kx - b)) + w sum |Gx|,   perhaps with x >= 0.

x is the image, b the data, K the blur, G the differences and w the weight. W is diagonal, and "whitens" the residual,
which means that it gives every fitted pixel the same noise. The fit is the sum of absolute values for lad, and half the
sum of squares for lmn. The fit, the penalty and the constraint are each a `Term`, which holds its own variables. At the
optimum,

    K'y + G'q - s = 0,

where y is W times the dual variable of the fit's `Term`, q is the penalty's dual, and s is the slack of x >= 0. Each
term reduces its part of Newton's equations to

    (step of its dual) = stiffness * (step of its argument) + offset.

That leaves one system in dx:

    (K' W S_fit W K + G' S_penalty G + S_constraint) dx = -(K'y + G'q - s) - (K' W o_fit + G' o_penalty + o_constraint),

with the diagonal stiffnesses S and the offsets o. This is the reduced system (2.14) or (3.11). In the symbols of
(2.14), S_fit is 1 / (D2^2 + D3^2), S_penalty is alpha^2 / (D4^2 + D5^2), and S_constraint is 1 / D1^2.

Source: Fu, Ng, Nikolova and Barlow, doi:10.1137/040615079.
"""

import math

import numpy as np

from restore_cli.kernels import Array
from restore_cli.kernels.stencil import Curvature, add_differences_adjoint, differences
from restore_cli.kernels.vectors import combine, dot
from restore_cli.linalg.system import NewtonSystem
from restore_cli.methods.interior_point.terms import (
    AbsoluteTerm,
    DirectionSummary,
    NonnegativeTerm,
    SquaredTerm,
    Term,
)
from restore_cli.model.fit import per_weight
from restore_cli.model.problem import Problem

# A residual or a difference below this is rounding error. The data are scaled to a greatest magnitude of 1, and
# this is about 50 times the precision of float64.
_ROUNDING = 1e-14


class Program:
    """The programme of one problem at its present point. It starts with x equal to the data.

    Before the first step it must be "centred", so that all the products of a variable and its slack equal one value mu.

    Attributes:
        is_linear: True for lad, and False for lmn.
        x, value: The present image, and its objective.
        best_x, best_value: The image with the least objective so far, and that objective. The present image may be
            worse, since the iterates stay away from the bounds on which the optimum lies.
        duals: The pair (y, q).
        pair_count: The number of nonnegative variables, each of which has a slack. It is the n of (2.8).
        product_sum: The sum of the products of those variables and their slacks, which is n mu.
        system, rhs, dx: The reduced Newton system, its right-hand side, and the array for its solution.
    """

    duals: tuple[Array, Array]
    product_sum: float

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.weight = problem.penalty.weight
        self.is_linear = not problem.fit.is_smooth  # lad's absolute values are not differentiable
        self._stencil = problem.stencil
        self._whitening = problem.fit.whitening  # the diagonal of W, or None for the identity
        self.x = problem.start()
        self.dx, self.rhs, self._back_projected_duals = problem.zeros(3)  # the last is K'y + G'q

        data_shape = problem.blur.shape
        differences_shape = (self._stencil.components, *problem.blur.grid[1:])
        self.fit: Term = AbsoluteTerm(data_shape, weight=1.0) if self.is_linear else SquaredTerm(data_shape)
        self.penalty = AbsoluteTerm(differences_shape, self.weight)
        self.constraint = NonnegativeTerm(self.x, self.dx) if problem.nonneg else None
        self.terms: list[Term] = [self.fit, self.penalty]
        if self.constraint:
            self.terms.append(self.constraint)
        self.pair_count = sum(term.pair_count for term in self.terms)

        diagonal = self.constraint.stiffness if self.constraint else None
        curvature = Curvature(self.penalty.stiffness)
        self.system = NewtonSystem(problem.blur, problem.fit.weights, self._stencil, curvature, diagonal)

        self.best_x = self.x.copy()
        self.best_value = math.inf
        self.evaluate()

    def evaluate(self) -> float:
        """Compute the terms' arguments W (Kx - b) and Gx, update `value` and the best point, and return `value`."""
        # Each term keeps its argument in its attribute `t`. `whiten` turns Kx into W (Kx - b) in place.
        residual = self.problem.fit.whiten(self.problem.blur.apply(self.x, self.fit.t))
        differences(self.penalty.t, self.x, self._stencil)
        fit_value = float(np.abs(residual).sum()) if self.is_linear else dot(residual, residual) / 2
        self.value = fit_value + self.weight * float(np.abs(self.penalty.t).sum())
        if self.value < self.best_value:
            self.make_present_best()
        return self.value

    def make_present_best(self) -> None:
        """Replace the best point so far by the present one."""
        self.best_x[...] = self.x
        self.best_value = self.value

    def is_exact_fit(self) -> bool:
        """Say whether the objective is zero but for rounding, as on a flat image. No relative gap exists then."""
        # At each pixel, rounding adds w _ROUNDING to the penalty, and _ROUNDING (lad) or _ROUNDING^2 (lmn) to the fit.
        fit_factor = 1 if self.is_linear else _ROUNDING
        return self.value <= self.x.size * _ROUNDING * (self.weight + fit_factor)

    def move_to(self, x: Array) -> float:
        """Copy in another image, and return its objective. The other variables do not move."""
        self.x[...] = x
        return self.evaluate()

    def measure(self) -> None:
        """Bring `value`, `duals` and `product_sum` up to date with x and the terms' variables."""
        self.evaluate()
        self.duals = self._whitened(self.fit.dual()), self.penalty.dual()
        self.product_sum = sum(term.product_sum for term in self.terms)
        self._back_project(self._back_projected_duals, *self.duals)

    def centre_at_data(self, caution: float = 1.0) -> None:
        """Start near the data with zero duals, in place of the start of section 2.3.

        The products sum to `caution` times the objective, so a larger `caution` keeps further from the bounds.
        """
        self.move_to(self.problem.start())
        self.duals = np.zeros_like(self.fit.t), np.zeros_like(self.penalty.t)
        self.centre(caution * self.value / self.pair_count)

    def centre(self, mu: float) -> None:
        """Set all the variables and slacks, near the present x and `duals`, so that every product equals mu."""
        fit_dual, penalty_dual = self.duals
        # `primal_scale` is about how far centring may move a term's argument. `contrast` is the mean difference between
        # neighbouring pixels.
        primal_scale = max(self.problem.contrast, math.sqrt(mu))
        if self.constraint:
            self._back_project(self._back_projected_duals, fit_dual, penalty_dual)
            # At the optimum s = K'y + G'q, and the constraint's dual is -s.
            self.constraint.centre(-self._back_projected_duals, mu, primal_scale / min(self.weight, 1))
            self.evaluate()  # centring the constraint has moved x
        # `per_weight` divides y by W, which gives the dual of the fit's `Term`.
        self.fit.centre(per_weight(fit_dual, self._whitening), mu, primal_scale)
        self.penalty.centre(penalty_dual, mu, primal_scale)
        self.measure()

    def linearise(self, target: float, *, corrected: bool = False) -> None:
        """Set `system` and `rhs` for a Newton step that aims every product at `target`.

        With `corrected`, the step is Mehrotra's corrector, and the last call of `recover` must have been the predictor.
        """
        for term in self.terms:
            term.linearise(target, corrected)
        if self.is_linear:
            self.system.weights = self._whitened(self._whitened(self.fit.stiffness))  # W S_fit W
            self._back_project(self.rhs, self._whitened(self.fit.offset), self.penalty.offset)
            combine(self.rhs, self._back_projected_duals, -1, -1)  # rhs = -rhs - (K'y + G'q)
        else:  # a squared fit has a constant stiffness and no offset
            self.rhs[...] = self._back_projected_duals
            add_differences_adjoint(self.rhs, self.penalty.offset, self._stencil, 1.0)
            np.negative(self.rhs, out=self.rhs)
        if self.constraint:
            self.rhs -= self.constraint.dual() + self.constraint.offset

    def recover(self, target: float, *, corrected: bool = False) -> DirectionSummary:
        """Derive the other variables' steps from `dx`, by (2.16) or (3.12). Pass the arguments given to `linearise`."""
        if self.is_linear:
            self.problem.blur.apply(self.dx, self.fit.dt, self._whitening)  # fit.dt = W K dx
        differences(self.penalty.dt, self.dx, self._stencil)  # penalty.dt = G dx
        summaries = [term.recover(target, corrected) for term in self.terms]
        return DirectionSummary(
            inverse_primal_limit=max(summary.inverse_primal_limit for summary in summaries),
            inverse_dual_limit=max(summary.inverse_dual_limit for summary in summaries),
            sum_du_s=sum(summary.sum_du_s for summary in summaries),
            sum_u_ds=sum(summary.sum_u_ds for summary in summaries),
            sum_du_ds=sum(summary.sum_du_ds for summary in summaries),
        )

    def advance(self, beta_primal: float, beta_dual: float) -> None:
        """Move along the recovered direction, with these lengths for the primal and the dual variables."""
        combine(self.x, self.dx, 1, beta_primal)  # x += beta_primal dx
        for term in self.terms:
            term.advance(beta_primal, beta_dual)
        self.measure()

    def _back_project(self, out: Array, y: Array, q: Array) -> None:
        """Write K'y + G'q into `out`."""
        add_differences_adjoint(self.problem.blur.adjoint(y, out), q, self._stencil, 1.0)

    def _whitened(self, values: Array) -> Array:
        """Return W times an array of the data's shape."""
        return values if self._whitening is None else values * self._whitening
