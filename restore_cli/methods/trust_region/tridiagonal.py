"""The trust-region subproblem in the Lanczos basis:

    minimise  gamma_0 u_0 + 1/2 u'Tu    subject to  |u| <= Delta.                                      (23), (24)

u is the step, and u_0 is its first entry. T is symmetric and tridiagonal (11), with the diagonal delta_0 to delta_k and
the off-diagonal gamma_1 to gamma_k. gamma_0 is the norm of the gradient, and Delta is the radius. The solution
satisfies

    (T + lambda I) u = -gamma_0 e_1,

where e_1 is the first unit vector. The multiplier lambda, called `shift` here, is 0 if u lies inside the region, and
otherwise makes |u| = Delta. T is positive semidefinite, so the "hard case" of trust-region methods cannot occur.

Source: Wen and Wang, "A new trust region algorithm for image restoration", Algorithm 3.3. The comments cite its
numbered steps. Its steps 2 and 6 misprint the right-hand side -gamma_0 e_1 as -g. The constants are heuristics.
"""

import math
from dataclasses import dataclass

import numpy as np

from restore_cli.kernels import Array

_RADIUS_TOL = 1e-6  # the relative error that is accepted in |u| = Delta: the paper's kappa_easy
_CHANGE_TOL = 1e-12  # the relative error that `step_with_change` accepts in the change of the objective
_MOST_NEWTON_STEPS = 60
_LEAST_PIVOT = 1e-14  # keeps the factorisation of a singular T from dividing by zero


@dataclass(frozen=True)
class Tridiagonal:
    """The small problem. The lists may grow between calls, as the Lanczos process goes on."""

    diagonal: list[float]  # delta_0 to delta_k
    couplings: list[float]  # gamma_0 to gamma_(k+1)

    def objective_change(self, u: Array) -> float:
        """Return gamma_0 u_0 + 1/2 u'Tu, which is what the step u adds to the objective."""
        linear = self.couplings[0] * u[0]
        on_diagonal = np.sum(self.diagonal[: len(u)] * u * u) / 2
        off_diagonal = np.sum(self.couplings[1 : len(u)] * u[1:] * u[:-1])
        return float(linear + on_diagonal + off_diagonal)

    def shifted_solve(self, shift: float) -> tuple[Array, float]:
        """Solve (T + shift I) u = -gamma_0 e_1. Return u, and u'(T + shift I)^-1 u, which is the paper's |w|^2."""
        pivots, lower = self._factorise(shift)  # T + shift I = L D L'
        size = len(pivots)

        y = [-self.couplings[0]]  # L y = -gamma_0 e_1
        for k in range(1, size):
            y.append(-lower[k] * y[k - 1])

        u = [0.0] * (size + 1)  # D L'u = y, with a zero beyond the end
        for k in reversed(range(size)):
            u[k] = y[k] / pivots[k] - lower[k + 1] * u[k + 1]

        w_squared = 0.0  # v' D^-1 v, where L v = u
        v = 0.0
        for k in range(size):
            v = u[k] - lower[k] * v
            w_squared += v * v / pivots[k]
        return np.array(u[:size]), w_squared

    def minimiser_within(self, radius: float, shift: float = 0.0) -> tuple[Array, float]:
        """Return the minimiser u and its multiplier. Newton's method on 1 / |u| = 1 / radius starts at `shift`."""
        for _ in range(_MOST_NEWTON_STEPS):
            u, w_squared = self.shifted_solve(shift)
            length = math.hypot(*u)
            is_inside = shift == 0 and length < radius  # step 3a
            is_on_boundary = abs(length - radius) <= _RADIUS_TOL * radius  # step 4
            if is_inside or is_on_boundary:
                break
            shift = max(0.0, shift + (length - radius) / radius * length * length / w_squared)  # step 5
        return u, shift

    def step_with_change(self, change: float, shift: float) -> tuple[Array, float]:
        """Return the step u that changes the objective by exactly `change`, which is negative, and u's multiplier.

        The step for the multiplier `shift` must lower the objective too far. Raising the multiplier then shortens it.
        """
        for _ in range(_MOST_NEWTON_STEPS):
            u, w_squared = self.shifted_solve(shift)
            overshoot = change - self.objective_change(u)
            if overshoot <= _CHANGE_TOL * abs(change):
                break
            # d(change)/d(shift) = shift |w|^2, which vanishes at shift = 0. So Newton's method is applied to shift^2,
            # with d(change)/d(shift^2) = |w|^2 / 2.
            shift = math.sqrt(shift * shift + 2 * overshoot / w_squared)
        return u, shift

    def _factorise(self, shift: float) -> tuple[list[float], list[float]]:
        """Factorise T + shift I = L D L', and return the diagonal of D and the entries L[k, k - 1].

        L is bidiagonal, with ones on its diagonal. The second list starts with a 0, and has one entry beyond the end.
        """
        pivots = []
        lower = [0.0]
        for k, delta in enumerate(self.diagonal):
            pivot = max(delta + shift - lower[k] * self.couplings[k], _LEAST_PIVOT)
            pivots.append(pivot)
            lower.append(self.couplings[k + 1] / pivot)
        return pivots, lower
