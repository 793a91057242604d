"""The live state of a restoration. Solvers write it from their threads, and a display reads it when it likes."""

import math
import threading
import time
from collections.abc import Callable
from typing import Literal

from restore_cli.methods.outcome import Observer, Step

Stage = Literal["reading", "estimating", "choosing", "inspecting", "fitting stars", "tuning", "solving", "writing"]


class Watch(Observer):
    """The latest news of one search or solve. Once `stop` is set, the next piece of news ends it."""

    def __init__(self, stop: threading.Event) -> None:
        self._stop = stop
        self.trials: list[tuple[float, float]] = []
        self.steps: list[Step] = []
        self.first_order_run: tuple[int, int] | None = None
        self.refinement: tuple[int, int] | None = None
        self.krylov: tuple[int, float, float] | None = None
        self.begun, self.target, self.max_iter = False, 1.0, 1

    def trial(self, weight: float, score: float) -> None:
        self.trials.append((weight, score))
        self._obey()

    def begin(self, target: float, max_iter: int) -> None:
        self.begun, self.target, self.max_iter = True, target, max_iter
        self._obey()

    def first_order(self, iteration: int, total: int) -> None:
        self.first_order_run = iteration, total
        self._obey()

    def inner(self, iteration: int, residual: float, target: float) -> None:
        self.krylov = iteration, residual, target
        self._obey()

    def step(self, step: Step) -> None:
        self.steps.append(step)
        self._obey()

    def refining(self, done: int, total: int) -> None:
        self.refinement = done, total
        self._obey()

    @property
    def fraction(self) -> float:
        """How near the solve is to its tolerance or its iteration limit."""
        steps = list(self.steps)
        if not steps:
            return 0.0
        # After a warm start the way is measured from where that ended.
        start = max(1, steps[0].residual) if steps[0].iteration else steps[0].residual
        descent = share_of_descent(start, min(step.residual for step in steps), self.target)
        return max(steps[-1].iteration / self.max_iter, descent)

    def _obey(self) -> None:
        if self._stop.is_set():
            raise KeyboardInterrupt


class Progress:
    """One picture's stage, in which `done` of `total` units of work are finished and those in `running` are not."""

    def __init__(self, stop: threading.Event | None = None, on_warning: Callable[[str], None] | None = None) -> None:
        self.stop, self._on_warning = stop or threading.Event(), on_warning
        self.began = time.perf_counter()
        self.warnings: list[str] = []
        self.enter("reading")

    def enter(self, stage: Stage, total: int = 1) -> None:
        self.running: dict[int, Watch] = {}
        self._entered = time.perf_counter()
        self.stage, self.done, self.total, self._begun = stage, 0, total, 0.0

    def advance(self, share: float) -> None:
        """For work that runs in the picture's own thread: this share of the present unit is done."""
        self._begun = share
        if self.stop.is_set():
            raise KeyboardInterrupt

    def warn(self, *messages: str) -> None:
        for message in messages:
            if message not in self.warnings:
                self.warnings.append(message)
                if self._on_warning:
                    self._on_warning(message)

    @property
    def watches(self) -> list[Watch]:
        return list(self.running.copy().values())

    @property
    def fraction(self) -> float:
        """Of the present stage."""
        return min(1.0, (self.done + self._begun + sum(watch.fraction for watch in self.watches)) / self.total)

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.began

    @property
    def seconds_in_stage(self) -> float:
        return time.perf_counter() - self._entered


def share_of_descent(start: float, now: float, target: float) -> float:
    """How much of the way from `start` down to `target` has been gone, on a logarithmic scale."""
    if now <= target:
        return 1.0
    return math.log(start / now) / math.log(start / target) if 0 < target < now < start else 0.0
