"""How long the first-order steps go on before Newton's take over. Often they leave those nothing to do."""

import math
from typing import Any

import numpy as np

from restore_cli.kernels.vectors import combine
from restore_cli.methods.descent import Descent
from restore_cli.methods.outcome import first_order_figures
from restore_cli.methods.warm_start import first_order
from restore_cli.model.problem import Problem

# In first-order steps: a round between two looks at x, and what Newton's method costs. FSIP sees only one slice, which
# makes that far dearer on a volume.
_ROUND, _NEWTON_COST, _VOLUME_COST = 15, 60, 8
# It also grows with the area of a blur, from that of this sum of squares on, up to so many times.
_NARROW_ENERGY, _WIDE_COST = 0.025, 8
_MOST_COSTS, _MOST_COSTS_TO_SETTLE = 3, 10
_USUAL_FALL, _ROUNDS_OF_PACE = 0.8, 4
# How near the minimiser is near enough: as a share of the contrast between neighbours, and at most, of the magnitude.
_NEAR, _NEAR_AT_MOST, _NEAR_IF_DEAR = 0.07, 0.001, 0.25
_IN_HOLES = 0.1  # how much a move counts where a pixel is left out, and x is only a guess
_USUAL_PACE, _SLOWEST_PACE = 0.7, 0.93
# The objective is about half the noise's sum of squares, so a round that gains this share of it changes the blurred
# picture by a fifteenth of the noise.
_UNSEEN_GAIN = 0.0045


def settle(state: Descent[Any], first: float, max_iter: int) -> bool:
    """Without a tolerance: take rounds until the picture has settled, and say whether it has.

    A small residual would not show that, as what a first-order method leaves is what the objective hardly feels.
    Instead the moves of the last rounds are continued as a geometric series. In a volume, light that the blur
    hides would drift along the depth for hundreds of rounds, so it is enough that the data no longer see the moves.
    """
    problem, monitor, watch = state.problem, state.monitor, state.monitor.observer.warming
    iteration, near = first_order(problem, watch), _near(problem)
    steps = count = iteration.approach(1.0, watch)
    before, last_value, moves = None, math.inf, []
    counted = 1.0 if problem.fit.count == problem.fit.data.size else np.maximum(problem.fit.known, _IN_HOLES)
    while True:
        guess = iteration.guess()
        now = guess.x[problem.blur.frame] * counted
        state.adopt(guess)
        monitor.figures["warm_start_iterations"] = steps
        monitor.record(
            state.x, state.value, state.residual / first, 0, first_order_figures(count) | state.idle_figures()
        )
        if before is not None:
            moves.append(math.sqrt(combine(before, now, 1, -1) / now.size))
            is_unseen = state.residual <= state.target and abs(last_value - state.value) < _UNSEEN_GAIN * state.value
            if _way_left(moves) <= near or (problem.is_volume and is_unseen):
                monitor.figures["tol"] = max(state.target, state.residual) / first
                return True
        if len(monitor.steps) == max_iter or steps > _MOST_COSTS_TO_SETTLE * _newton_cost(state):
            return False
        iteration.settle(count := _ROUND, watch)
        before, last_value, steps = now, state.value, steps + count


def approach_target(state: Descent[Any], first: float, enough: float) -> bool:
    """Take rounds while they promise to reach the target sooner than Newton's steps. True if they reach `enough`."""
    monitor, worth, watch = state.monitor, _newton_cost(state), state.monitor.observer.warming
    iteration = first_order(state.problem, watch)
    if enough and not state.problem.is_volume:
        worth *= min(max(_NARROW_ENERGY / state.problem.blur.energy, 1), _WIDE_COST)
    steps, residuals = iteration.approach(1.0, watch), []
    while True:
        state.adopt(iteration.guess())
        residuals.append(state.residual)
        if (
            state.residual <= state.target
            or steps > _MOST_COSTS * worth
            or _steps_left(residuals, state.target) > worth
        ):
            break
        iteration.settle(_ROUND, watch)
        steps += _ROUND
    monitor.figures["warm_start_iterations"] = steps
    if state.residual >= enough:
        return False
    monitor.record(state.x, state.value, state.residual / first, 0, first_order_figures(steps) | state.idle_figures())
    return True


def _newton_cost(state: Descent[Any]) -> float:
    return _NEWTON_COST * state.warm_effort * (_VOLUME_COST if state.problem.is_volume else 1)


def _near(problem: Problem) -> float:
    if problem.is_volume or problem.penalty.root:
        return _NEAR_IF_DEAR * problem.contrast
    return min(_NEAR * problem.contrast, _NEAR_AT_MOST)


def _way_left(moves: list[float]) -> float:
    pace = min(moves[-1] / (moves[-2] or math.inf), _SLOWEST_PACE) if len(moves) > 1 else _USUAL_PACE
    return moves[-1] * max(pace / (1 - pace), 1)


def _steps_left(residuals: list[float], target: float) -> float:
    """At the pace of the last few rounds, or at a usual one until there are some."""
    recent = residuals[-_ROUNDS_OF_PACE - 1 :]
    fall = math.log(recent[0] / min(recent)) / (len(recent) - 1) if len(recent) > 2 else _USUAL_FALL
    return _ROUND * math.log(residuals[-1] / target) / fall if fall > 0 else math.inf
