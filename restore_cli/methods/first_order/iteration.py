"""The interface that the first-order iterations offer to the solvers and to the weight search."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from restore_cli.kernels import Array
from restore_cli.model.problem import Problem

# A progress callback. It is called after each step, with the steps taken so far and the steps of the whole run.
OnStep = Callable[[int, int], None]


class Guess(NamedTuple):
    """A point from which a Newton method may start."""

    x: Array  # the unknown image, with its margins: the pixels outside the data's frame
    # An estimate of the penalty's dual variable, which is the penalty's derivative with respect to the differences Gx.
    # It is None if the iteration keeps no dual.
    dual: Array | None = None


class FirstOrder(Protocol):
    """A first-order iteration on one problem.

    Each run of steps continues from where the last one ended. Before a call of `approach`, the caller may replace
    `problem` by one with another penalty weight or other data.
    """

    problem: Problem

    def approach(self, effort: float = 1.0, watch: OnStep | None = None) -> int:
        """Bring x near the minimiser, and return the number of steps taken. `effort` multiplies the usual number."""

    def settle(self, count: int, watch: OnStep | None = None, stride: float = 1.0) -> None:
        """Take `count` more steps, to reduce the error that `approach` left. Call `approach` first.

        A `stride` above 1 asks for longer steps, which move the margins sooner but leave x less exact.
        """

    def guess(self) -> Guess:
        """Return a feasible copy of the present x, with the penalty's dual if there is one."""
