"""Chambolle and Pock's primal-dual iteration, which works for any blur K and costs one K and one K' for each step.

It minimises f(Kx) + g(Gx) + ridge/2 |x|^2, perhaps with x >= 0, for the fit f, the penalty g and the differences G. y
is the dual of the fit and q that of the penalty. This is the iteration of `primal_dual.py`, with the metric M = I / tau
for a step size tau. The ridge and the constraint then have a simple proximal map, and the primal update becomes

    change = max((x - tau (K'y + G'q)) / (1 + tau ridge), 0) - x,

without the maximum if there is no constraint. The dual step sizes are

    sigma_fit = fit_factor / tau,    sigma_penalty = penalty_factor / tau,

and the iteration converges if the norm of (fit_factor K'K + penalty_factor G'G) is below 1.

Source: Chambolle and Pock, "A first-order primal-dual algorithm for convex problems with applications to imaging",
doi:10.1007/s10851-010-0251-1. The constants are heuristics.
"""

import numpy as np

from restore_cli import kernels
from restore_cli.kernels import Array
from restore_cli.kernels.first_order import DualStep, PrimalStep, primal_step
from restore_cli.methods.first_order.iteration import OnStep
from restore_cli.methods.first_order.primal_dual import PrimalDual, interpolate_step_size, relaxation_at
from restore_cli.model.problem import Problem

_FIT_NORM = 0.6  # the norm of fit_factor K'K
_TOTAL_NORM = 0.97  # the norm of fit_factor K'K + penalty_factor G'G
_LEAST_ROUGHNESS = 1e-9  # replaces the eigenvalue 0 of G'G, to avoid a division by zero


class ChambollePock(PrimalDual):
    """Chambolle and Pock's iteration on one problem, starting from the data."""

    # The settings of `PrimalDual.approach`, the first run of steps, which brings x near the minimiser.
    slowdown = 3.6  # the first step size divided by the last
    base_steps = 35  # the least number of steps
    steps_per_decade = 18  # the further steps for each decade of `PrimalDual.sharpness`

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem, problem.blur.grid[1:])
        self._x = problem.start()
        self._ahead, self._back_projected = problem.zeros(2)  # `_ahead` is the extrapolated x
        self._blurred = kernels.zeros(problem.blur.shape, problem.dtype)
        self._fit_factor, self._penalty_factor = _dual_step_factors(problem)

    @property
    def x(self) -> Array:
        """A copy of x, which is feasible after every run."""
        return kernels.copy(self._x)

    @property
    def penalty_dual(self) -> Array:
        """The dual q. It is not a copy."""
        return self._dual

    def run(
        self, count: int, first_size: float, last_size: float, watch: OnStep | None = None, mu: float = 0.0
    ) -> None:
        """Take `count` steps, whose size changes from `first_size` towards `last_size`.

        mu > 0 replaces each bound by a logarithmic barrier of that weight, for `interior_point/centring.py`.
        """
        self._ahead[...] = self._x
        for iteration in range(count):
            tau = interpolate_step_size(first_size, last_size, iteration / count)
            self._step(tau, relaxation_at(iteration, count), mu)
            if watch:
                watch(iteration + 1, count)

    def _step(self, tau: float, relax: float, mu: float) -> None:
        """Update the two duals, and then x and its extrapolation."""
        problem = self.problem

        fit_sigma = self._fit_factor / tau
        blurred = problem.blur.apply(self._ahead, out=self._blurred)
        problem.fit.dual_step(self.fit_dual, blurred, DualStep(fit_sigma, barrier=fit_sigma * mu, relax=relax))

        penalty_sigma = self._penalty_factor / tau
        self.move_penalty_dual(self._ahead, DualStep(penalty_sigma, barrier=penalty_sigma * mu, relax=relax))

        shrink = 1 / (1 + tau * problem.ridge)
        barrier = tau * mu if problem.nonneg else 0.0
        step = PrimalStep(tau, shrink, problem.floor, barrier, relax)
        back_projected = problem.blur.adjoint(self.fit_dual, out=self._back_projected)  # K'y
        # This adds G'q to K'y, and updates `_x` and `_ahead` in place. `_dual` is q, and `_stencil` is G.
        primal_step(self._x, self._ahead, back_projected, self._dual, self._stencil, step)


def _dual_step_factors(problem: Problem) -> tuple[float, float]:
    """Return the two factors for which fit_factor K'K + penalty_factor G'G has a norm just below 1.

    K'K is greatest at low frequencies and G'G at high ones. Bounding their sum at each frequency therefore allows far
    larger factors than bounding the sum of their norms.
    """
    blur = problem.blur
    differences = problem.penalty.differences
    frequencies, power = blur.coarse_spectrum()  # `power` samples the eigenvalues of K'K
    # G multiplies each channel's differences by a "strength": 1 for luminance, and --chroma for chroma. `roughness` has
    # the eigenvalues of G'G for the channel of greatest strength.
    roughness = differences.roughness(frequencies) * differences.strengths(blur.grid[0]).max() ** 2
    # `norm_factor` bounds how much the boundary condition can raise the norm of K'K above the greatest `power`.
    fit_factor = _FIT_NORM / (blur.norm_factor() * float(power.max()))
    penalty_factor = float(np.min((_TOTAL_NORM - fit_factor * power) / np.maximum(roughness, _LEAST_ROUGHNESS)))
    return fit_factor, penalty_factor
