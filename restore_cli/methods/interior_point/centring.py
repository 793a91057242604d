"""The warm start: first-order steps to a point far along the central path.

A merely accurate start does not help, since Newton's steps from an ill-centred point are tiny. So an approach to the
minimiser is followed by rounds of the same first-order iteration on the barrier problem, whose solution is centred.
"""

from typing import NamedTuple

import numpy as np

from restore_cli.methods.interior_point.program import Program
from restore_cli.methods.monitor import Monitor
from restore_cli.methods.outcome import Figures, first_order_figures
from restore_cli.methods.warm_start import Admm, primal_dual
from restore_cli.model.observation import contrast_of

_SLOWDOWN = 3.6
_SAMPLES = 3  # of the duals in a round. They circle their optimum, so their mean proves more than any one of them.
_STEP_SIZE = 4.0  # times the first one of the approach: long primal steps make short, accurate dual ones
# Under an absolute fit steps count in contrasts. A weak penalty leaves x lagging, and calls for shorter plain ones.
_STEP_PER_WEIGHT, _STEP_RANGE, _ADMM_STEP = 600, (5, 50), 120


class _Pace(NamedTuple):
    approach_steps: int
    round_steps: int


_PLAIN_PACE, _ADMM_PACE = _Pace(300, 150), _Pace(180, 150)
_SQUARED_GRIP, _ABSOLUTE_GRIPS = 0.1, (2, 150)


class Centring:
    """Aims at the point whose products sum to `share` of the objective. `helps` unless the data are a better start."""

    def __init__(self, program: Program, share: float, monitor: Monitor) -> None:
        problem, at_data = program.problem, program.value
        self._program, self._watch = program, monitor.observer.warming
        iteration = self._iteration = primal_dual(problem.astype(np.float32 if problem.contrast > 1e-4 else np.float64))
        self._pace = _ADMM_PACE if isinstance(iteration, Admm) else _PLAIN_PACE
        steps, size = self._pace.approach_steps, iteration.step_size()
        iteration.run(steps // 4, size, size / _SLOWDOWN, self._watch)
        # Outliers inflate the data's contrast; by now x has its own.
        size = iteration.step_size(contrast_of(iteration.x))
        iteration.run(steps - steps // 4, size, size / _SLOWDOWN, self._watch)
        monitor.figures["warm_start_iterations"] = steps
        self.helps = program.move_to(iteration.x) < at_data
        self._step_size, self._mu = _STEP_SIZE * size, share * program.least / program.pairs
        if isinstance(iteration, Admm):
            iteration.grip = _absolute_grip(program) if program.is_linear else _SQUARED_GRIP
            if program.is_linear:
                self._step_size = _ADMM_STEP * contrast_of(iteration.x)
        elif program.is_linear:
            longest = float(np.clip(_STEP_PER_WEIGHT * program.weight, *_STEP_RANGE)) * contrast_of(iteration.x)
            self._step_size = min(self._step_size, longest)

    def step(self) -> Figures:
        program, iteration, size = self._program, self._iteration, self._step_size
        program.duals = np.zeros_like(program.fit.t), np.zeros_like(program.penalty.t)
        for _ in range(_SAMPLES):
            iteration.run(self._pace.round_steps // _SAMPLES, size, size, self._watch, self._mu)
            for mean, dual in zip(program.duals, (iteration.fit_dual, iteration.penalty_dual), strict=True):
                mean += dual / _SAMPLES
        program.move_to(iteration.x)
        program.products = self._mu * program.pairs
        return first_order_figures(self._pace.round_steps)

    def hand_over(self) -> None:
        self._program.centre(self._mu)


def _absolute_grip(program: Program) -> float:
    """The smaller the residual is beside the contrast, the more firmly the dual must answer it."""
    ratio = contrast_of(program.x) / (float(np.abs(program.fit.t).mean()) or 1e-30)
    return float(np.clip(1.4 * ratio**0.65, *_ABSOLUTE_GRIPS))
