"""First-order steps in rounds, with a judgement after each of whether the picture has settled.

A small residual would not show that, as what these steps leave is what the objective hardly feels. Instead the moves of
the last rounds are continued as a geometric series.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from restore_cli.kernels.vectors import combine, dot
from restore_cli.methods.descent import Descent
from restore_cli.methods.first_order import iteration_for
from restore_cli.model.problem import Problem

_ROUND, _VOLUME_ROUND = 15, 6  # steps between two looks at x, each of which costs about two steps
# For a start that is to be refined: the share of an approach, the steps of a round, and the factor on what is near.
_ROUGH = (0.3, 8, 10.0)
# How near the minimiser is near enough: as a share of the contrast between neighbours, and at most, of the magnitude.
_NEAR, _NEAR_AT_MOST, _NEAR_IN_VOLUMES = 0.07, 0.001, 0.25
_NEAR_PEAKS = 0.02  # under a root: as a share of the light's norm, which lies in the peaks, the last part to settle
_NEAR_PER_ERROR = 0.2  # under an inexact PSF the minimiser itself is further from the truth than this
_IN_HOLES = 0.1  # how much a move counts where a pixel is left out, and x is only a guess
_USUAL_PACE, _SLOWEST_PACE = 0.7, 0.93
# In a volume, light that the blur hides would drift along the depth for hundreds of rounds. The objective is about half
# the noise's sum of squares, so a round that gains this share of it changes the blurred x by a twentieth of the noise.
_UNSEEN_GAIN = 0.003
# A small gain may also be chance, so the residual per pixel must be under this share of the scale of the forces.
_SMALL_RESIDUAL = 0.1


def rounds(state: Descent[Any], stride: float = 1.0, *, is_rough: bool = False) -> Iterator[tuple[int, bool]]:
    """Without end: the steps of each, and whether x has settled. `state` adopts and measures each result."""
    problem, watch = state.problem, state.monitor.observer.first_order
    length = _VOLUME_ROUND if problem.is_volume and problem.penalty.root else _ROUND
    effort, length, slack = _ROUGH if is_rough else (1.0, length, stride)
    iteration, near = iteration_for(problem, watch), slack * _near(problem)
    counted = 1.0 if problem.fit.count == problem.fit.data.size else np.maximum(problem.fit.known, _IN_HOLES)
    steps, before, last_value = iteration.approach(effort, watch), None, math.inf
    moves: list[float] = []
    while True:
        guess = iteration.guess()
        now = problem.intensity(guess.x[problem.blur.frame]) * counted
        state.adopt(guess)
        if before is not None:
            unit = dot(now, now) if problem.penalty.root else now.size
            moves.append(math.sqrt(combine(before, now, 1, -1) / (unit or 1)))
        yield steps, _way_left(moves) <= near or (problem.is_volume and _is_unseen(state, last_value))
        before, last_value = now, state.value
        iteration.settle(steps := length, watch, stride)


def _is_unseen(state: Descent[Any], last_value: float) -> bool:
    problem = state.problem
    force = math.sqrt(problem.penalty.weight * problem.contrast * problem.stiffness * state.x.size)
    return state.residual <= _SMALL_RESIDUAL * force and abs(last_value - state.value) < _UNSEEN_GAIN * state.value


def _near(problem: Problem) -> float:
    if problem.penalty.root:
        return _NEAR_PEAKS
    if problem.is_volume:
        return _NEAR_IN_VOLUMES * problem.contrast
    # A potential of single differences is nearly straight along an edge, where x then creeps on for long.
    near = min(_NEAR * problem.contrast, _NEAR_AT_MOST) / (1 if problem.penalty.isotropic else 2)
    return max(near, _NEAR_PER_ERROR * problem.psf_error)


def _way_left(moves: list[float]) -> float:
    if not moves:
        return math.inf
    pace = min(moves[-1] / (moves[-2] or math.inf), _SLOWEST_PACE) if len(moves) > 1 else _USUAL_PACE
    return moves[-1] * max(pace / (1 - pace), 1)
