"""First-order steps to a point far along the central path: the warm start, and `--algorithm first-order`.

A merely accurate start does not help, since Newton's steps from an ill-centred point are tiny. So an approach to the
minimiser is followed by rounds of the same first-order iteration on the barrier problem, whose solution is centred.
"""

import numpy as np

from restore_cli.kernels.vectors import combine
from restore_cli.methods.first_order import Admm, primal_dual
from restore_cli.methods.interior_point.program import Program
from restore_cli.methods.monitor import Monitor
from restore_cli.model.observation import contrast_of

_APPROACH_STEPS, _SLOWDOWN = 120, 3.6
_ROUND_STEPS, _SAMPLES = 150, 3  # the duals circle their optimum, so the mean of a few proves more than any one
_SETTLED, _MOST_ROUNDS = 0.03, 9  # a round's move, as a share of the contrast
_STRIDE = 2.8  # under an absolute fit, longer steps are needed to bring the margins near their centre
_TIGHTENING_STEPS, _TIGHTENING = 40, 40
# A warm start under a squared fit settles sooner with ADMM, so its rounds are shorter and may move further.
_QUICK_ROUND_STEPS = 90
_QUICK_SETTLED = 0.04
# The steps' size, times that of the approach: long primal steps make short, accurate dual ones.
_PLAIN_STEP, _ADMM_STEP = 4.0, 2.0
# Under an absolute fit it counts in contrasts. A weak penalty leaves x lagging, and calls for shorter plain steps.
_ABSOLUTE_ADMM_STEP, _STEP_PER_WEIGHT, _STEP_RANGE = 72, 600, (5, 50)
# ADMM's `fit_scale`. An absolute fit's curvature is about 1 / residual, so there it follows contrast / residual.
_SQUARED_FIT_SCALE, _ABSOLUTE_FIT_SCALE, _MOST_RATIO = 0.04, 4.0, 50


class Centring:
    """Aims at the point whose products sum to `share` of the objective. `helps` unless the data are a better start."""

    def __init__(self, program: Program, share: float, monitor: Monitor) -> None:
        problem, at_data = program.problem, program.value
        self._program, self._watch = program, monitor.observer.first_order
        iteration = self._iteration = primal_dual(problem.astype(np.float32 if problem.contrast > 1e-4 else np.float64))
        self.steps, size = _APPROACH_STEPS, iteration.step_size()
        iteration.run(self.steps // 4, size, size / _SLOWDOWN, self._watch)
        # Outliers inflate the data's contrast; by now x has its own.
        size = iteration.step_size(contrast_of(iteration.x))
        iteration.run(self.steps - self.steps // 4, size, size / _SLOWDOWN, self._watch)
        self.helps = program.move_to(iteration.x) < at_data
        self.mu, contrast = share * program.least / program.pairs, contrast_of(iteration.x)
        if not isinstance(iteration, Admm):
            longest = float(np.clip(_STEP_PER_WEIGHT * program.weight, *_STEP_RANGE)) * contrast
            self._step_size = min(_PLAIN_STEP * size, longest) if program.is_linear else _PLAIN_STEP * size
        elif program.is_linear:
            ratio = contrast / (float(np.abs(program.fit.t).mean()) or 1e-30)
            iteration.fit_scale = _ABSOLUTE_FIT_SCALE * min(max(ratio, 1), _MOST_RATIO)
            self._step_size = _ABSOLUTE_ADMM_STEP * contrast
        else:
            iteration.fit_scale, self._step_size = _SQUARED_FIT_SCALE, _ADMM_STEP * size

    def take_round(self, steps: int = _ROUND_STEPS) -> None:
        program, iteration = self._program, self._iteration
        program.duals = np.zeros_like(program.fit.t), np.zeros_like(program.penalty.t)
        for _ in range(_SAMPLES):
            self._run(steps // _SAMPLES, self._step_size)
            for mean, dual in zip(program.duals, (iteration.fit_dual, iteration.penalty_dual), strict=True):
                mean += dual / _SAMPLES
        program.move_to(iteration.x)
        program.products = self.mu * program.pairs

    def settle(self) -> bool:
        """Leave the programme centred, and say if x came to rest. Ever shorter steps make x agree with its duals."""
        program, iteration = self._program, self._iteration
        steps, settled = _ROUND_STEPS, _SETTLED
        if isinstance(iteration, Admm):
            if program.is_linear:
                self._step_size *= _STRIDE
            else:
                steps, settled = _QUICK_ROUND_STEPS, _QUICK_SETTLED
        for _ in range(_MOST_ROUNDS):
            before = program.x.copy()
            self.take_round(steps)
            if at_rest := combine(before, program.x, 1, -1) <= (settled * program.problem.contrast) ** 2 * before.size:
                break
        self._run(_TIGHTENING_STEPS, self._step_size / _TIGHTENING)
        program.duals = iteration.fit_dual.astype(np.float64), iteration.penalty_dual.astype(np.float64)
        program.move_to(iteration.x)
        program.centre(self.mu)
        program.forget_best()  # the result is to be Newton's
        return at_rest

    def _run(self, count: int, last_size: float) -> None:
        self._iteration.run(count, self._step_size, last_size, self._watch, self.mu)
        self.steps += count
