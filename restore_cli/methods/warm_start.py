"""A first-order sketch of the minimiser: the warm start of the Newton methods and the probe of the weight search.

The iteration is Chambolle and Pock's primal-dual one, over-relaxed, with both the fit and the penalty dualised. Each
step costs less than one preconditioned CG iteration. A few dozen find the edges and the black pixels, which Newton's
method is slow to do; it then supplies the accuracy, which this iteration is slow to do.

Every edge-preserving potential is sketched by Huber's.
"""

import math
from collections.abc import Callable

import numpy as np

from restore_cli import kernels
from restore_cli.kernels.first_order import fit_dual_step, penalty_dual_step, primal_step
from restore_cli.model.problem import Objective, Problem, contrast_of

_RELAXATION, _SLOWDOWN = 1.7, 3.6

# Huber's threshold that follows a potential most closely, in units of that potential's own.
_HUBER_THRESHOLD = {"sqrt": 1.3, "log": 2.0, "logcosh": 1.2, "huber": 1.0}


class Sketch:
    """`x`, and the duals of the fit (near its derivative) and of the penalty (near weight * potential')."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.x = problem, problem.start()
        self._ahead, self._pull, *_ = planes = problem.zeros(4)
        self.penalty_dual = planes[2:]
        self.fit_dual, self._blurred = kernels.zeros((2, *problem.blur.shape), problem.data.dtype)
        self._shares: dict[int, tuple[float, float]] = {}

    def continue_from(self, other: "Sketch") -> None:
        self.x[...], self.fit_dual[...], self.penalty_dual[...] = other.x, other.fit_dual, other.penalty_dual

    def contrast(self) -> float:
        return contrast_of(self.x)

    def step_sizes(self, objective: Objective, contrast: float | None = None) -> tuple[float, float]:
        """The first and last primal step of a run. Long steps travel and short ones settle."""
        contrast = contrast or self.problem.contrast
        if objective.fit == "absolute":
            first = contrast / max(objective.weight, 0.02)
        else:
            first = min(max((1 if objective.potential == "quadratic" else contrast) / objective.weight, 0.5), 300.0)
        return first, first / _SLOWDOWN

    def run(
        self,
        objective: Objective,
        count: int,
        step_sizes: tuple[float, float],
        watch: Callable[[int, int], None] | None = None,
        mu: float = 0.0,
    ) -> None:
        """Take `count` steps from where the last run ended; with `mu`, towards that point of the central path."""
        problem, blur, order = self.problem, self.problem.blur, objective.order
        self._ahead[...] = self.x
        bound, softness = _penalty_conjugate(objective)
        shares, (first, last) = self._shares.get(order) or _dual_shares(problem, order), step_sizes
        self._shares[order] = shares
        for iteration in range(count):
            relax = _RELAXATION if iteration + 1 < count else 1.0  # the last step leaves everything feasible
            tau = 1 / (1 / first + (1 / last - 1 / first) * iteration / count)
            on_fit, on_penalty = shares[0] / tau, shares[1] / tau
            fit = (1.0, 1.0, on_fit * mu) if objective.fit == "absolute" else (1 / (1 + on_fit), math.inf, 0.0)
            penalty = 1 / (1 + on_penalty * softness), bound, on_penalty * mu
            primal = 1 / (1 + tau * objective.ridge), objective.floor, tau * mu * objective.nonneg

            blur.apply(self._ahead, self._blurred)
            fit_dual_step(self.fit_dual, self._blurred, problem.data, problem.fitted, on_fit, *fit, relax)
            penalty_dual_step(self.penalty_dual, self._ahead, on_penalty, *penalty, relax, objective.isotropic, order)
            blur.adjoint(self.fit_dual, self._pull)
            primal_step(self.x, self._ahead, self._pull, self.penalty_dual, tau, *primal, relax, order)
            if watch:
                watch(iteration + 1, count)


def _penalty_conjugate(objective: Objective) -> tuple[float, float]:
    """The bound on the penalty's dual, and the curvature of its conjugate within that bound."""
    if objective.potential == "quadratic":
        return math.inf, 1 / (2 * objective.weight)
    return objective.weight, _HUBER_THRESHOLD[objective.potential] * objective.smoothing / objective.weight


def _dual_shares(problem: Problem, order: int) -> tuple[float, float]:
    """Dual steps a and b (times the primal one) for which a K'K + b G'G has norm below 1.

    K'K is greatest at low frequencies and G'G at high ones, so each may take nearly the whole allowance.
    """
    psf = problem.blur.psf
    shape = tuple(max(32, 2 * side) for side in psf.shape)
    power = np.abs(np.fft.rfft2(psf, shape)) ** 2
    bends = [2 - 2 * np.cos(2 * np.pi * at) for at in (np.fft.fftfreq(shape[0]), np.fft.rfftfreq(shape[1]))]
    # Mirroring counts a pixel near the edge more than once under a lopsided PSF.
    folding = 1.0
    if "reflect" in problem.blur.sides and not np.allclose(psf, psf[::-1]) & np.allclose(psf, psf[:, ::-1]):
        folding = max(1.0, float(problem.blur.adjoint(np.ones_like(problem.data)).max()))
    on_fit, roughness = 0.6 / (folding * float(power.max())), np.add.outer(bends[0] ** order, bends[1] ** order)
    return on_fit, float(np.min((0.97 - on_fit * power) / np.maximum(roughness, 1e-9)))
