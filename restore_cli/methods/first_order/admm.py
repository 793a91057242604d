"""The alternating direction method of multipliers, with the boundary as a mask (Almeida and Figueiredo).

Its metric is K' sigma K + G' sigma G + sigma on a grid that wraps round, which one Fourier transform inverts. So a step
undoes a wide blur at once, at the cost of one K and one K' by transforms. x lives on that larger grid; what lies
outside the problem's own is neither seen nor penalised. The constraint has a dual of its own. Where K is not
circulant, a circulant matrix that exceeds K'K takes its place in the metric, as in the linearised method.
"""

import numpy as np

from restore_cli import kernels
from restore_cli.kernels import Array
from restore_cli.kernels.first_order import DualStep, extrapolate, floor_dual_step
from restore_cli.kernels.fourier import blocked
from restore_cli.kernels.stencil import add_differences_adjoint
from restore_cli.kernels.vectors import combine
from restore_cli.linalg.metric import CirculantMetric
from restore_cli.methods.first_order.chambolle_pock import ChambollePock
from restore_cli.methods.first_order.iteration import OnStep
from restore_cli.methods.first_order.primal_dual import RELAXATION, PrimalDual, harmonic
from restore_cli.model.differences import mixed
from restore_cli.model.problem import Problem

# The penalty's sigma times the step size; and from it the others. That of a smooth fit is a weighted geometric mean
# with the fit's curvature. That of the constraint grows with the share of the pixels that it holds.
_ON_PENALTY = 0.14
_ON_SMOOTH_FIT, _SHARE_OF_PENALTY, _ON_ABSOLUTE_FIT = 0.33, 0.2, 10.0
_ON_NO_FLOOR, _ON_FLOOR, _ON_HELD_FLOOR = 1e-3, 0.2, 10.0
# What an approach leaves lies in the margins, which no datum holds. They move with longer steps and a looser fit.
_MARGIN_STEP, _MARGIN_FIT_SCALE = 1.3, 0.35
_SHARP_DECADES, _LONGER, _SHORTER = 2.5, 2.0, 4.6
_STEPS_PER_METRIC = 8


def primal_dual(problem: Problem) -> PrimalDual:
    return Admm(problem) if problem.blur.is_under_circulant else ChambollePock(problem)


class Admm(PrimalDual):
    slowdown, steps = 2.0, (25, 6)
    fit_scale = 1.0  # on the fit's sigma

    def __init__(self, problem: Problem) -> None:
        self._metric = metric = CirculantMetric(problem.blur, problem.dtype)
        super().__init__(problem, metric.shape[1:])
        self._x, self._own = kernels.continued(problem.start(), metric.beyond), metric.own
        self._ahead, self._floor_dual = kernels.full((2, *self._x.shape), 0, problem.dtype)
        self._blurred, self._blurred_ahead = kernels.zeros((2, *problem.blur.shape), problem.dtype)
        roughness = problem.penalty.differences.roughness(metric.circulant.frequencies())
        self._roughness = blocked(roughness.astype(problem.dtype))

    @property
    def x(self) -> Array:
        return np.maximum(self._x[self._own], self.problem.floor, out=self.problem.zeros())

    @property
    def penalty_dual(self) -> Array:
        return self._dual[self._own]

    def step_range(self) -> tuple[float, float]:
        """A sharp corner is resolved only by short steps, so they start longer and end far shorter."""
        first, last = super().step_range()
        share = min(self.sharpness() / _SHARP_DECADES, 1) if self.problem.penalty.smoothing else 0
        return first * _LONGER**share, last / _SHORTER**share

    def settle(self, count: int, watch: OnStep | None = None, stride: float = 1.0) -> None:
        if self.problem.blur.grid == self.problem.blur.shape:
            super().settle(count, watch)
            return
        self.fit_scale, size = _MARGIN_FIT_SCALE / stride, stride * _MARGIN_STEP * self.step_size()
        self.run(count, size, size, watch)

    def run(self, count: int, first: float, last: float, watch: OnStep | None = None, mu: float = 0.0) -> None:
        problem, x, ahead, basis = self.problem, self._x, self._ahead, self._metric.basis
        problem.blur.apply(x[self._own], self._blurred)
        ahead[...], self._blurred_ahead[...] = x, self._blurred
        for iteration in range(count):
            relax = RELAXATION if iteration + 1 < count else 1.0  # the last step leaves the duals feasible
            if iteration == 0 or iteration % _STEPS_PER_METRIC == 0:
                on_fit, on_penalty, on_floor = self._sigmas(harmonic(first, last, iteration / count))
                gains = self._inverse_metric(on_fit, on_penalty, on_floor)

            problem.fit.dual_step(self.fit_dual, self._blurred_ahead, DualStep(on_fit, on_fit * mu, relax))
            self.move_penalty_dual(ahead, DualStep(on_penalty, on_penalty * mu, relax))

            pull = ahead  # which is spent
            if problem.nonneg:
                floor_dual_step(self._floor_dual, pull, DualStep(on_floor, on_floor * mu, relax))
            else:
                pull.fill(0)
            if problem.ridge:
                combine(pull, x, 1, problem.ridge)
            add_differences_adjoint(pull, self._dual, self._stencil, 1.0)
            self._metric.solve(self._blurred_ahead, self.fit_dual, mixed(basis, pull, in_place=True), gains)
            mixed(basis.T, pull, in_place=True)  # it is now the change of x
            extrapolate(x, ahead, relax)
            extrapolate(self._blurred, self._blurred_ahead, relax)
            if watch:
                watch(iteration + 1, count)

    def _sigmas(self, size: float) -> tuple[float, float, float]:
        problem, on_penalty = self.problem, _ON_PENALTY / size
        if problem.fit.is_smooth:
            on_fit = _ON_SMOOTH_FIT * problem.stiffness * (on_penalty / problem.stiffness) ** _SHARE_OF_PENALTY
        else:
            on_fit = _ON_ABSOLUTE_FIT * on_penalty
        held = float(np.mean(self._floor_dual[:, :, ::4] < -1e-3 * problem.penalty.weight))
        on_floor = on_penalty * (_ON_FLOOR + _ON_HELD_FLOOR * held if problem.nonneg else _ON_NO_FLOOR)
        return self.fit_scale * on_fit, on_penalty, on_floor

    def _inverse_metric(self, on_fit: float, on_penalty: float, on_floor: float) -> list[Array]:
        """With its sign turned, for each channel of the opponent basis."""
        strengths = self.problem.penalty.differences.strengths(len(self._x)).tolist()
        metrics = [on_fit * self._metric.power for _ in strengths]
        for metric, strength in zip(metrics, strengths, strict=True):
            combine(metric, self._roughness, 1, on_penalty * strength**2)
            metric += on_floor + self.problem.ridge
        return [np.divide(-1, metric, out=metric) for metric in metrics]
