"""The three kinds of term in the programmes of lad and lmn: absolute values, squares, and the constraint x >= 0.

Each term is a function of an array t, which is the weighted residual of the fit, the differences of the image x, or x
itself. A term has a dual y of the same shape, and may have nonnegative variables u with dual slacks s. The mean of the
products u s is called mu. A prefix d marks a Newton step.

Newton's equations (2.9) aim every product u s at a target. Eliminating du and ds from them leaves, at each element,

    dy = stiffness dt + offset,

which is all that the reduced system (2.14) or (3.11) needs from the term. Once that system has given dt, the term
recovers dy, du and ds, as in (2.16).

Source: Fu, Ng, Nikolova and Barlow, doi:10.1137/040615079.
"""

from typing import NamedTuple

import numpy as np

from restore_cli import kernels
from restore_cli.kernels import Array
from restore_cli.kernels.first_order import slack_within, smooth_positive_part
from restore_cli.kernels.interior_point import split_advance, split_direction, split_linearise
from restore_cli.kernels.vectors import combine, dot


class DirectionSummary(NamedTuple):
    """How far a Newton direction may be followed, and how it changes the sum of the products u s."""

    inverse_primal_limit: float = 0.0  # the greatest -du / u, which is 1 / (the longest step that keeps u >= 0)
    inverse_dual_limit: float = 0.0  # the greatest -ds / s, which is 1 / (the longest step that keeps s >= 0)
    sum_du_s: float = 0.0
    sum_u_ds: float = 0.0
    sum_du_ds: float = 0.0


class Term:
    """One term of a programme. The default methods suit a term that has no variables of its own.

    The `Program` that owns the term writes `t` and `dt`, and the term writes `stiffness` and `offset`. All four have
    the same shape.
    """

    pair_count: int  # the number of variables u >= 0, each of which has a slack s >= 0
    product_sum: float  # the sum of u s
    t: Array
    dt: Array
    stiffness: Array
    offset: Array

    def dual(self) -> Array:
        """Return the dual y. The default is that of 1/2 sum t^2, whose derivative is t."""
        return self.t

    def centre(self, dual: Array, mu: float, primal_scale: float) -> None:
        """Set u and s near the values that t and `dual` imply, with every product equal to mu.

        The values that t implies can differ from those that `dual` implies. `primal_scale`, in the units of t, sets the
        compromise: a larger one keeps the result closer to `dual`, and lets it move further from t.
        """

    def regularise(self, strength: float) -> None:
        """Add a proximal term, which shortens the dual's next steps. `strength` is in the units of mu."""

    def linearise(self, target: float, corrected: bool) -> None:
        """Set `stiffness` and `offset` for a step that aims every product at `target`.

        If `corrected`, the last direction is Mehrotra's predictor, and its du ds is subtracted from the target.
        """

    def recover(self, target: float, corrected: bool) -> DirectionSummary:
        """Derive du and ds from `dt`. The arguments must be those that `linearise` was given."""
        return DirectionSummary()

    def advance(self, beta_primal: float, beta_dual: float) -> None:
        """Add beta_primal du to u and beta_dual ds to s, and update `product_sum`."""


