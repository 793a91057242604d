"""An algorithm that drives an optimality residual to zero, as `outer_loop` sees it."""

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

_LOOSEST, _TIGHTEST = 0.3, 0.03


class Descent(ABC, Generic[SmoothSettings]):
    """An algorithm at its current iterate. It is built at its paper's start, with `value` and `residual` measured."""

    max_iter: ClassVar[int] = 300
    max_inner: ClassVar[int] = 200
    starts_warm: ClassVar[bool] = False

    x: Array
    value: float
    residual: float

    def __init__(self, problem: Problem, settings: SmoothSettings, monitor: Monitor) -> None:
        self.problem, self.penalty, self.stencil, self.monitor = problem, problem.penalty, problem.stencil, monitor
        self.settings: SmoothSettings = settings
        self.target = 0.0
        self._last_residual = math.inf

    @abstractmethod
    def step(self) -> tuple[int, Figures] | None:
        """Move, and return the inner iterations spent and any figures to log; None if no move helps."""

    @abstractmethod
    def measure(self) -> float:
        """Set `value` and `residual` for the present x, and return the first."""

    @abstractmethod
    def adopt(self, guess: Guess) -> None:
        """Continue from a warm start."""

    def counts(self) -> Figures:
        """Those of `step`'s figures that first-order steps have too."""
        return {}

    def penalty_dual(self) -> Array | None:
        """As in a `Guess`, if the algorithm keeps one."""
        return None

    def resolution(self) -> float:
        """The least residual that rounding allows. A value below 1 is rounded by a quarter of eps at most."""
        return float(np.finfo(self.x.dtype).eps) / 4 * self.rounding() * math.sqrt(self.x.size)

    def resolves(self, residual: float) -> bool:
        return residual > self.resolution()

    def rounding(self) -> float:
        """What rounding x adds to the residual at a pixel, in units of the machine's precision."""
        penalty = self.penalty
        roughest = penalty.differences.squared_norm(self.x.shape) / 2
        return self.problem.stiffness + roughest * penalty.weight * penalty.phi.greatest_curvature

    def inner_stop(self, rhs_norm: float | None = None) -> Stop:
        """Ask the linear solve to cut the residual by as much as the last step did, but not far below the target."""
        share = min(_LOOSEST, max(_TIGHTEST, self.residual / self._last_residual or _LOOSEST))
        self._last_residual = self.residual
        wanted = max(share * self.residual, self.target / 2)
        return self.fixed_stop(min(_LOOSEST, wanted / (rhs_norm or self.residual or 1)))

    def fixed_stop(self, tol: float) -> Stop:
        settings = self.settings
        return Stop(settings.inner_tol or tol, settings.max_inner or self.max_inner, self.monitor.observer.inner)

    def backtrack(
        self, value_at: Callable[[float], float], start: float, slope: float, shrink: float = 0.5
    ) -> float | None:
        """Armijo's search from a full step. The last length tried is the one returned."""
        length, unresolved = 1.0, 10 * float(np.finfo(self.x.dtype).eps) * abs(start)
        while length > 1e-10:
            if value_at(length) <= start + 1e-4 * length * min(slope, 0) + unresolved:
                return length
            length *= shrink
        value_at(0.0)
        return None
