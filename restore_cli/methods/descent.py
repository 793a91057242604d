"""The outer loop of every algorithm that drives an optimality residual to zero."""

import math
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from typing import ClassVar, Generic, TypeVar

import numpy as np

from restore_cli.kernels import Array
from restore_cli.linalg.krylov import Stop
from restore_cli.methods.monitor import Monitor
from restore_cli.methods.outcome import Figures, Solution, Status
from restore_cli.methods.warm_start import Sketch
from restore_cli.model.problem import Objective, Problem
from restore_cli.settings import Halfquad, Nncgm, TvSaddle

_Settings = TypeVar("_Settings", bound=Halfquad | Nncgm | TvSaddle)

# Without --tol, stop when the residual per pixel is this share of sqrt(weight * contrast). One share of the first
# residual would be loose for clean images and tight for noisy.
_SETTLED = 0.005
# A potential of single differences is nearly straight along an edge, so that only the blur holds the pixels there.
# Where that passes little, the same residual leaves x far further from the minimiser.
_LEAST_HOLD, _HOLD_PER_TRANSFER = 0.02, 15

_LOOSEST, _TIGHTEST = 0.3, 0.03
_STEPS_WITHOUT_PROGRESS = 30


class Descent(ABC, Generic[_Settings]):
    """An algorithm at its current iterate. It is built at its paper's start, with `value` and `residual` measured."""

    max_iter: ClassVar[int] = 300
    max_inner: ClassVar[int] = 200
    starts_warm: ClassVar[bool] = False
    sketch_length: ClassVar[float] = 1  # dearer Newton steps repay a longer sketch

    x: Array
    value: float
    residual: float

    def __init__(self, problem: Problem, objective: Objective, settings: _Settings, monitor: Monitor) -> None:
        self.problem, self.objective, self.monitor = problem, objective, monitor
        self.settings: _Settings = settings
        self.target = 0.0
        self._last_residual = math.inf

    @abstractmethod
    def step(self) -> tuple[int, Figures] | None:
        """Move, and return the inner iterations spent and any figures to log; None if no move helps."""

    @abstractmethod
    def measure(self) -> float:
        """Set `value` and `residual` for the present x, and return the first."""

    @abstractmethod
    def adopt(self, sketch: Sketch) -> None:
        """Continue from a first-order sketch."""

    def rounding(self) -> float:
        """What rounding x adds to the residual at a pixel, in units of the machine's precision."""
        stiffest = 2.0 if self.objective.potential == "quadratic" else 1 / self.objective.smoothing
        return 1 + 4.0**self.objective.order * self.objective.weight * stiffest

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


def descend(
    algorithm: type[Descent[_Settings]], problem: Problem, objective: Objective, settings: _Settings, monitor: Monitor
) -> Solution:
    """Run in float32 where that can reach the tolerance, at twice the speed, and in float64 otherwise."""
    for dtype in (np.float32, np.float64):
        state = algorithm(problem.astype(dtype), objective, settings, monitor)
        first, pixels = state.residual, math.sqrt(state.x.size)
        resolution = float(np.finfo(dtype).eps) * state.rounding() * pixels
        asked = first * (settings.tol or _settled_tolerance(problem, objective, first / pixels))
        if asked > 2 * resolution and (settings.inner_tol or 1) > 1e-5:
            break
    state.target = max(asked, resolution)
    max_iter, first = settings.max_iter or state.max_iter, max(first, state.target)
    monitor.figures |= {"tol": state.target / first, "first_residual": state.residual * problem.scale}
    monitor.observer.begin(state.target / first, max_iter)
    if state.residual <= state.target:
        return monitor.finish(state.x, state.value, Status.CONVERGED)
    if state.starts_warm if settings.warm_start is None else settings.warm_start:
        state.adopt(_sketch(state.problem, objective, state.sketch_length, monitor))
    status = _iterate(state, first, max_iter)
    if status is Status.STALLED and state.x.dtype == np.float32:  # as where stars come out far brighter than the data
        sketch, target = Sketch(problem), state.target
        sketch.x[...] = state.x
        state = algorithm(problem, objective, settings, monitor)
        state.target = target
        state.adopt(sketch)
        status = _iterate(state, first, max_iter - len(monitor.steps))
    if status is Status.CONVERGED and settings.tol and state.residual > asked:
        status = Status.STALLED
        monitor.warnings.append(
            f"Rounding puts --tol {settings.tol:g} out of reach, so the solve ends at a looser one, which the log "
            "gives. Loosen --tol, or raise --smoothing."
        )
    if state.x.min() < objective.floor:
        state.x = np.maximum(state.x, objective.floor)
        state.measure()
    return monitor.finish(state.x, state.value, status)


def _settled_tolerance(problem: Problem, objective: Objective, first_per_pixel: float) -> float:
    force = objective.weight * (problem.contrast if objective.potential == "quadratic" else 1)
    settled = _SETTLED * math.sqrt(force * problem.contrast)
    if not objective.isotropic and objective.potential != "quadratic":
        settled *= min(1.0, _LEAST_HOLD + _HOLD_PER_TRANSFER * problem.blur.median_transfer())
    return min(1e-2, max(1e-7, settled / (first_per_pixel or 1)))


def _sketch(problem: Problem, objective: Objective, length: float, monitor: Monitor) -> Sketch:
    # The sharper the potential's corner, the more first-order steps a Newton step is worth.
    sharpness = 0.0 if objective.potential == "quadratic" else problem.contrast / max(objective.smoothing, 1e-30)
    count = round(length * (35 + 18 * math.log10(min(max(sharpness, 1), 1e4))))
    monitor.figures["warm_start_iterations"] = count
    sketch = Sketch(problem)
    sketch.run(objective, count, sketch.step_sizes(objective), monitor.observer.warming)
    return sketch


def _iterate(state: Descent[_Settings], first: float, max_iter: int) -> Status:
    recent: deque[tuple[float, float]] = deque(maxlen=_STEPS_WITHOUT_PROGRESS)
    for _ in range(max_iter):
        outcome = state.step()
        if outcome:
            state.monitor.record(state.x, state.value, state.residual / first, *outcome)
        if state.residual <= state.target:
            return Status.CONVERGED
        stuck = len(recent) == recent.maxlen and state.value >= recent[0][0] and state.residual >= recent[0][1]
        if not outcome or stuck:
            return Status.STALLED
        recent.append((state.value, state.residual))
    return Status.ITERATION_LIMIT
