"""Records a solve in the user's units and tells the observer, so that the methods only compute."""

import math
import time
from collections.abc import Callable

import numpy as np

from restore_cli.errors import SolveError
from restore_cli.kernels import Array
from restore_cli.methods.outcome import Figures, Observer, Solution, Status, Step
from restore_cli.model.problem import Problem


class Monitor:
    """`unit` turns the objective that a method works with into the one that the user asked for."""

    def __init__(
        self,
        problem: Problem,
        unit: float,
        observer: Observer,
        score: Callable[[Array], float] | None,
        began: float,
        background: Array | float | None = None,
    ) -> None:
        self.observer, self.unit = observer, unit
        self.steps: list[Step] = []
        self.count = 0
        self.figures: Figures = {}
        self.warnings: list[str] = []
        self._problem, self._score, self._began = problem, score, began
        self._background = background

    def record_start(self, x: Array, objective: float, residual: float, figures: Figures) -> None:
        """Of a warm start, which does not count as a step."""
        self.figures["warm_start_iterations"] = figures["first_order_iterations"]
        self._append(x, objective, residual, 0, figures)

    def record(self, x: Array, objective: float, residual: float, inner: int, figures: Figures) -> None:
        self.count += 1
        self._append(x, objective, residual, inner, figures)

    def _append(self, x: Array, objective: float, residual: float, inner: int, figures: Figures) -> None:
        _require_finite(objective, residual)
        now = time.perf_counter()
        step = Step(self.count, objective * self.unit, residual, inner, now - self._began, figures)
        if self._score:
            figures["psnr"] = self._score(self._image(x))
            self._began += time.perf_counter() - now  # scoring is not solving
        self.steps.append(step)
        self.observer.step(step)

    def finish(self, x: Array, objective: float, status: Status) -> Solution:
        _require_finite(objective)
        self.figures["precision"] = x.dtype.name
        image, seconds = self._image(x), time.perf_counter() - self._began
        whole = self._problem.intensity(x) * np.float64(self._problem.scale)
        return Solution(image, status, objective * self.unit, seconds, self.steps, self.figures, self.warnings, whole)

    def _image(self, x: Array) -> Array:
        problem = self._problem
        image: Array = np.multiply(problem.intensity(x[problem.blur.frame]), problem.scale, dtype=np.float64)
        if self._background is not None:
            image += self._background
        return image


def _require_finite(*figures: float) -> None:
    if not all(map(math.isfinite, figures)):
        raise SolveError(
            "The iteration produced values that are not finite. Check that --weight, --smoothing and the other "
            "numbers suit the image's units, or leave them automatic."
        )
