"""Parabolic interpolation, which ends a one-dimensional search on an evenly spaced grid."""

import math


def vertex_offset(before: float, middle: float, after: float) -> float:
    """Return where the parabola through three evenly spaced scores is least, in steps from the middle one.

    The result is 0 if the parabola has no minimum, or if a score is infinite.
    """
    curvature = before - 2 * middle + after
    if not 0 < curvature < math.inf:
        return 0.0
    return (before - after) / (2 * curvature)