class AbsoluteTerm(Term):
    """The term w sum |t|, written as w sum (u+ + u-) with u+ - u- = t, as in (2.1).

    The slacks are s+ = w - y and s- = w + y. The algebra is in `kernels.interior_point`.
    """

    def __init__(self, shape: tuple[int, ...], weight: float) -> None:
        self.t, self.dt, self.stiffness, self.offset = kernels.zeros((4, *shape), np.float64)
        self.pair_count = 2 * self.t.size
        self.product_sum = 0.0
        kernel_shape = _as_one_slice(self.t).shape
        self._state = kernels.zeros((4, *kernel_shape), np.float64)  # u+, u-, s+ and s-
        self._direction = kernels.zeros((3, *kernel_shape), np.float64)  # du+, du- and dy
        self._weight = weight
        self._delta = 0.0  # the dual regularisation, which limits the stiffness to 1 / delta

    def dual(self) -> Array:
        """Return y, which is half the difference between the slacks s- and s+."""
        slack_plus, slack_minus = self._state[2:]
        dual: Array = (slack_minus - slack_plus) / 2
        return dual.reshape(self.t.shape)

    def centre(self, dual: Array, mu: float, primal_scale: float) -> None:
        """Take a proximal step of the dual along t, with logarithmic barriers at -w and w, and set u = mu / s."""
        weight = self._weight
        step_size = weight / primal_scale
        moved_dual = _as_one_slice(dual + step_size * self.t)
        # `slack_within` gives w - |y|, where y is `moved_dual` after the barriers have pushed it inside (-w, w).
        smaller_slack = np.minimum(slack_within(moved_dual, _as_one_slice(dual), weight, step_size * mu), weight)

        # The two slacks sum to 2 w, and s+ is the smaller where the dual is positive.
        parts = self._state[:2]  # u+ and u-
        slacks = self._state[2:]  # s+ and s-
        slacks[0] = np.where(moved_dual > 0, smaller_slack, 2 * weight - smaller_slack)
        slacks[1] = np.where(moved_dual > 0, 2 * weight - smaller_slack, smaller_slack)
        np.divide(mu, slacks, out=parts)
        self.product_sum = mu * self.pair_count

    def regularise(self, strength: float) -> None:
        """Relax the equation u+ - u- = t to u+ - u- = t - delta dy in the next steps, with delta = strength / w^2."""
        self._delta = strength / self._weight / self._weight  # two divisions, since w^2 could overflow

    def linearise(self, target: float, corrected: bool) -> None:
        """Set the stiffness 1 / (u+ / s+ + u- / s- + delta), and the offset."""
        predictor = self._direction if corrected else None
        stiffness, offset, t = map(_as_one_slice, (self.stiffness, self.offset, self.t))
        split_linearise(stiffness, offset, self._state, t, predictor, target, self._delta)

    def recover(self, target: float, corrected: bool) -> DirectionSummary:
        """Derive dy, du+ and du- from `dt`. The slacks' steps are -dy and dy."""
        stiffness, offset, t, dt = map(_as_one_slice, (self.stiffness, self.offset, self.t, self.dt))
        sums = split_direction(self._direction, self._state, stiffness, offset, t, dt, target, self._delta, corrected)
        return DirectionSummary(*sums)

    def advance(self, beta_primal: float, beta_dual: float) -> None:
        """Move u+, u-, s+ and s-, and update `product_sum`."""
        self.product_sum = split_advance(self._state, self._direction, beta_primal, beta_dual)


class SquaredTerm(Term):
    """The term 1/2 sum t^2. Its dual is t itself, so its stiffness is 1 and it has no variables of its own."""

    pair_count = 0
    product_sum = 0.0

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.t, self.dt, self.stiffness, self.offset = kernels.zeros((4, *shape), np.float64)
        self.stiffness.fill(1)


class NonnegativeTerm(Term):
    """The constraint x >= 0. Both t and u are the programme's own array x, and the dual is minus the slack s.

    ds comes from the complementarity equation s dx + x ds = target - x s. An inexact linear solve then shows as dual
    infeasibility, which later steps remove. The paper's (2.16) takes ds from dual feasibility instead. That puts the
    solve's error into the products x s, and the step lengths then fall towards zero.
    """

    _slack: Array

    def __init__(self, x: Array, dx: Array) -> None:
        self.t = x
        self.dt = dx
        self.pair_count = x.size
        self.product_sum = 0.0
        self._slack, self._ds, self.stiffness, self.offset = kernels.zeros((4, *x.shape), np.float64)

    def dual(self) -> Array:
        """Return y = -s."""
        return -self._slack

    def centre(self, dual: Array, mu: float, primal_scale: float) -> None:
        """Take a proximal step of x along the dual, with a logarithmic barrier at 0, and set s = mu / x."""
        self.t[...] = smooth_positive_part(self.t + primal_scale * dual, primal_scale * mu)  # a smooth max(..., 0)
        np.divide(mu, self.t, out=self._slack)
        self.product_sum = mu * self.pair_count

    def linearise(self, target: float, corrected: bool) -> None:
        """Set the stiffness s / x, and the offset s - target / x."""
        np.divide(self._slack, self.t, out=self.stiffness)
        if corrected:  # `dt` and `_ds` still hold the predictor's dx and ds
            np.subtract(self._slack, (target - self.dt * self._ds) / self.t, out=self.offset)
        else:
            np.subtract(self._slack, target / self.t, out=self.offset)

    def recover(self, target: float, corrected: bool) -> DirectionSummary:
        """Derive ds from dx."""
        x, dx = self.t, self.dt
        slack, ds = self._slack, self._ds
        np.multiply(self.stiffness, dx, out=ds)
        combine(ds, self.offset, -1, -1)  # ds = -dy = -(stiffness dx + offset)
        return DirectionSummary(
            inverse_primal_limit=-float(np.min(dx / x)),
            inverse_dual_limit=-float(np.min(ds / slack)),
            sum_du_s=dot(dx, slack),
            sum_u_ds=dot(x, ds),
            sum_du_ds=dot(dx, ds),
        )

    def advance(self, beta_primal: float, beta_dual: float) -> None:
        """Move the slack, and update `product_sum`. The programme has already moved x."""
        combine(self._slack, self._ds, 1, beta_dual)  # s += beta_dual ds
        self.product_sum = dot(self.t, self._slack)


def _as_one_slice(values: Array) -> Array:
    """Return a view of the array with the shape (1, rows, columns), which the compiled routines expect."""
    return values.reshape(1, -1, values.shape[-1])
