"""The per-pixel algebra of w |t| written as w (u+ + u-), with u+ - u- = t and slacks s+, s- = w -+ y.

A state holds the planes u+, u-, s+, s-; a direction holds du+, du-, dy. Newton's step aims each product u s at
`target`, less the second-order term of Mehrotra's predictor when there is one.

With a dual regularisation delta > 0, the step need only reach u+ - u- = t - delta dy. That bounds the stiffness by
1 / delta, and leaves the solution as it is, since dy tends to zero.
"""

import numpy as np

from restore_cli.kernels.dispatch import Array, kernel


def _aims(target: float, predictor: Array | None) -> tuple[Array | float, Array | float]:
    if predictor is None:
        return target, target
    return target + predictor[0] * predictor[2], target - predictor[1] * predictor[2]


@kernel
def split_linearise(
    stiffness: Array, pull: Array, state: Array, t: Array, predictor: Array | None, target: float, delta: float, /
) -> None:
    """Eliminate u and s, which leaves dy = stiffness dt + pull."""
    up, un, sp, sn = state
    aim_p, aim_n = _aims(target, predictor)
    stiffness[...] = 1 / (up / sp + un / sn + delta)
    pull[...] = stiffness * (t - aim_p / sp + aim_n / sn)


@kernel
def split_direction(
    direction: Array,
    state: Array,
    stiffness: Array,
    pull: Array,
    t: Array,
    dt: Array,
    target: float,
    delta: float,
    corrected: bool,
    /,
) -> tuple[float, ...]:
    """Recover the direction from dt; if `corrected`, it holds the predictor on entry.

    Returns the reciprocals of the longest primal and dual steps, and the sums of du s, u ds and du ds.
    """
    up, un, sp, sn = state
    aim_p, aim_n = _aims(target, direction if corrected else None)
    dy = stiffness * dt + pull
    closing = t + dt - delta * dy - (up - un)
    # The part with the larger slack follows from complementarity, the other from u+ - u- = t.
    p, n = (aim_p + up * dy) / sp - up, (aim_n - un * dy) / sn - un
    direction[...] = np.where(sp > sn, p, n + closing), np.where(sp > sn, p - closing, n), dy
    du, ds = direction[:2], np.stack([-dy, dy])
    falls = (float(np.max(ratio, initial=0)) for ratio in (-du / state[:2], -ds / state[2:]))
    return *falls, *(float(np.sum(term, dtype=np.float64)) for term in (du * state[2:], state[:2] * ds, du * ds))


@kernel
def split_advance(state: Array, direction: Array, primal: float, dual: float, /) -> float:
    """Take the two steps. Returns the sum of the products u s."""
    state[:2] += primal * direction[:2]
    state[2] -= dual * direction[2]
    state[3] += dual * direction[2]
    return float(np.sum(state[:2] * state[2:], dtype=np.float64))
