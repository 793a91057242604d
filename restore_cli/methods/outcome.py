"""What a solve reports while it runs and when it ends. Every figure is in the units of the data given."""

from dataclasses import dataclass, field
from enum import StrEnum

from restore_cli.kernels import Array

Figures = dict[str, float | int | bool | str | None]

# After a warm start, a paper's iteration takes at least so many steps, and cuts the residual by at least this factor.
LEAST_STEPS, CUT_AFTER_WARM_START = 2, 3


def first_order_figures(steps: int) -> Figures:
    """Of a warm start, or of a round of `--algorithm first-order`."""
    return {"kind": "first-order", "first_order_iterations": steps}


class Status(StrEnum):
    CONVERGED = "converged"
    ITERATION_LIMIT = "iteration-limit"
    STALLED = "stalled"
    INTERRUPTED = "interrupted"


@dataclass(frozen=True)
class Step:
    """One outer iteration; number 0 is a warm start. `residual` is the figure that the tolerance applies to."""

    iteration: int
    objective: float
    residual: float
    inner_iterations: int
    seconds: float
    figures: Figures = field(default_factory=dict)


@dataclass(frozen=True)
class Solution:
    """The restored image, of the shape of the data, and how it was reached."""

    image: Array
    status: Status
    objective: float
    seconds: float
    steps: list[Step]
    figures: Figures = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    x: Array | None = None  # with its margins, and without the background


class Observer:
    """Hears of progress. Every method does nothing here; one that raises ends the solve."""

    def trial(self, weight: float, score: float) -> None:
        """The search for the weight has scored one more candidate."""

    def begin(self, target: float, max_iter: int) -> None:
        """A solve starts, or goes on after its warm start. It aims at a `residual` of `target`."""

    def inner(self, iteration: int, residual: float, target: float) -> None:
        """An inner iteration has brought its relative residual to `residual`; it aims at `target`."""

    def first_order(self, iteration: int, total: int) -> None:
        """A run of first-order steps has taken `iteration` of its `total`."""

    def step(self, step: Step) -> None:
        """An outer iteration is complete."""

    def refining(self, done: int, total: int) -> None:
        """The refinement has finished `done` of its rounds."""
