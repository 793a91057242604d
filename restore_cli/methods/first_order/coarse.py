"""A coarse version of a volume's problem, in which pairs of voxels are binned, and whose solution starts L-BFGS.

The out-of-focus haze and the margins, which are the voxels outside the data's frame, are the slowest parts of a volume
to converge. Both are smooth, so the coarse problem finds them at a fraction of the cost. Axes are numbered as in
(channel, depth, row, column). The constants are heuristics.
"""

import math
from dataclasses import replace

from restore_cli import kernels
from restore_cli.kernels import Array
from restore_cli.model.problem import Problem
from restore_cli.model.scaling import interpolated

_FEWEST_VOXELS = 200_000  # a smaller volume is solved so quickly that a coarse start would save nothing
_LEAST_SIDE = 8  # voxels; a shorter axis is not binned
# An axis is binned only if (the finest spacing of any axis) / (the spacing along this axis) is at least this ratio.
_LEAST_SPACING_RATIO = 0.6
# The factors on the coarse problem's weight and smoothing. Binning multiplies second differences by 4 on smooth objects
# and by 1 on point sources, so both factors are compromises.
_WEIGHT_FACTOR = 1 / 3
_SMOOTHING_FACTOR = 2.0


def axes_to_bin(problem: Problem) -> list[int]:
    """Return the finely sampled axes of a volume. The list is empty for a plane or a small volume."""
    if not problem.is_volume or math.prod(problem.blur.grid) < _FEWEST_VOXELS:
        return []
    scales = problem.penalty.differences.scales  # one for each axis, inversely proportional to its spacing
    least_scale = _LEAST_SPACING_RATIO * max(scales)
    return [
        axis
        for axis, scale in enumerate(scales, start=1)
        if scale >= least_scale and problem.blur.shape[axis] >= _LEAST_SIDE
    ]


def coarsened(problem: Problem, axes: list[int]) -> Problem:
    """Return the problem with pairs of voxels binned along these axes."""
    penalty = problem.penalty
    # Relative to the binned axes, the voxels along the others become half as long, which doubles their scales.
    depth_scale, row_scale, column_scale = (
        scale if axis in axes else scale * 2 for axis, scale in enumerate(penalty.differences.scales, start=1)
    )
    coarse_penalty = replace(
        penalty,
        weight=_WEIGHT_FACTOR * penalty.weight,
        smoothing=_SMOOTHING_FACTOR * penalty.smoothing,
        differences=replace(penalty.differences, scales=(depth_scale, row_scale, column_scale)),
    )
    return replace(problem, blur=problem.blur.binned(axes), fit=problem.fit.binned(axes), penalty=coarse_penalty)


def interpolate_to_full_grid(x: Array, coarse: Problem, problem: Problem, axes: list[int]) -> Array:
    """Interpolate an x of the `coarse` problem to the grid of the full `problem`. `axes` are the binned ones."""
    for axis in reversed(axes):  # the last axis is the slowest to interpolate, so it is done on the smallest array
        coarse_margin = coarse.blur.frame[axis].start  # the coarse voxels that come before the data's frame
        x = interpolated(x, axis, coarse_margin, problem.blur.margins[axis], problem.blur.shape[axis])
    return kernels.copy(x)  # contiguous and aligned, as the compiled loops need
