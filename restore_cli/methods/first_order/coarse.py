"""A stand-in for a volume with fewer voxels. Its solution has the margins and the haze, which are slowest to settle."""

import math
from dataclasses import replace

from restore_cli import kernels
from restore_cli.kernels import Array
from restore_cli.model.problem import Problem
from restore_cli.model.scaling import interpolated

_FEWEST_VOXELS, _LEAST_SIDE = 200_000, 8
_NEARLY_FINEST = 0.6  # the least ratio of a voxel's shortest side to one that is binned
# Second differences grow fourfold on smooth things, and not at all on points.
_ON_WEIGHT, _ON_SMOOTHING = 1 / 3, 2.0


def axes_to_bin(problem: Problem) -> list[int]:
    """None for a plane, or for a volume so small that a coarser one would save nothing."""
    if not problem.is_volume or math.prod(problem.blur.grid) < _FEWEST_VOXELS:
        return []
    sides, scales = problem.blur.shape, (0.0, *problem.penalty.differences.scales)
    return [axis for axis in (1, 2, 3) if scales[axis] >= _NEARLY_FINEST * max(scales) and sides[axis] >= _LEAST_SIDE]


def coarsened(problem: Problem, axes: list[int]) -> Problem:
    penalty, differences = problem.penalty, problem.penalty.differences
    deep, down, across = (scale * (1 if axis in axes else 2) for axis, scale in enumerate(differences.scales, 1))
    penalty = replace(
        penalty,
        weight=_ON_WEIGHT * penalty.weight,
        smoothing=_ON_SMOOTHING * penalty.smoothing,
        differences=replace(differences, scales=(deep, down, across)),
    )
    return replace(problem, blur=problem.blur.binned(axes), fit=problem.fit.binned(axes), penalty=penalty)


def prolonged(x: Array, coarse: Problem, problem: Problem, axes: list[int]) -> Array:
    """The coarse problem's x on the grid of the other."""
    for axis in reversed(axes):  # the last axis is the slowest to interpolate, so it is done on the smallest array
        x = interpolated(x, axis, coarse.blur.frame[axis].start, problem.blur.margins[axis], problem.blur.shape[axis])
    return kernels.copy(x)
