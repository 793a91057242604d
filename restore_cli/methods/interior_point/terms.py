"""The kinds of term in the two programmes. Each is a function of t, an affine image of x, with a dual y.

Eliminating a term's own variables from the Newton system leaves dy = stiffness dt + pull, which is all that the reduced
systems (2.14) and (3.11) need to know of it.
"""

from typing import NamedTuple

import numpy as np

from restore_cli import kernels
from restore_cli.kernels import Array
from restore_cli.kernels.first_order import slack_within, soften
from restore_cli.kernels.interior_point import split_advance, split_direction, split_linearise
from restore_cli.kernels.vectors import combine, dot


def flat(values: Array) -> Array:
    """All the lines as one tall slice, which is how the kernels of `Absolute` take them."""
    return values.reshape(1, -1, values.shape[-1])


class Reach(NamedTuple):
    """Of a direction: the reciprocals of the longest steps, and the sums of du s, u ds and du ds."""

    primal: float = 0.0
    dual: float = 0.0
    by_primal: float = 0.0
    by_dual: float = 0.0
    by_both: float = 0.0


class Term:
    """Its methods are those of a term that has no variables of its own."""

    pairs: int  # of a variable u >= 0 and its slack s >= 0
    products: float  # the sum of u s
    t: Array
    dt: Array
    stiffness: Array
    pull: Array

    def dual(self) -> Array:
        return self.t

    def centre(self, dual: Array, mu: float, primal_scale: float) -> None:
        """Start near t and this dual, with every product u s equal to mu."""

    def regularise(self, strength: float) -> None:
        """Shorten the dual's next steps by a proximal term. `strength` is in the objective's units, as mu is."""

    def linearise(self, target: float, corrected: bool) -> None:
        """Set `stiffness` and `pull`, aiming the products at `target`. If `corrected`, the last direction predicts."""

    def recover(self, target: float, corrected: bool) -> Reach:
        """Complete the direction from `dt`: equation (2.16)."""
        return Reach()

    def advance(self, primal: float, dual: float) -> None: ...


class Absolute(Term):
    """weight sum |t|, split into nonnegative parts as in (2.1)."""

    def __init__(self, shape: tuple[int, ...], weight: float) -> None:
        self.t, self.dt, self.stiffness, self.pull = kernels.zeros((4, *shape), np.float64)
        self._state, self._direction = (kernels.zeros((n, *flat(self.t).shape), np.float64) for n in (4, 3))
        self._weight, self.pairs, self.products = weight, 2 * self.t.size, 0.0
        self._delta = 0.0  # the dual regularisation

    def dual(self) -> Array:
        dual: Array = (self._state[3] - self._state[2]) / 2
        return dual.reshape(self.t.shape)

    def centre(self, dual: Array, mu: float, primal_scale: float) -> None:
        weight, sigma = self._weight, self._weight / primal_scale
        moved = flat(dual + sigma * self.t)
        near = np.minimum(slack_within(moved, flat(dual), weight, sigma * mu), weight)
        self._state[2] = np.where(moved > 0, near, 2 * weight - near)
        self._state[3] = np.where(moved > 0, 2 * weight - near, near)
        np.divide(mu, self._state[2:], out=self._state[:2])
        self.products = mu * self.pairs

    def regularise(self, strength: float) -> None:
        self._delta = strength / self._weight / self._weight  # the weight's square could overflow

    def linearise(self, target: float, corrected: bool) -> None:
        predictor = self._direction if corrected else None
        split_linearise(
            flat(self.stiffness), flat(self.pull), self._state, flat(self.t), predictor, target, self._delta
        )

    def recover(self, target: float, corrected: bool) -> Reach:
        stiffness, pull, t, dt = map(flat, (self.stiffness, self.pull, self.t, self.dt))
        sums = split_direction(self._direction, self._state, stiffness, pull, t, dt, target, self._delta, corrected)
        return Reach(*sums)

    def advance(self, primal: float, dual: float) -> None:
        self.products = split_advance(self._state, self._direction, primal, dual)


class Squares(Term):
    """1/2 sum t^2. Its dual is t itself, so it has no variables of its own."""

    pairs, products = 0, 0.0

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.t, self.dt, self.stiffness, self.pull = kernels.zeros((4, *shape), np.float64)
        self.stiffness.fill(1)


class Nonnegative(Term):
    """The constraint t >= 0, where t is x itself and the dual is minus its slack.

    The slack's step comes from complementarity, so an inexact solve shows as dual infeasibility, which later steps
    remove. The paper's (2.16) puts the error into complementarity instead, where it makes the steps collapse.
    """

    _slack: Array

    def __init__(self, x: Array, dx: Array) -> None:
        self.t, self.dt, self.pairs, self.products = x, dx, x.size, 0.0
        self._slack, self._ds, self.stiffness, self.pull = kernels.zeros((4, *x.shape), np.float64)

    def dual(self) -> Array:
        return -self._slack

    def centre(self, dual: Array, mu: float, primal_scale: float) -> None:
        self.t[...] = soften(self.t + primal_scale * dual, primal_scale * mu)
        np.divide(mu, self.t, out=self._slack)
        self.products = mu * self.pairs

    def linearise(self, target: float, corrected: bool) -> None:
        np.divide(self._slack, self.t, out=self.stiffness)
        np.subtract(self._slack, (target - self.dt * self._ds if corrected else target) / self.t, out=self.pull)

    def recover(self, target: float, corrected: bool) -> Reach:
        x, dx, slack, ds = self.t, self.dt, self._slack, self._ds
        combine(np.multiply(self.stiffness, dx, out=ds), self.pull, -1, -1)
        return Reach(-float(np.min(dx / x)), -float(np.min(ds / slack)), dot(dx, slack), dot(x, ds), dot(dx, ds))

    def advance(self, primal: float, dual: float) -> None:
        """x has already moved."""
        combine(self._slack, self._ds, 1, dual)
        self.products = dot(self.t, self._slack)
