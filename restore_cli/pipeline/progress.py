"""The live state of a restoration. Solvers write it from their threads, and a display polls it."""

import math
import threading
import time
from collections.abc import Callable
from typing import Literal

from restore_cli.methods.outcome import Observer, Step

Stage = Literal[
    "reading",
    "estimating",
    "choosing",
    "inspecting",
    "fitting stars",
    "tuning",
    "solving",
    "checking",
    "writing",
    "reporting",
]


class Watch(Observer):
    """The latest state of one solve, or of one search for the penalty's weight.

    Once the event `stop` is set, the solver's next report raises `KeyboardInterrupt`.
    """

    def __init__(self, stop: threading.Event) -> None:
        self._stop = stop
        self.trials: list[tuple[float, float]] = []  # each weight that was tried, and its score
        self.steps: list[Step] = []
        self.first_order_run: tuple[int, int] | None = None  # the present first-order step, and the total
        self.refinement: tuple[int, int] | None = None  # the rounds of --refine that are done, and the total
        self.krylov: tuple[int, float, float] | None = None  # the linear solver's iteration, residual and tolerance
        self.begun = False
        self.target = 1.0  # the tolerance of the outer iteration
        self.max_iter = 1

    def trial(self, weight: float, score: float) -> None:
        """Record a weight that the search has tried, and its score."""
        self.trials.append((weight, score))
        self._end_if_stopped()

    def begin(self, target: float, max_iter: int) -> None:
        """Record that a solve has begun, with this tolerance and this iteration limit."""
        self.target = target
        self.max_iter = max_iter
        self.begun = True
        self._end_if_stopped()

    def first_order(self, iteration: int, total: int) -> None:
        """Record how far a run of first-order steps has got."""
        self.first_order_run = iteration, total
        self._end_if_stopped()

    def inner(self, iteration: int, residual: float, target: float) -> None:
        """Record how far the present linear solve has got."""
        self.krylov = iteration, residual, target
        self._end_if_stopped()

    def step(self, step: Step) -> None:
        """Record a finished outer iteration."""
        self.steps.append(step)
        self._end_if_stopped()

    def refining(self, done: int, total: int) -> None:
        """Record how many rounds of the refinement are done."""
        self.refinement = done, total
        self._end_if_stopped()

    @property
    def fraction(self) -> float:
        """How near the solve is to its tolerance or its iteration limit, from 0 to 1."""
        steps = list(self.steps)  # a copy, since the solver's thread may append meanwhile
        if not steps:
            return 0.0
        start = steps[0].residual  # progress is measured from here
        if steps[0].iteration > 0:
            # Only a warm start records a step 0. Without one, the initial residual is unknown, so assume at least 1.
            start = max(1, start)
        descent = share_of_descent(start, min(step.residual for step in steps), self.target)
        return max(steps[-1].iteration / self.max_iter, descent)

    def _end_if_stopped(self) -> None:
        if self._stop.is_set():
            raise KeyboardInterrupt


class Progress:
    """One image's present stage, and its warnings so far.

    Of the stage's `total` units of work, `done` are finished and those in `running` are under way.
    """

    def __init__(self, stop: threading.Event | None = None, on_warning: Callable[[str], None] | None = None) -> None:
        self.stop = stop or threading.Event()
        self.began = time.perf_counter()
        self.warnings: list[str] = []
        self._on_warning = on_warning
        self.enter("reading")

    def enter(self, stage: Stage, total: int = 1) -> None:
        """Begin a stage that has this many units of work."""
        self.running: dict[int, Watch] = {}  # by the index of the unit of work
        self.done = 0
        self.total = total
        self.stage = stage
        self._share_done = 0.0  # as last reported to the callback that `watch` returns
        self._entered = time.perf_counter()

    def finish_unit(self) -> None:
        """Count one more unit of work that was done in the image's own thread, and not by a worker."""
        self.done += 1
        if self.stop.is_set():
            raise KeyboardInterrupt

    def watch(self, stage: Stage) -> Callable[[float], None]:
        """Return a callback by which work in the image's own thread reports its progress, from 0 to 1.

        The stage is entered only at the first call, so work that never reports is never displayed.
        """

        def advance(share: float) -> None:
            """Record the share of the work that is done, and end the work if the run has been stopped."""
            if self.stage != stage:
                self.enter(stage)
            self._share_done = share
            if self.stop.is_set():
                raise KeyboardInterrupt

        return advance

    def warn(self, *messages: str) -> None:
        """Record and pass on each warning that has not been given yet."""
        for message in messages:
            if message not in self.warnings:
                self.warnings.append(message)
                if self._on_warning:
                    self._on_warning(message)

    @property
    def watches(self) -> list[Watch]:
        """The work that is under way, oldest first."""
        return list(self.running.copy().values())  # copied first, since another thread may change the dictionary

    @property
    def fraction(self) -> float:
        """How much of the present stage is done, from 0 to 1."""
        under_way = self._share_done + sum(watch.fraction for watch in self.watches)
        return min(1.0, (self.done + under_way) / self.total)

    @property
    def seconds(self) -> float:
        """The time since the work on this image began."""
        return time.perf_counter() - self.began

    @property
    def seconds_in_stage(self) -> float:
        """The time since the present stage began."""
        return time.perf_counter() - self._entered


def share_of_descent(start: float, now: float, target: float) -> float:
    """Return how far a residual has fallen from `start` towards `target`, from 0 to 1 on a logarithmic scale."""
    if now <= target:
        return 1.0
    if not 0 < target < now < start:
        return 0.0
    return math.log(start / now) / math.log(start / target)
