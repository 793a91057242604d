"""The over-relaxed primal-dual iteration, with the fit and the penalty both dualised.

    duals  <-  the conjugates' proximal maps at  duals + sigma (K, G) ahead
    change  =  -inverse(M) (K' fit_dual + G' penalty_dual),     ahead = x + 2 change,     x += relax change

It converges for any metric M that exceeds K' sigma K + G' sigma G. `chambolle_pock` and `admm` are two choices of M.
The potential sqrt(|t|^2 + d^2) is the length of (t, d), so its dual has one more component, the height. Huber's
potential stands in for the others that have a corner.
"""

import math
from abc import ABC, abstractmethod
from typing import ClassVar

from restore_cli import kernels
from restore_cli.kernels import Array
from restore_cli.kernels.first_order import Ball, DualStep, penalty_dual_step
from restore_cli.methods.first_order.iteration import Guess, OnStep
from restore_cli.model.problem import Problem

RELAXATION = 1.7

# Huber's threshold that follows a potential most closely, in units of that potential's own.
_HUBER_THRESHOLD = {"sqrt": 0.0, "log": 2.0, "logcosh": 1.2, "huber": 1.0}


class PrimalDual(ABC):
    """`fit_dual` tends to the fit's slope, and `penalty_dual` to the weight times the potential's."""

    slowdown: ClassVar[float]  # from the first step's size to the last's: long steps travel and short ones settle
    steps: ClassVar[tuple[int, int]]  # of an approach: at least, and for each decade of the corner's sharpness

    def __init__(self, problem: Problem, sides: tuple[int, ...]) -> None:
        """`sides` are those of the grid that it works on."""
        self.problem, self._stencil, penalty = problem, problem.stencil, problem.penalty
        self._dual, self._height = kernels.full((self._stencil.components, *sides), 0, problem.dtype), None
        if penalty.potential == "sqrt" and penalty.smoothing:
            self._height = kernels.full((len(self._dual) // problem.group, *sides), penalty.weight, problem.dtype)
        self.fit_dual = kernels.full(problem.blur.shape, 0, problem.dtype)

    @property
    @abstractmethod
    def x(self) -> Array:
        """A feasible copy."""

    @property
    @abstractmethod
    def penalty_dual(self) -> Array: ...

    @abstractmethod
    def run(self, count: int, first: float, last: float, watch: OnStep | None = None, mu: float = 0.0) -> None:
        """Take `count` steps whose size goes from `first` to `last`; with `mu`, towards the central path."""

    def approach(self, effort: float = 1.0, watch: OnStep | None = None) -> int:
        count = round(effort * (self.steps[0] + self.steps[1] * self.sharpness()))
        self.run(count, *self.step_range(), watch)
        return count

    def settle(self, count: int, watch: OnStep | None = None, stride: float = 1.0) -> None:
        size = self.step_range()[1]
        self.run(count, size, size, watch)

    def step_range(self) -> tuple[float, float]:
        """The first and the last size of an approach."""
        return self.step_size(), self.step_size() / self.slowdown

    def guess(self) -> Guess:
        return Guess(self.x, self.penalty_dual)

    def step_size(self, contrast: float | None = None) -> float:
        """A long primal step, which travels: the ratio of the scale of x's differences to that of their dual."""
        penalty, contrast = self.problem.penalty, contrast or self.problem.contrast
        if not self.problem.fit.is_smooth:
            return contrast / max(penalty.weight, 0.02)
        size, stiffness = (contrast if penalty.has_corner else 1) / penalty.weight, self.problem.stiffness
        return min(max(size, 0.5 / stiffness), 300 / stiffness)

    def sharpness(self) -> float:
        """In decades. The sharper the potential's corner, the more first-order steps a Newton step is worth."""
        penalty = self.problem.penalty
        ratio = self.problem.contrast / max(penalty.smoothing, 1e-30) if penalty.has_corner else 0
        return math.log10(min(max(ratio, 1), 1e4))

    def move_penalty_dual(self, ahead: Array, step: DualStep) -> None:
        penalty = self.problem.penalty
        if penalty.has_corner:
            radius, threshold = penalty.weight, _HUBER_THRESHOLD[penalty.potential] * penalty.smoothing
        else:
            radius, threshold = math.inf, 0.5
        shrink, lift = 1 / (1 + step.sigma * threshold / penalty.weight), step.sigma * penalty.smoothing
        ball = Ball(self._height, self.problem.group, shrink, lift, radius)
        penalty_dual_step(self._dual, ahead, ball, self._stencil, step)


def harmonic(first: float, last: float, share: float) -> float:
    """The step size this share of the way through a run."""
    return 1 / (1 / first + (1 / last - 1 / first) * share)
