"""Record the steps and the result of a solve in the user's units, and pass them to the observer."""

import math
import time
from collections.abc import Callable

import numpy as np

from restore_cli.errors import SolveError
from restore_cli.kernels import Array
from restore_cli.methods.outcome import Figures, Observer, Solution, Status, Step
from restore_cli.model.problem import Problem


class Monitor:
    """The log of one solve. A method passes in values for the scaled data, which are divided by `problem.scale`.

    Attributes:
        observer: The receiver of progress reports.
        unit: The factor that converts the objective's value for the scaled data to the value that the user sees.
        steps: The steps so far, including any warm start.
        count: The number of steps so far, not including a warm start.
        figures, warnings: Named values for the JSON log, and messages for the user. A method adds to both directly,
            and `finish` puts them in the `Solution`.
    """

    def __init__(
        self,
        problem: Problem,
        unit: float,
        observer: Observer,
        score: Callable[[Array], float] | None,
        began: float,
        background: Array | float | None = None,
    ) -> None:
        """Start an empty log.

        `score`, if given, returns the PSNR of each step's image. `began` is the `time.perf_counter()` from which times
        are counted. `background` is added to every image that is scored or returned.
        """
        self.observer = observer
        self.unit = unit
        self.steps: list[Step] = []
        self.count = 0
        self.figures: Figures = {}
        self.warnings: list[str] = []
        self._problem = problem
        self._score = score
        self._began = began
        self._background = background

    def record_start(self, x: Array, objective: float, residual: float, figures: Figures) -> None:
        """Record a warm start as step 0. `figures` must include the result of `outcome.first_order_figures`."""
        self.figures["warm_start_iterations"] = figures["first_order_iterations"]
        self._append(x, objective, residual, inner=0, figures=figures)

    def record(self, x: Array, objective: float, residual: float, inner: int, figures: Figures) -> None:
        """Record an outer step whose linear solves took `inner` iterations. Raise `SolveError` if it has diverged."""
        self.count += 1
        self._append(x, objective, residual, inner, figures)

    def finish(self, x: Array, objective: float, status: Status) -> Solution:
        """Return the solution that ends at x."""
        _require_finite(objective)
        self.figures["precision"] = x.dtype.name
        image = self._image(x)
        seconds = time.perf_counter() - self._began
        return Solution(
            image=image,
            status=status,
            objective=objective * self.unit,
            seconds=seconds,
            steps=self.steps,
            figures=self.figures,
            warnings=self.warnings,
            x=self._problem.intensity(x) * np.float64(self._problem.scale),
        )

    def _append(self, x: Array, objective: float, residual: float, inner: int, figures: Figures) -> None:
        """Add a step to the log, and report it to the observer."""
        _require_finite(objective, residual)
        now = time.perf_counter()
        step = Step(self.count, objective * self.unit, residual, inner, now - self._began, figures)
        if self._score:
            figures["psnr"] = self._score(self._image(x))
            self._began += time.perf_counter() - now  # the time of scoring does not count
        self.steps.append(step)
        self.observer.step(step)

    def _image(self, x: Array) -> Array:
        """Return x as the user sees it: cropped to the data's extent, in the data's units, and with the background."""
        problem = self._problem
        # `intensity` returns x unchanged, unless the method solves for the image's square root.
        image: Array = np.multiply(problem.intensity(x[problem.blur.frame]), problem.scale, dtype=np.float64)
        if self._background is not None:
            image += self._background
        return image


def _require_finite(*values: float) -> None:
    """Raise `SolveError` if any of the values is infinite or NaN."""
    if not all(math.isfinite(value) for value in values):
        raise SolveError(
            "The iteration produced values that are not finite. Check that --weight, --smoothing and the other "
            "numbers suit the image's units, or leave them automatic."
        )
