"""Run first-order steps in rounds, and judge after each round whether the image has settled.

A small gradient does not prove that it has, because the remaining error lies in directions where the objective is
nearly flat. The distance to the minimiser is estimated from the image's own movement instead. If the last round moved
the image by m, and each round moves it r times as far as the one before, then the remaining rounds will move it by

    m (r + r^2 + ...) = m r / (1 - r).

Distances are root mean squares over the data's pixels, in units where the data's greatest magnitude is 1. The
"contrast" is the mean difference between neighbouring pixels of the data. The "approach" is the first and longest
round, which brings the image near the minimiser. The constants are heuristics, and the section "Stopping" of
docs/benchmarks.md shows how near to the minimiser they lead.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from restore_cli.kernels import Array
from restore_cli.kernels.vectors import combine, dot
from restore_cli.methods.descent import Descent
from restore_cli.methods.first_order import iteration_for
from restore_cli.model.problem import Problem

# The steps of a round. The check after each round costs about two steps.
_ROUND_STEPS = 15
_ROOT_VOLUME_ROUND_STEPS = 6  # in a volume, under a penalty on the square root of the image

# A result that --refine will change anyway gets a shorter approach, shorter rounds and a looser tolerance.
_ROUGH_EFFORT = 0.3
_ROUGH_ROUND_STEPS = 8
_ROUGH_TOLERANCE_FACTOR = 10.0

# The distance from the minimiser at which the image counts as settled.
_PLANE_TOLERANCE = 0.07  # times the contrast
_LARGEST_PLANE_TOLERANCE = 0.001  # times the data's greatest magnitude
_VOLUME_TOLERANCE = 0.25  # times the contrast
# An anisotropic penalty is nearly linear along an edge, where x then keeps moving slowly for many rounds. A plane's
# tolerance is multiplied by this factor under such a penalty.
_ANISOTROPIC_TOLERANCE_FACTOR = 0.5
# Under a penalty on the image's square root, the distance and this tolerance are fractions of the image's norm. That
# norm is dominated by the peaks, which are the last part to settle.
_ROOT_TOLERANCE = 0.02
# A plane's tolerance is at least this multiple of the PSF's relative error. An inexact PSF puts the minimiser itself
# further than that from the true image, so a more exact solve would gain nothing.
_TOLERANCE_PER_PSF_ERROR = 0.2

# The factor on the movement of a pixel that has no data. It is small because such a pixel is only interpolated.
_MASKED_PIXEL_WEIGHT = 0.1
# The ratio r: the value that is assumed until two moves are known, and its upper limit.
_ASSUMED_RATIO = 0.7
_LARGEST_RATIO = 0.93

# In a volume, flux can drift along the depth for hundreds of rounds while the blurred image hardly changes. So a volume
# also counts as settled once a round changes the objective by less than this fraction. The objective is about half the
# noise's sum of squares, so such a round changes the blurred image by about sqrt(0.005) = 7% of the noise.
_NEGLIGIBLE_DECREASE = 0.005
# One round's decrease can be small by chance. So the optimality residual must also be below this fraction of a typical
# gradient's norm.
_SMALL_RESIDUAL = 0.1


def rounds(state: Descent[Any], stride: float = 1.0, *, is_rough: bool = False) -> Iterator[tuple[int, bool]]:
    """Take rounds of steps without end. After each, yield its number of steps and whether the image has settled.

    The first round is the iteration's approach. `state` adopts each round's result, and measures its objective and
    residual. A `stride` above 1 lengthens the steps and loosens the tolerance by that factor. `is_rough` asks for a
    quicker and less exact solve, whose result --refine will change anyway.
    """
    problem = state.problem
    watch = state.monitor.observer.first_order
    if is_rough:
        effort = _ROUGH_EFFORT
        round_steps = _ROUGH_ROUND_STEPS
        tolerance_factor = _ROUGH_TOLERANCE_FACTOR
    else:
        effort = 1.0
        round_steps = _ROOT_VOLUME_ROUND_STEPS if problem.is_volume and problem.penalty.root else _ROUND_STEPS
        tolerance_factor = stride

    iteration = iteration_for(problem, watch)
    tolerance = tolerance_factor * _distance_tolerance(problem)
    has_masked_pixels = problem.fit.count != problem.fit.data.size  # `count` is the number of pixels with data
    # `known` is 1 at a pixel with data, and 0 at a masked pixel.
    pixel_weights = np.maximum(problem.fit.known, _MASKED_PIXEL_WEIGHT) if has_masked_pixels else 1.0

    steps = iteration.approach(effort, watch)
    previous_image = None
    previous_value = math.inf
    moves: list[float] = []
    while True:
        guess = iteration.guess()
        # `frame` crops x to the data's pixels. `intensity` gives the image, in case x is its square root.
        image = problem.intensity(guess.x[problem.blur.frame]) * pixel_weights
        state.adopt(guess)
        if previous_image is not None:
            moves.append(_distance(previous_image, image, is_relative=problem.penalty.root is not None))
        is_near = _remaining_distance(moves) <= tolerance
        has_settled = is_near or (problem.is_volume and _is_progress_negligible(state, previous_value))
        yield steps, has_settled

        previous_image = image
        previous_value = state.value
        steps = round_steps
        iteration.settle(steps, watch, stride)


def _distance(previous_image: Array, image: Array, *, is_relative: bool) -> float:
    """Return the root mean square of the change, or its norm relative to the image's. Overwrites `previous_image`."""
    divisor = dot(image, image) if is_relative else image.size
    squared_change = combine(previous_image, image, 1, -1)  # |previous_image - image|^2
    return math.sqrt(squared_change / (divisor or 1))


def _remaining_distance(moves: list[float]) -> float:
    """Estimate the distance to the minimiser as max(m r / (1 - r), m), for the last move m and the moves' ratio r."""
    if not moves:
        return math.inf
    if len(moves) == 1:
        ratio = _ASSUMED_RATIO
    elif moves[-2] == 0:
        ratio = 0.0
    else:
        ratio = min(moves[-1] / moves[-2], _LARGEST_RATIO)
    return moves[-1] * max(ratio / (1 - ratio), 1)


def _distance_tolerance(problem: Problem) -> float:
    """Return the distance from the minimiser at which the image counts as settled."""
    if problem.penalty.root:
        return _ROOT_TOLERANCE
    if problem.is_volume:
        return _VOLUME_TOLERANCE * problem.contrast
    tolerance = min(_PLANE_TOLERANCE * problem.contrast, _LARGEST_PLANE_TOLERANCE)
    if not problem.penalty.isotropic:
        tolerance *= _ANISOTROPIC_TOLERANCE_FACTOR
    return max(tolerance, _TOLERANCE_PER_PSF_ERROR * problem.psf_error)


def _is_progress_negligible(state: Descent[Any], previous_value: float) -> bool:
    """Say whether the optimality residual is small and the last round hardly changed the objective."""
    problem = state.problem
    # A quadratic fit with the curvature c = `stiffness` and the value f at a pixel has a squared gradient of about c f.
    # Near the minimiser, f is comparable to the pixel's penalty, which is about weight * contrast.
    typical_gradient = math.sqrt(problem.penalty.weight * problem.contrast * problem.stiffness * state.x.size)
    is_residual_small = state.residual <= _SMALL_RESIDUAL * typical_gradient
    return is_residual_small and abs(previous_value - state.value) < _NEGLIGIBLE_DECREASE * state.value
