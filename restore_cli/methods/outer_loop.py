"""The outer loop of nncgm, halfquad and tv-saddle, with its stopping rule and its choice of precision.

A solve usually has a warm start by cheap first-order steps, and then takes the steps of the chosen algorithm, which are
called Newton steps here. Under `--algorithm first-order` it takes first-order steps alone. Those come in "rounds" of
many steps, and the image has "settled" once further rounds would hardly change it.

The "first residual" is the optimality residual when the unknown x is the input image. The log gives each step's
residual divided by the first residual. The solve stops when the residual has fallen to the "target":

    target = tol * first residual                                                       without a warm start
    target = min(tol * first residual, warm start's residual / WARM_START_REDUCTION)    after a warm start

The solve runs in float32, which is about twice as fast as float64. It changes to float64 if rounding errors would keep
the residual above the target. The constants are heuristics.
"""

import itertools
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Generic, NamedTuple

import numpy as np

from restore_cli.methods.descent import Descent, SmoothSettings
from restore_cli.methods.first_order import Guess
from restore_cli.methods.first_order.rounds import rounds
from restore_cli.methods.monitor import Monitor
from restore_cli.methods.outcome import (
    LEAST_STEPS,
    WARM_START_REDUCTION,
    Solution,
    Status,
    first_order_figures,
    rounding_warning,
)
from restore_cli.model.problem import Problem

# The default tolerances: without a warm start, with one, and for --algorithm first-order.
_COLD_TOL = 1e-4
_WARM_TOL = 1e-3
_FIRST_ORDER_TOL = 0.1  # loose, because these steps also continue until the image has settled

# A warm start's steps are up to this many times as long as those of --algorithm first-order. Long steps converge
# sooner in the pixels outside the data's frame, where Newton's steps are slow. Inside the frame the long steps are less
# accurate, but Newton's steps soon correct that.
_WARM_STRIDE = 2.3
_MOST_WARM_ROUNDS = 40

# A solve has stalled if neither its objective nor its residual has fallen in this many steps.
_STALL_STEPS = 30
_SINGLE_STALL_STEPS = 6  # used instead while the solve is in float32 and may still change to float64

# After any warm start, the solve changes to float64, if it may, when
#     tol * first residual <= _SINGLE_SAFETY_FACTOR * (the residual's rounding error in float32).
_SINGLE_SAFETY_FACTOR = 10
# An --inner-tol of this or less needs float64.
_DOUBLE_INNER_TOL = 1e-5


def descend(algorithms: Mapping[str, Any], problem: Problem, settings: SmoothSettings, monitor: Monitor) -> Solution:
    """Minimise a problem with the algorithm that the settings name.

    `algorithms` maps each name to a subclass of `Descent`. The class given for `first-order` is never asked to step. It
    only measures the residual, so that `--tol` means the same as for Newton steps.
    """
    run = _Run(algorithms[settings.algorithm], problem, settings, monitor)
    if run.is_within_tol():
        return run.finish(Status.CONVERGED)
    if settings.algorithm == "first-order":
        return run.finish(run.iterate(run.first_order_steps))
    if run.starts_warm:
        run.warm_start()
    return run.finish(run.iterate(run.newton_steps))


class _Progress(NamedTuple):
    """The objective and the residual after one step."""

    value: float
    residual: float


