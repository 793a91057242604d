"""Chambolle and Pock's iteration: the metric is a multiple of the identity, so a step costs one K and one K'."""

import numpy as np

from restore_cli import kernels
from restore_cli.kernels import Array
from restore_cli.kernels.first_order import DualStep, PrimalStep, primal_step
from restore_cli.methods.first_order.iteration import OnStep
from restore_cli.methods.first_order.primal_dual import RELAXATION, PrimalDual, harmonic
from restore_cli.model.problem import Problem


class ChambollePock(PrimalDual):
    slowdown, steps = 3.6, (35, 18)

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem, problem.blur.grid[1:])
        self._x = problem.start()
        self._ahead, self._pull = problem.zeros(2)
        self._blurred = kernels.zeros(problem.blur.shape, problem.dtype)
        self._fit_share, self._penalty_share = _dual_shares(problem)

    @property
    def x(self) -> Array:
        return kernels.copy(self._x)

    @property
    def penalty_dual(self) -> Array:
        return self._dual

    def run(self, count: int, first: float, last: float, watch: OnStep | None = None, mu: float = 0.0) -> None:
        problem, blur, x, ahead = self.problem, self.problem.blur, self._x, self._ahead
        ahead[...] = x
        for iteration in range(count):
            relax = RELAXATION if iteration + 1 < count else 1.0  # the last step leaves everything feasible
            tau = harmonic(first, last, iteration / count)

            sigma = self._fit_share / tau
            problem.fit.dual_step(self.fit_dual, blur.apply(ahead, self._blurred), DualStep(sigma, sigma * mu, relax))
            sigma = self._penalty_share / tau
            self.move_penalty_dual(ahead, DualStep(sigma, sigma * mu, relax))

            barrier = tau * mu if problem.nonneg else 0.0
            step = PrimalStep(tau, 1 / (1 + tau * problem.ridge), problem.floor, barrier, relax)
            primal_step(x, ahead, blur.adjoint(self.fit_dual, self._pull), self._dual, self._stencil, step)
            if watch:
                watch(iteration + 1, count)


def _dual_shares(problem: Problem) -> tuple[float, float]:
    """Dual steps a and b (times the primal one) for which a K'K + b G'G has norm below 1.

    K'K is greatest at low frequencies and G'G at high ones, so each may take nearly the whole allowance.
    """
    blur, differences = problem.blur, problem.penalty.differences
    frequencies, power = blur.coarse_spectrum()
    roughness = differences.roughness(frequencies) * differences.strengths(blur.grid[0]).max() ** 2
    on_fit = 0.6 / (blur.folding() * float(power.max()))
    return on_fit, float(np.min((0.97 - on_fit * power) / np.maximum(roughness, 1e-9)))
