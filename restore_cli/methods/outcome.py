"""What a solve reports while it runs and when it ends. Images and objectives are in the units of the input data."""

from dataclasses import dataclass, field
from enum import StrEnum

from restore_cli.kernels import Array

# Named values that go into the JSON log as they are.
Figures = dict[str, float | int | bool | str | None]

# A warm start by first-order steps may already meet the tolerance. The result should still come from the algorithm that
# the user chose. That algorithm must therefore take at least LEAST_STEPS steps, and must divide the warm start's
# residual by WARM_START_REDUCTION or more.
LEAST_STEPS = 2
WARM_START_REDUCTION = 3

_ROUNDING_WARNING_START = "Rounding puts --tol"


def first_order_figures(steps: int) -> Figures:
    """Return the log's figures for `steps` first-order steps that are recorded together as one `Step`."""
    return {"kind": "first-order", "first_order_iterations": steps}


def rounding_warning(tol: float, *, smoothing_helps: bool) -> str:
    """Return the warning of a solve that has stalled because rounding errors keep its residual above `tol`."""
    suggestion = "Loosen --tol, or raise --smoothing." if smoothing_helps else "Loosen --tol."
    return (
        f"{_ROUNDING_WARNING_START} {tol:g} out of reach, so the solve ends at the residual that the log gives. "
        f"{suggestion}"
    )


def is_rounding_warning(warning: str) -> bool:
    """Say whether a warning is that of `rounding_warning`, in which case the stall needs no other explanation."""
    return warning.startswith(_ROUNDING_WARNING_START)


class Status(StrEnum):
    """Why a solve ended."""

    CONVERGED = "converged"  # it met its tolerance
    ITERATION_LIMIT = "iteration-limit"  # it reached --max-iter first
    STALLED = "stalled"  # further steps made no progress
    INTERRUPTED = "interrupted"  # the user stopped it


@dataclass(frozen=True)
class Step:
    """The record of one outer iteration."""

    iteration: int  # from 1; a warm start is number 0
    objective: float
    residual: float  # the measure of progress to which the tolerance applies
    inner_iterations: int  # of the linear solver
    seconds: float  # since the solve began
    figures: Figures = field(default_factory=dict)


@dataclass(frozen=True)
class Solution:
    """The restored image, and the record of how it was reached."""

    image: Array  # of the data's shape, with any background added back
    status: Status
    objective: float
    seconds: float
    steps: list[Step]
    figures: Figures = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    x: Array | None = None  # like `image`, but with the pixels solved for beyond its edges, and no background


class Observer:
    """Receives reports of progress. These methods do nothing; an override that raises an exception ends the solve."""

    def trial(self, weight: float, score: float) -> None:
        """Report that the search for the penalty's weight has scored one more candidate."""

    def begin(self, target: float, max_iter: int) -> None:
        """Report that a solve starts, or continues after its warm start, and aims at a `residual` of `target`."""

    def inner(self, iteration: int, residual: float, target: float) -> None:
        """Report that a linear solve has reached the relative residual `residual`, and aims at `target`."""

    def first_order(self, iteration: int, total: int) -> None:
        """Report that a run of first-order steps has taken `iteration` of its `total` steps."""

    def step(self, step: Step) -> None:
        """Report that an outer iteration is complete."""

    def refining(self, done: int, total: int) -> None:
        """Report that the denoising of --refine has finished `done` of its `total` rounds."""