class _Run(Generic[SmoothSettings]):
    """One solve. `_state` is the algorithm at its present iterate, and is replaced on a change to float64."""

    def __init__(
        self, algorithm: type[Descent[SmoothSettings]], problem: Problem, settings: SmoothSettings, monitor: Monitor
    ) -> None:
        self._problem = problem
        self._settings: SmoothSettings = settings
        self._monitor = monitor
        self.starts_warm = algorithm.starts_warm if settings.warm_start is None else settings.warm_start
        self._tol = settings.tol or self._default_tol()
        self._max_iter = settings.max_iter or algorithm.max_iter
        self._least_steps = LEAST_STEPS if self.starts_warm else 1

        self._state: Descent[SmoothSettings] = algorithm(problem.astype(np.float32), settings, monitor)
        # Begin in float32 if it can reach a moderate tolerance, whatever `self._tol` is. `newton_steps` and
        # `first_order_steps` change to float64 later if `self._tol` calls for it.
        can_start_in_float32 = self._state.can_reach(_WARM_TOL * self._state.residual)
        # to save memory, in a volume with default tolerances
        must_stay_float32 = settings.must_stay_float32(problem.is_volume)
        if not can_start_in_float32 and not must_stay_float32:
            self._state = algorithm(problem, settings, monitor)  # `problem` is in float64
        self._first_residual = self._state.residual
        self._state.target = self._tol * self._first_residual

        # The data have been divided by `problem.scale`, and the objective by `problem.unit`. The residual is a
        # gradient, d(objective)/dx, so the log needs it multiplied by the objective's unit and divided by that of x.
        x_unit = problem.penalty.smoothing_unit(problem.scale)  # `scale`, or its square root if x is the image's root
        in_user_units = self._first_residual * problem.unit / x_unit
        monitor.figures |= {"tol": self._tol, "first_residual": in_user_units}
        monitor.observer.begin(self._tol, self._max_iter)

    def is_within_tol(self) -> bool:
        """Say whether the residual meets the tolerance, or is as small as rounding allows."""
        return self._state.residual <= max(self._tol * self._first_residual, self._state.least_residual())

    def warm_start(self) -> None:
        """Take first-order steps until the image has settled, or until it is near a tolerance that the user gave."""
        state = self._state
        # Newton's steps must divide the residual by WARM_START_REDUCTION anyway, so the warm start may end that many
        # times above the target.
        sufficient_residual = WARM_START_REDUCTION * state.target if self._settings.tol else 0.0
        total_steps = 0
        for steps, has_settled in itertools.islice(rounds(state, stride=_WARM_STRIDE), _MOST_WARM_ROUNDS):
            total_steps += steps
            if has_settled or state.residual <= sufficient_residual:
                break
        figures = first_order_figures(total_steps) | state.iterate_figures()
        self._monitor.record_start(state.x, state.value, self._relative_residual(), figures)
        # Lower the target if necessary, so that Newton's steps must still make that reduction.
        state.target = min(state.target, state.residual / WARM_START_REDUCTION)
        self._monitor.observer.begin(state.target / self._first_residual, self._max_iter)

    def newton_steps(self) -> Iterator[bool]:
        """Take the algorithm's own steps until none helps. After each, yield whether the solve has converged."""
        inner_tol = self._settings.inner_tol
        is_inner_tol_tight = inner_tol is not None and inner_tol <= _DOUBLE_INNER_TOL
        if not self._can_reach_target() or is_inner_tol_tight:
            self._change_to_double()
        state = self._state
        while True:
            outcome = state.step()
            if outcome is None:
                return
            inner_iterations, figures = outcome
            self._monitor.record(state.x, state.value, self._relative_residual(), inner_iterations, figures)
            yield self._has_met_target() and self._monitor.count >= self._least_steps

    def first_order_steps(self) -> Iterator[bool]:
        """Take rounds of first-order steps without end. After each, yield whether the solve has converged."""
        if not self._can_reach_target():
            self._change_to_double()
        state = self._state
        # --refine denoises the result, so a rough solve is enough. A volume, or a penalty on the image's square root,
        # still gets the full solve.
        is_rough = self._settings.refine and not (self._problem.is_volume or self._problem.penalty.root)
        for steps, has_settled in rounds(state, is_rough=is_rough):
            figures = first_order_figures(steps) | state.iterate_figures()
            self._monitor.record(state.x, state.value, self._relative_residual(), inner=0, figures=figures)
            # Meeting a --tol that the user gave is enough. The default is loose, so then the image must also settle.
            yield self._has_met_target() and (has_settled or self._settings.tol is not None)

    def iterate(self, steps: Callable[[], Iterator[bool]]) -> Status:
        """Run `newton_steps` or `first_order_steps` until the solve converges, stalls or reaches its limit."""
        history: deque[_Progress] = deque(maxlen=_STALL_STEPS)
        for has_converged in steps():
            if has_converged:
                return Status.CONVERGED
            if self._monitor.count == self._max_iter:
                return self._status_at_iteration_limit()
            if self._has_stalled(history):
                break
            history.append(_Progress(self._state.value, self._state.residual))

        # The steps no longer make progress.
        if self.is_within_tol():
            return Status.CONVERGED
        # The cause may be float32's rounding errors. `least_residual` assumes that x is no brighter than the data, so
        # it underestimates those errors in an image of stars.
        if self._change_to_double():
            return self.iterate(steps)
        return Status.STALLED

    def finish(self, status: Status) -> Solution:
        """Return the solution, with x >= 0 if that is required.

        A solve counts as converged once its residual is as small as rounding allows. If that residual is still above a
        --tol that the user gave, the status becomes `STALLED`, with a warning.
        """
        state = self._state
        given_tol = self._settings.tol
        misses_given_tol = given_tol is not None and state.residual > given_tol * self._first_residual
        input_was_optimal = not self._monitor.steps
        if status is Status.CONVERGED and misses_given_tol and not input_was_optimal:
            status = Status.STALLED
            self._monitor.warnings.append(rounding_warning(self._tol, smoothing_helps=self._smoothing_would_help()))
        if state.x.min() < self._problem.floor:  # the floor is 0 under x >= 0, and otherwise minus infinity
            state.x = np.maximum(state.x, self._problem.floor)
            state.measure()
        return self._monitor.finish(state.x, state.value, status)

    def _smoothing_would_help(self) -> bool:
        """Say whether more smoothing could bring the tolerance within the reach of the present precision."""
        state = self._state
        if not state.penalty.smoothing:
            return False
        # Rounding errors in x reach the residual multiplied by `rounding_gain`, which is the fit's curvature
        # (`stiffness`) plus a part from the penalty. More smoothing lowers only the penalty's part.
        fit_share = state.problem.stiffness / state.rounding_gain()
        return fit_share * state.least_residual() < self._tol * self._first_residual

    def _default_tol(self) -> float:
        if self._settings.algorithm == "first-order":
            return _FIRST_ORDER_TOL
        return _WARM_TOL if self.starts_warm else _COLD_TOL

    def _relative_residual(self) -> float:
        return self._state.residual / self._first_residual

    def _has_met_target(self) -> bool:
        """Say whether the residual meets the target, which after a warm start can be stricter than the tolerance."""
        return self._state.residual <= max(self._state.target, self._state.least_residual())

    def _has_stalled(self, history: deque[_Progress]) -> bool:
        """Say whether both the objective and the residual are no lower than they were several steps ago."""
        lag = _SINGLE_STALL_STEPS if self._may_change_to_double() else _STALL_STEPS
        if len(history) < lag:
            return False
        earlier = history[-lag]
        return self._state.value >= earlier.value and self._state.residual >= earlier.residual

    def _status_at_iteration_limit(self) -> Status:
        """Return the status of a solve that has reached --max-iter.

        Newton steps have converged if they meet the tolerance, even if they miss the stricter target that follows a
        warm start. First-order steps never count as converged here, since the image may not have settled.
        """
        if self._settings.algorithm != "first-order" and self.is_within_tol():
            return Status.CONVERGED
        return Status.ITERATION_LIMIT

    def _can_reach_target(self) -> bool:
        """Say whether the present precision can reach the target, and can reach the tolerance with room to spare."""
        safely_within_tol = self._tol * self._first_residual / _SINGLE_SAFETY_FACTOR
        return self._state.can_reach(min(self._state.target, safely_within_tol))

    def _may_change_to_double(self) -> bool:
        """Say whether the state is in float32, and is not required to stay so to save memory."""
        return self._state.x.dtype == np.float32 and not self._settings.must_stay_float32(self._problem.is_volume)

    def _change_to_double(self) -> bool:
        """Continue from the present iterate in float64 if that is allowed, and return whether the precision changed."""
        if not self._may_change_to_double():
            return False
        single = self._state
        self._state = type(single)(self._problem, self._settings, self._monitor)
        self._state.target = single.target
        if self._monitor.steps:  # otherwise x is still the input image, at which the new state already starts
            dual = single.penalty_dual()
            self._state.adopt(Guess(single.x.astype(np.float64), None if dual is None else dual.astype(np.float64)))
        return True
