"""The outer loop of nncgm, halfquad and tv-saddle: start warm, then take the paper's steps; or first-order ones alone.

A step's `residual` is relative to that of the data.
"""

import itertools
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Generic

import numpy as np

from restore_cli.methods.descent import Descent, SmoothSettings
from restore_cli.methods.first_order import Guess
from restore_cli.methods.first_order.rounds import rounds
from restore_cli.methods.monitor import Monitor
from restore_cli.methods.outcome import CUT_AFTER_WARM_START, LEAST_STEPS, Solution, Status, first_order_figures
from restore_cli.model.problem import Problem

# The default tolerances. First-order steps go on until the picture has settled, so they need no tight one.
_COLD_TOL, _WARM_TOL, _FIRST_ORDER_TOL = 1e-4, 1e-3, 0.1
# Newton's steps are quick to make x exact and slow to move the margins, so the warm start takes longer strides.
_WARM_STRIDE, _MOST_WARM_ROUNDS = 2.3, 40
_STEPS_WITHOUT_PROGRESS, _SINGLE_STEPS_WITHOUT_PROGRESS = 30, 6
_ROOM_FOR_TOL = 10  # times the least residual of float32, from which a --tol is sure to be reached in it


def descend(algorithms: Mapping[str, Any], problem: Problem, settings: SmoothSettings, monitor: Monitor) -> Solution:
    """`algorithms` are by name. That of `first-order` only measures the residual, so that --tol has one meaning."""
    run = _Run(algorithms[settings.algorithm], problem, settings, monitor)
    if run.is_within_tol():
        return run.finish(Status.CONVERGED)
    if settings.algorithm == "first-order":
        return run.finish(run.follow(run.first_order_steps))
    if run.starts_warm:
        run.warm_start()
    return run.finish(run.follow(run.newton_steps))


class _Run(Generic[SmoothSettings]):
    """It works in float32, at twice the speed, for as long as that resolves the residual that it aims at."""

    def __init__(
        self, algorithm: type[Descent[SmoothSettings]], problem: Problem, settings: SmoothSettings, monitor: Monitor
    ) -> None:
        self._problem, self._settings, self._monitor = problem, settings, monitor
        self.starts_warm = algorithm.starts_warm if settings.warm_start is None else settings.warm_start
        is_first_order = settings.algorithm == "first-order"
        default_tol = _FIRST_ORDER_TOL if is_first_order else _WARM_TOL if self.starts_warm else _COLD_TOL
        self._tol, self._max_iter = settings.tol or default_tol, settings.max_iter or algorithm.max_iter
        self._least_steps = LEAST_STEPS if self.starts_warm else 1
        self._state = algorithm(problem.astype(np.float32), settings, monitor)
        if not self._state.resolves(_WARM_TOL * self._state.residual) and not settings.is_single(problem.is_volume):
            self._state = algorithm(problem, settings, monitor)
        self._first = self._state.residual
        self._state.target = self._tol * self._first
        first_residual = self._first * problem.unit / problem.penalty.smoothing_unit(problem.scale)
        monitor.figures |= {"tol": self._tol, "first_residual": first_residual}
        monitor.observer.begin(self._tol, self._max_iter)

    def is_within_tol(self) -> bool:
        """Or as near as rounding allows."""
        return self._state.residual <= max(self._tol * self._first, self._state.resolution())

    def warm_start(self) -> None:
        state, steps = self._state, 0
        is_enough = CUT_AFTER_WARM_START * state.target if self._settings.tol else 0.0
        for count, has_settled in itertools.islice(rounds(state, _WARM_STRIDE), _MOST_WARM_ROUNDS):
            steps += count
            if has_settled or state.residual <= is_enough:
                break
        figures = first_order_figures(steps) | state.counts()
        self._monitor.record_start(state.x, state.value, state.residual / self._first, figures)
        state.target = min(state.target, state.residual / CUT_AFTER_WARM_START)
        self._monitor.observer.begin(state.target / self._first, self._max_iter)

    def newton_steps(self) -> Iterator[bool]:
        """Says after each whether it is the last, and ends if no step helps."""
        if not self._resolves_target() or (self._settings.inner_tol or 1) <= 1e-5:
            self._turn_to_double()
        while outcome := self._state.step():
            self._monitor.record(self._state.x, self._state.value, self._state.residual / self._first, *outcome)
            yield self._has_met_target() and self._monitor.count >= self._least_steps

    def first_order_steps(self) -> Iterator[bool]:
        if not self._resolves_target():
            self._turn_to_double()
        state = self._state
        is_refined = self._settings.refine and not (self._problem.is_volume or self._problem.penalty.root)
        for count, has_settled in rounds(state, is_rough=is_refined):
            figures = first_order_figures(count) | state.counts()
            self._monitor.record(state.x, state.value, state.residual / self._first, 0, figures)
            yield self._has_met_target() and (has_settled or self._settings.tol is not None)

    def follow(self, steps: Callable[[], Iterator[bool]]) -> Status:
        recent: deque[tuple[float, float]] = deque(maxlen=_STEPS_WITHOUT_PROGRESS)
        for is_last in steps():
            value, residual = self._state.value, self._state.residual
            if is_last:
                return Status.CONVERGED
            if self._monitor.count == self._max_iter:
                return Status.CONVERGED if self._is_good_enough() else Status.ITERATION_LIMIT
            patience = _SINGLE_STEPS_WITHOUT_PROGRESS if self._may_turn_to_double() else _STEPS_WITHOUT_PROGRESS
            if len(recent) >= patience and value >= recent[-patience][0] and residual >= recent[-patience][1]:
                break
            recent.append((value, residual))
        if self.is_within_tol():
            return Status.CONVERGED
        # As where stars come out far brighter than the data, so that rounding is larger than foreseen.
        return self.follow(steps) if self._turn_to_double() else Status.STALLED

    def finish(self, status: Status) -> Solution:
        state, tol = self._state, self._settings.tol
        if status is Status.CONVERGED and tol and self._monitor.steps and state.residual > tol * self._first:
            status = Status.STALLED
            self._monitor.warnings.append(
                f"Rounding puts --tol {tol:g} out of reach, so the solve ends at the residual that the log gives. "
                "Loosen --tol, or raise --smoothing."
            )
        if state.x.min() < self._problem.floor:
            state.x = np.maximum(state.x, self._problem.floor)
            state.measure()
        return self._monitor.finish(state.x, state.value, status)

    def _has_met_target(self) -> bool:
        return self._state.residual <= max(self._state.target, self._state.resolution())

    def _is_good_enough(self) -> bool:
        """At the iteration limit. A first-order picture that has not settled is not, whatever its residual."""
        return self._settings.algorithm != "first-order" and self.is_within_tol()

    def _resolves_target(self) -> bool:
        return self._state.resolves(min(self._state.target, self._tol * self._first / _ROOM_FOR_TOL))

    def _may_turn_to_double(self) -> bool:
        return self._state.x.dtype == np.float32 and not self._settings.is_single(self._problem.is_volume)

    def _turn_to_double(self) -> bool:
        """Says whether it has."""
        single = self._state
        if not self._may_turn_to_double():
            return False
        self._state = type(single)(self._problem, self._settings, self._monitor)
        self._state.target = single.target
        if self._monitor.steps:
            dual = single.penalty_dual()
            self._state.adopt(Guess(single.x.astype(np.float64), None if dual is None else dual.astype(np.float64)))
        return True
