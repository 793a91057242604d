"""Reach a point far along the central path by first-order steps: the warm start, and `--algorithm first-order`.

x is the image, b the data, K the blur, G the differences and w the weight. lad and lmn minimise
fit(Kx - b) + w sum |Gx|. Their interior-point method writes each entry of Gx, and for lad each entry of Kx - b, as the
difference of two nonnegative parts. Let u be any such part or a pixel of x, and let s be the dual slack of u. A point
is "centred" if every product u s is near one value mu. The method's steps are tiny from a start that is not centred,
even if that start is near the minimiser.

The centred points form the central path, (2.7) in Fu, Ng, Nikolova and Barlow (doi:10.1137/040615079). For lad, the
point for a given mu solves the barrier problem

    min over x, max over y and q   y'(Kx - b) + q'Gx + mu (sum log(1 - y^2) + sum log(w^2 - q^2) - sum log x),

where y is the dual of the fit and q is the dual of the penalty. lad has an absolute fit, which makes its programme
linear (`is_linear`). lmn has a squared fit, for which -|y|^2 / 2 replaces the whole term mu sum log(1 - y^2).

With mu = 0 this is the saddle-point problem that `PrimalDual` in `first_order/primal_dual.py` solves, by ADMM or by
Chambolle and Pock's iteration. The barriers change only the proximal maps, so `PrimalDual` also solves the barrier
problem. This file uses these terms:

    step size   the step size of x, unless another variable is named; a larger one shortens the steps of y and q
    programme   the `Program`, which holds the variables of the interior-point method
    run         the steps of one call to `PrimalDual.run`
    round       three runs, after which the duality gap is measured, or x is tested for having stopped moving
    margins     the pixels of x outside the data's frame
    contrast    the mean difference between neighbouring pixels, in units where the data's greatest magnitude is 1

The work has four stages:

    1. Come near the minimiser, with mu = 0. This stage is called the "approach".       `Centring.__init__`
    2. Choose mu, so that the products sum to a given fraction of the objective.        `Centring.__init__`
    3. Take rounds of steps on the barrier problem.                                     `Centring.take_round`
    4. For a warm start, make y and q nearly optimal for the final x, and derive        `Centring.settle`
       all the variables u and s from x, y and q.

The constants are heuristics, which affect the speed but not the optimum.
"""

import numpy as np

from restore_cli.kernels.vectors import combine
from restore_cli.methods.first_order import Admm, primal_dual_for
from restore_cli.methods.interior_point.program import Program
from restore_cli.methods.monitor import Monitor
from restore_cli.model.observation import contrast_of

# Single precision cannot resolve the differences of data whose contrast is below this.
_LEAST_SINGLE_CONTRAST = 1e-4

# Stage 1, the approach, is two runs of steps. In each, the step size falls by the factor _APPROACH_SLOWDOWN.
_FIRST_APPROACH_STEPS = 30
_SECOND_APPROACH_STEPS = 90
_APPROACH_SLOWDOWN = 3.6

_ROUND_STEPS = 150
_MOST_ROUNDS = 9  # of a warm start
# x has settled when its root-mean-square change in a round is at most this fraction of the contrast.
_SETTLED_MOVE = 0.03
# Under a squared fit, ADMM settles sooner, so its warm start has shorter rounds, and a larger move counts as settled.
_SQUARED_ADMM_ROUND_STEPS = 90
_SQUARED_ADMM_SETTLED_MOVE = 0.04
# The duals oscillate about their optimum, so they are sampled this many times in a round. Their mean proves a
# better lower bound on the objective than any one sample does.
_SAMPLES_PER_ROUND = 3

# The last run of a warm start, and the factor by which the step size falls in it. That nearly freezes x and lengthens
# the steps of y and q, which then converge for that x.
_FINAL_STEPS = 40
_FINAL_SLOWDOWN = 40

# The step size in the rounds, as a multiple of the step size in the approach. A factor above 1 shortens the duals'
# steps, so the duals oscillate less while x is still moving.
_CHAMBOLLE_POCK_STEP_FACTOR = 4.0
_SQUARED_ADMM_STEP_FACTOR = 2.0
# Under an absolute fit, ADMM's step size is _ABSOLUTE_ADMM_STEP * contrast. A warm start multiplies that by
# _ABSOLUTE_ADMM_WARM_FACTOR, without which the margins would not reach the central path.
_ABSOLUTE_ADMM_STEP = 72
_ABSOLUTE_ADMM_WARM_FACTOR = 2.8
# Under an absolute fit, the step size of Chambolle and Pock's iteration grows as w falls, and becomes too large for a
# weak penalty. It is capped at clip(_STEP_LIMIT_PER_WEIGHT * w, *_STEP_LIMIT_RANGE) * contrast.
_STEP_LIMIT_PER_WEIGHT = 600
_STEP_LIMIT_RANGE = (5, 50)

# ADMM's `fit_scale` multiplies the step size of y. In the rounds, it is _SQUARED_FIT_SCALE for a squared fit.
# The curvature of an absolute fit with a barrier is about 1 / |Kx - b|, so for that fit
#     fit_scale = _ABSOLUTE_FIT_SCALE * clip(contrast / mean |Kx - b|, 1, _LARGEST_CONTRAST_PER_RESIDUAL).
_SQUARED_FIT_SCALE = 0.04
_ABSOLUTE_FIT_SCALE = 4.0
_LARGEST_CONTRAST_PER_RESIDUAL = 50


