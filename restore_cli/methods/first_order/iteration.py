"""What the first-order iterations have in common."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from restore_cli.kernels import Array
from restore_cli.model.problem import Problem

OnStep = Callable[[int, int], None]  # hears of each step, and how many there will be at most


class Guess(NamedTuple):
    """Where a Newton method may start: x, and any estimate of the weight times the potential's slope at Gx."""

    x: Array
    dual: Array | None = None


class FirstOrder(Protocol):
    """Each run goes on from where the last one ended. `problem` may change its weight or its data in between."""

    problem: Problem

    def approach(self, effort: float = 1.0, watch: OnStep | None = None) -> int:
        """Travel to near the minimiser. Returns the number of steps."""

    def settle(self, count: int, watch: OnStep | None = None, stride: float = 1.0) -> None:
        """Take more steps, once near it. A longer `stride` moves any margins sooner, and leaves x less exact."""

    def guess(self) -> Guess: ...
