"""The trust-region subproblem in the Lanczos basis, (23) and (24): minimise gamma u[0] + u'Tu / 2 within a radius."""

import math
from dataclasses import dataclass

import numpy as np

from restore_cli.kernels import Array

_RADIUS_TOL, _MOST_STEPS = 1e-6, 60


@dataclass(frozen=True)
class Tridiagonal:
    """T is positive semidefinite, so the hard case cannot occur. `couplings` is gamma, then T's off-diagonal."""

    diagonal: list[float]
    couplings: list[float]

    def change(self, u: Array) -> float:
        """What the step u adds to the objective."""
        coupled = np.sum(self.couplings[1 : len(u)] * u[1:] * u[:-1])
        return float(self.couplings[0] * u[0] + np.sum(self.diagonal[: len(u)] * u * u) / 2 + coupled)

    def shifted_solve(self, shift: float) -> tuple[Array, float]:
        """u with (T + shift) u = -gamma e1, and u'(T + shift)^-1 u, by the factorisation L D L'."""
        pivots: list[float] = []
        multipliers, u = [0.0], [-self.couplings[0]]
        for diagonal, coupling, following in zip(self.diagonal, self.couplings, self.couplings[1:], strict=False):
            pivots.append(max(diagonal + shift - multipliers[-1] * coupling, 1e-14))
            multipliers.append(following / pivots[-1])
            u.append(-multipliers[-1] * u[-1])
        u[-1] = 0.0
        for k in reversed(range(len(pivots))):
            u[k] = u[k] / pivots[k] - multipliers[k + 1] * u[k + 1]
        w = squares = 0.0
        for entry, multiplier, pivot in zip(u, multipliers, pivots, strict=False):
            w = entry - multiplier * w
            squares += w * w / pivot
        return np.array(u[:-1]), squares

    def within(self, radius: float, shift: float = 0.0) -> tuple[Array, float]:
        """The minimiser and its multiplier, by Newton's method on the secular equation (Algorithm 3.3)."""
        for _ in range(_MOST_STEPS):
            u, squares = self.shifted_solve(shift)
            length = math.hypot(*u)
            if abs(length - radius) <= _RADIUS_TOL * radius or (shift == 0 and length < radius):
                break
            shift = max(0.0, shift + (length - radius) / radius * length * length / squares)
        return u, shift

    def landing(self, change: float, shift: float) -> tuple[Array, float]:
        """Raise the multiplier from `shift` until the step lowers the objective by just -`change`."""
        for _ in range(_MOST_STEPS):
            u, squares = self.shifted_solve(shift)
            excess = change - self.change(u)
            if excess <= 1e-12 * abs(change):
                break
            # The change's slope in the shift is shift * squares, so Newton's method is applied to the shift's square.
            shift = math.sqrt(shift * shift + 2 * excess / squares)
        return u, shift
