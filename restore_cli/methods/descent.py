"""The base class of the algorithms that `outer_loop` runs, which are those of nncgm, halfquad and tv-saddle.

Each algorithm drives an optimality residual, usually the norm of the gradient, to zero. This class holds what they
share: the limit that rounding sets on the residual, the tolerance of the inner linear solves, and the line search.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, Generic, TypeVar

import numpy as np

from restore_cli.kernels import Array
from restore_cli.linalg.krylov import Stop
from restore_cli.methods.first_order import Guess
from restore_cli.methods.monitor import Monitor
from restore_cli.methods.outcome import Figures
from restore_cli.model.problem import Problem
from restore_cli.settings import Halfquad, Nncgm, TvSaddle

SmoothSettings = TypeVar("SmoothSettings", bound=Halfquad | Nncgm | TvSaddle)

# The range of the factor by which an inner solve is asked to reduce the residual. Both limits are heuristics.
_LOOSEST_INNER_TOL = 0.3
_TIGHTEST_INNER_TOL = 0.03

# Armijo's rule accepts a step if the objective falls by this fraction of length * |slope|. The value is customary.
_SUFFICIENT_DECREASE = 1e-4
_SHORTEST_STEP = 1e-10  # the step length at which the line search gives up; a heuristic
# The line search treats a relative rise of the objective by this many machine epsilons as rounding error; a heuristic.
_ROUNDING_EPSILONS = 10


class Descent(ABC, Generic[SmoothSettings]):
    """An algorithm at its present iterate. A subclass sets the starting x, and calls `measure` on it.

    Attributes:
        x: The image being solved for, scaled so that the data's greatest magnitude is 1. It includes the margins, which
            are the pixels outside the data's frame.
        value: The objective at x.
        residual: The optimality residual at x.
        target: The residual that the outer loop aims at. The outer loop sets it.
    """

    # The algorithm's defaults for --max-iter, --max-inner and --warm-start.
    max_iter: ClassVar[int] = 300
    max_inner: ClassVar[int] = 200
    starts_warm: ClassVar[bool] = False

    x: Array
    value: float
    residual: float

    def __init__(self, problem: Problem, settings: SmoothSettings, monitor: Monitor) -> None:
        self.problem = problem
        self.penalty = problem.penalty
        self.stencil = problem.stencil  # G, the finite differences that the penalty applies to
        self.monitor = monitor
        self.settings: SmoothSettings = settings
        self.target = 0.0
        self._last_residual = math.inf

    @abstractmethod
    def step(self) -> tuple[int, Figures] | None:
        """Take one outer step. Return its inner iterations and its values for the log, or None if no step helps."""

    @abstractmethod
    def measure(self) -> float:
        """Set `value` and `residual` for the present x, and return `value`."""

    @abstractmethod
    def adopt(self, guess: Guess) -> None:
        """Continue from another point, such as a warm start, and set `value` and `residual` there."""

    def iterate_figures(self) -> Figures:
        """Return this algorithm's own values for the log, for an iterate that first-order steps have reached."""
        return {}

    def penalty_dual(self) -> Array | None:
        """Return the dual variable, an estimate of d(penalty) / d(Gx), or None if the algorithm keeps none."""
        return None

    def least_residual(self) -> float:
        """Return the least optimality residual that the precision of x allows."""
        # The values of x are below about 1, where rounding changes a number by at most a quarter of epsilon. The
        # residual is a Euclidean norm over all the pixels, hence the square root of their number.
        return float(np.finfo(self.x.dtype).eps) / 4 * self.rounding_gain() * math.sqrt(self.x.size)

    def can_reach(self, residual: float) -> bool:
        """Say whether the precision of x is enough to reach this residual."""
        return residual > self.least_residual()

    def rounding_gain(self) -> float:
        """Return (error in one pixel's residual) / (rounding error of x). By default, the objective's curvature."""
        penalty = self.penalty
        typical_eigenvalue = penalty.differences.squared_norm(self.x.shape) / 2  # of G'G
        # `stiffness` is the data term's typical curvature, and the penalty is weight * sum phi(Gx).
        return self.problem.stiffness + typical_eigenvalue * penalty.weight * penalty.phi.greatest_curvature

    def inner_stop(self, rhs_norm: float | None = None) -> Stop:
        """Return an adaptive stopping rule for this step's linear solve.

        The solve aims to reduce the optimality residual by the same factor as the last outer step did, within limits.
        There is no need to go below half of `target`. `rhs_norm` is the norm of the linear system's right-hand side, if
        that differs from `residual`.
        """
        last_reduction = self.residual / self._last_residual  # 0 before the first step
        reduction = min(_LOOSEST_INNER_TOL, max(_TIGHTEST_INNER_TOL, last_reduction or _LOOSEST_INNER_TOL))
        self._last_residual = self.residual
        wanted_residual = max(reduction * self.residual, self.target / 2)
        relative_tol = wanted_residual / (rhs_norm or self.residual or 1)
        return self.fixed_stop(min(_LOOSEST_INNER_TOL, relative_tol))

    def fixed_stop(self, tol: float) -> Stop:
        """Return the stopping rule for a linear solve to this relative residual. `--inner-tol` overrides `tol`."""
        settings = self.settings
        return Stop(settings.inner_tol or tol, settings.max_inner or self.max_inner, self.monitor.observer.inner)

    def backtrack(
        self, value_at: Callable[[float], float], start: float, slope: float, shrink: float = 0.5
    ) -> float | None:
        """Return the first of the lengths 1, shrink, shrink^2 ... that meets Armijo's rule, or None if none does.

        `value_at` moves the iterate to a step length and returns the objective. `start` and `slope` are the objective
        and its derivative at length 0. The iterate is left at the returned length, or at 0 if None is returned.
        """
        rounding_error = _ROUNDING_EPSILONS * float(np.finfo(self.x.dtype).eps) * abs(start)
        length = 1.0
        while length > _SHORTEST_STEP:
            highest_accepted = start + _SUFFICIENT_DECREASE * length * min(slope, 0) + rounding_error
            if value_at(length) <= highest_accepted:
                return length
            length *= shrink
        value_at(0.0)
        return None
