"""The per-pixel algebra of the interior-point method, for a term w |t|.

Here t is a residual or a finite difference of the image, and w is its weight. The term is split as w (u+ + u-), where
u+ - u- = t and both parts are positive. With the dual y, their slacks are s+ = w - y and s- = w + y. A step
(du+, du-, dy), for a change dt of t, solves Newton's equations

    s+ du+ - u+ dy = aim+ - u+ s+
    s- du- + u- dy = aim- - u- s-
    (u+ + du+) - (u- + du-) = t + dt - delta dy

`target` is the value that the products u+ s+ and u- s- should reach. Mehrotra's method first computes a trial step,
the "predictor". Then aim = target - du ds, with the predictor's du and ds. Without a predictor, aim = target.

Eliminating du+ and du- leaves dy = stiffness dt + offset. The regularisation delta > 0 keeps the stiffness below
1 / delta. It does not change the solution, since dy tends to zero.

    state        four arrays like t: u+, u-, s+, s-     named up, un, sp, sn below (p for positive, n for negative)
    direction    three arrays like t: du+, du-, dy      a predictor has the same three

Source: Fu, Ng, Nikolova and Barlow, doi:10.1137/040615079, for the splitting. The C is in `c/interior_point.h`.
"""

import numpy as np

from restore_cli.kernels.dispatch import Array, kernel


def _aims(target: float, predictor: Array | None) -> tuple[Array | float, Array | float]:
    """Return the values at which the step aims the products u+ s+ and u- s-."""
    if predictor is None:
        return target, target
    dup, dun, dy = predictor
    return target + dup * dy, target - dun * dy  # ds+ = -dy and ds- = dy


@kernel
def split_linearise(
    stiffness: Array, offset: Array, state: Array, t: Array, predictor: Array | None, target: float, delta: float, /
) -> None:
    """Eliminate du from Newton's equations, and store the coefficients of dy = stiffness dt + offset."""
    up, un, sp, sn = state
    aim_p, aim_n = _aims(target, predictor)
    stiffness[...] = 1 / (up / sp + un / sn + delta)
    offset[...] = stiffness * (t - aim_p / sp + aim_n / sn)


@kernel
def split_direction(
    direction: Array,
    state: Array,
    stiffness: Array,
    offset: Array,
    t: Array,
    dt: Array,
    target: float,
    delta: float,
    has_predictor: bool,
    /,
) -> tuple[float, ...]:
    """Compute (du+, du-, dy) from dt. With `has_predictor`, `direction` holds the predictor on entry.

    Return five numbers: 1 / (the longest step that keeps u >= 0), the same for s, and the sums of du s, u ds and du ds.
    """
    up, un, sp, sn = state
    aim_p, aim_n = _aims(target, direction if has_predictor else None)
    dy = stiffness * dt + offset
    split_change = t + dt - delta * dy - (up - un)  # du+ - du-

    # Of du+ and du-, the one with the larger slack comes from its own Newton equation, which divides by that slack.
    # The other comes from their difference, `split_change`.
    direct_p = (aim_p + up * dy) / sp - up
    direct_n = (aim_n - un * dy) / sn - un
    direction[0] = np.where(sp > sn, direct_p, direct_n + split_change)
    direction[1] = np.where(sp > sn, direct_p - split_change, direct_n)
    direction[2] = dy

    u, s = state[:2], state[2:]
    du = direction[:2]
    ds = np.stack([-dy, dy])
    inverse_primal_limit = float(np.max(-du / u, initial=0))
    inverse_dual_limit = float(np.max(-ds / s, initial=0))
    sums = [float(np.sum(one * other, dtype=np.float64)) for one, other in ((du, s), (u, ds), (du, ds))]
    return inverse_primal_limit, inverse_dual_limit, *sums


@kernel
def split_advance(state: Array, direction: Array, primal_length: float, dual_length: float, /) -> float:
    """Set u += primal_length du and s += dual_length ds, and return the sum of the products u s."""
    dy = direction[2]
    state[:2] += primal_length * direction[:2]
    state[2] -= dual_length * dy
    state[3] += dual_length * dy
    return float(np.sum(state[:2] * state[2:], dtype=np.float64))
