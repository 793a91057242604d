"""Parabolic interpolation, which ends a one-dimensional search on an evenly spaced grid."""

import math


def vertex_offset(before: float, middle: float, after: float) -> float:
    """Return the position of the minimum of the parabola through (-1, before), (0, middle) and (1, after).

    The result is 0 if the parabola has no minimum, or if a value is infinite.
    """
    curvature = before - 2 * middle + after
    if not 0 < curvature < math.inf:
        return 0.0
    return (before - after) / (2 * curvature)
