"""Finds the nearest local minimum of a score that is costly, and cheaper when asked at a neighbouring weight."""

import math
from collections.abc import Callable

FACTOR = 2.0


def walk(score: Callable[[float], float], start: float, least: float, greatest: float) -> float:
    """Halve the weight while the score falls, or else double it, then put a parabola through the last three."""
    scores: dict[int, float] = {}

    def at(rung: int) -> float:
        if rung not in scores:
            weight = start * FACTOR**rung
            scores[rung] = score(weight) if least <= weight <= greatest or rung == 0 else math.inf
        return scores[rung]

    rung, way = 0, -1 if at(0) > at(-1) else 1
    while at(rung + way) < at(rung):
        rung += way
    below, here, above = at(rung - 1), at(rung), at(rung + 1)
    bend = below - 2 * here + above
    return float(start * FACTOR ** (rung + ((below - above) / (2 * bend) if 0 < bend < math.inf else 0)))
