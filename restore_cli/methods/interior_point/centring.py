"""The warm start: first-order steps to a point far along the central path.

A merely accurate start does not help, since Newton's steps from an ill-centred point are tiny. So a sketch of the
minimiser is followed by rounds of the same first-order iteration on the barrier problem, whose solution is centred.
"""

import numpy as np

from restore_cli.methods.interior_point.program import Program
from restore_cli.methods.monitor import Monitor
from restore_cli.methods.outcome import Figures
from restore_cli.methods.warm_start import Sketch

_SKETCH_STEPS, _ROUND_STEPS = 300, 150
_SAMPLES = 3  # of the duals in a round. They circle their optimum, so their mean proves more than any one of them.
_STEP_SIZE = 4.0  # times the first one of the sketch: long primal steps make short, accurate dual ones
# Under an absolute fit, a weak penalty leaves x lagging and calls for shorter steps. These count in contrasts.
_STEP_PER_WEIGHT, _STEP_RANGE = 600, (5, 50)


class Centring:
    """Aims at the point whose products sum to `share` of the objective. `helps` unless the data are a better start."""

    def __init__(self, program: Program, share: float, monitor: Monitor) -> None:
        problem, objective, at_data = program.problem, program.objective, program.value
        self._program, self._observer = program, monitor.observer
        sketch = self._sketch = Sketch(problem.astype(np.float32 if problem.contrast > 1e-4 else np.float64))
        opening = _SKETCH_STEPS // 4
        sketch.run(objective, opening, sketch.step_sizes(objective), self._observer.warming)
        # Outliers inflate the data's contrast; by now the sketch has its own.
        step_sizes = sketch.step_sizes(objective, sketch.contrast())
        sketch.run(objective, _SKETCH_STEPS - opening, step_sizes, self._observer.warming)
        monitor.figures["warm_start_iterations"] = _SKETCH_STEPS
        self.helps = program.move_to(sketch.x) < at_data
        self._step_size, self._mu = _STEP_SIZE * step_sizes[0], share * program.least / program.pairs
        if program.is_linear:
            longest = float(np.clip(_STEP_PER_WEIGHT * objective.weight, *_STEP_RANGE)) * sketch.contrast()
            self._step_size = min(self._step_size, longest)

    def step(self) -> Figures:
        program, sketch, size = self._program, self._sketch, self._step_size
        program.duals = np.zeros_like(program.fit.t), np.zeros_like(program.penalty.t)
        for _ in range(_SAMPLES):
            sketch.run(program.objective, _ROUND_STEPS // _SAMPLES, (size, size), self._observer.warming, self._mu)
            for mean, dual in zip(program.duals, (sketch.fit_dual, sketch.penalty_dual), strict=True):
                mean += dual / _SAMPLES
        program.move_to(sketch.x)
        program.products = self._mu * program.pairs
        return {"kind": "first-order", "first_order_iterations": _ROUND_STEPS}

    def hand_over(self) -> None:
        self._program.centre(self._mu)