class Centring:
    """First-order steps that move a `Program` to a point on its central path.

    Attributes:
        mu: The value of every product u s at the point that is aimed at.
        steps: The number of first-order steps so far.
        improves_on_data: Whether the approach reached a lower objective than that at x = the data.
    """

    def __init__(self, program: Program, relative_gap: float, monitor: Monitor) -> None:
        """Approach the minimiser, and aim at the point whose products sum to `relative_gap` times the objective."""
        problem = program.problem
        dtype = np.float32 if problem.contrast > _LEAST_SINGLE_CONTRAST else np.float64
        self._program = program
        self._watch = monitor.observer.first_order
        self._iteration = primal_dual_for(problem.astype(dtype))

        value_at_data = program.value
        approach_step_size = self._approach()
        self.steps = _FIRST_APPROACH_STEPS + _SECOND_APPROACH_STEPS
        value_after_approach = program.move_to(self._iteration.x)  # sets the programme's x, and returns its objective
        self.improves_on_data = value_after_approach < value_at_data

        # `best_value` is the least objective of any x so far, and `pair_count` is the number of products u s.
        self.mu = relative_gap * program.best_value / program.pair_count
        self._step_size = self._prepare_rounds(approach_step_size)

    def take_round(self, steps: int = _ROUND_STEPS) -> None:
        """Take one round of steps on the barrier problem, and give the programme its x and its mean duals."""
        program = self._program
        iteration = self._iteration
        mean_fit_dual = np.zeros_like(program.fit.t)  # `fit.t` is Kx - b, times the fit's pixel weights
        mean_penalty_dual = np.zeros_like(program.penalty.t)  # `penalty.t` is Gx
        # Assigning these now frees the last round's duals before the steps. The loop fills them in place.
        program.duals = mean_fit_dual, mean_penalty_dual
        for _ in range(_SAMPLES_PER_ROUND):
            self._run(steps // _SAMPLES_PER_ROUND, last_size=self._step_size)
            mean_fit_dual += iteration.fit_dual / _SAMPLES_PER_ROUND
            mean_penalty_dual += iteration.penalty_dual / _SAMPLES_PER_ROUND
        program.move_to(iteration.x)
        # The estimate of the duality gap needs the sum of the products u s. They are not computed, so take each as mu.
        program.product_sum = self.mu * program.pair_count

    def settle(self) -> bool:
        """Leave the programme centred and ready for Newton's steps. Return whether x settled within the rounds."""
        program = self._program
        iteration = self._iteration
        has_settled = self._take_rounds_until_settled()

        self._run(_FINAL_STEPS, last_size=self._step_size / _FINAL_SLOWDOWN)
        program.duals = iteration.fit_dual.astype(np.float64), iteration.penalty_dual.astype(np.float64)
        program.move_to(iteration.x)
        program.centre(self.mu)
        # The solve returns the x with the least objective so far. Restart that record here. Otherwise an earlier
        # first-order x could beat every Newton iterate, and be returned as the interior-point method's result.
        program.make_present_best()
        return has_settled

    def _approach(self) -> float:
        """Bring x near the minimiser, and return the step size with which the second run began."""
        iteration = self._iteration
        size = iteration.step_size()
        iteration.run(_FIRST_APPROACH_STEPS, size, size / _APPROACH_SLOWDOWN, self._watch)
        # Outliers inflate the contrast of the data. By now x has few, so its own contrast gives a better step size.
        size = iteration.step_size(contrast_of(iteration.x))
        iteration.run(_SECOND_APPROACH_STEPS, size, size / _APPROACH_SLOWDOWN, self._watch)
        return size

    def _prepare_rounds(self, approach_step_size: float) -> float:
        """Set ADMM's `fit_scale` for the barrier problem, and return the step size of the rounds."""
        program = self._program
        iteration = self._iteration
        contrast = contrast_of(iteration.x)

        if not isinstance(iteration, Admm):
            size = _CHAMBOLLE_POCK_STEP_FACTOR * approach_step_size
            if not program.is_linear:
                return size
            limit = float(np.clip(_STEP_LIMIT_PER_WEIGHT * program.weight, *_STEP_LIMIT_RANGE)) * contrast
            return min(size, limit)

        if not program.is_linear:
            iteration.fit_scale = _SQUARED_FIT_SCALE
            return _SQUARED_ADMM_STEP_FACTOR * approach_step_size

        mean_residual = float(np.abs(program.fit.t).mean())  # `fit.t` is the weighted Kx - b
        ratio = contrast / (mean_residual or 1e-30)
        iteration.fit_scale = _ABSOLUTE_FIT_SCALE * min(max(ratio, 1), _LARGEST_CONTRAST_PER_RESIDUAL)
        return _ABSOLUTE_ADMM_STEP * contrast

    def _take_rounds_until_settled(self) -> bool:
        """Take up to `_MOST_ROUNDS` rounds, and return whether the last one hardly moved x."""
        program = self._program
        round_steps = _ROUND_STEPS
        settled_move = _SETTLED_MOVE
        if isinstance(self._iteration, Admm):
            if program.is_linear:
                self._step_size *= _ABSOLUTE_ADMM_WARM_FACTOR
            else:
                round_steps = _SQUARED_ADMM_ROUND_STEPS
                settled_move = _SQUARED_ADMM_SETTLED_MOVE

        settled_squares = (settled_move * program.problem.contrast) ** 2 * program.x.size
        for _ in range(_MOST_ROUNDS):
            previous_x = program.x.copy()
            self.take_round(round_steps)
            squared_move = combine(previous_x, program.x, 1, -1)  # |previous_x - x|^2; overwrites previous_x
            if squared_move <= settled_squares:
                return True
        return False

    def _run(self, count: int, last_size: float) -> None:
        """Take `count` steps on the barrier problem. The step size goes from `_step_size` towards `last_size`."""
        self._iteration.run(count, self._step_size, last_size, self._watch, self.mu)
        self.steps += count
