"""Limited-memory BFGS, projected on x >= 0. It serves the penalty on the square root of the image.

The unknown x is that root. The problem is not convex in x, so the primal-dual iterations do not apply.

Let g be the gradient, and let a "pair" be a step s of x with the change y of g that it caused. With the pairs in order
of age, the two-loop recursion gives the direction d:

    alpha_i = s_i'(-g - sum of alpha_j y_j over the newer pairs) / s_i'y_i
    r       = scale H (-g - sum of alpha_i y_i)
    gamma_i = alpha_i - y_i'(r + sum of gamma_j s_j over the older pairs) / s_i'y_i
    d       = r + sum of gamma_i s_i

The products s_i'y_j are kept from when each pair was made, so the loops need no pass over the images. The pixels that
the gradient holds at zero are left out of g, r and d. The others are called "free".

H is the first guess at the inverse Hessian. In the root, photon noise has the same variance everywhere. The Hessian
is therefore near a sum of multiples of K'K, G'G and I, for the blur K and the differences G. A Fourier transform
inverts that sum. The scalar `scale` is s'y / y'Hy for a recent pair.

The start is the minimiser of an easier problem: a convex one, which ADMM solves far sooner, or for a large volume a
coarser one. The "approach" is the first run of steps from that start.

Source: Liu and Nocedal, "On the limited memory BFGS method for large scale optimization". The constants were chosen by
trial on the scenes of `make bench ONLY="photons skies volumes"`.
"""

import math
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from restore_cli import kernels
from restore_cli.kernels import Array
from restore_cli.kernels.active_set import project_step
from restore_cli.kernels.fourier import blocked
from restore_cli.kernels.quasi_newton import MOST_PAIRS, close_pair, free_products, mix_direction, mix_gradient
from restore_cli.kernels.vectors import combine
from restore_cli.methods.first_order.admm import primal_dual
from restore_cli.methods.first_order.coarse import axes_to_bin, coarsened, prolonged
from restore_cli.methods.first_order.iteration import Guess, OnStep
from restore_cli.model.problem import DataTerm, Problem

# The pairs that are kept. Each takes two images of memory.
_PAIRS = MOST_PAIRS
_VOLUME_PAIRS = 2
# The steps of an approach. After the convex start a volume takes more than a plane, because its haze is slow to settle
# and it is then small, or the coarsest of several grids. The last number is for after the coarse start.
_APPROACH_STEPS = 18
_VOLUME_APPROACH_STEPS = 50
_STEPS_AFTER_COARSE = 16
# The steps that are spent on those two easier problems, as multiples of the usual number for each.
_CONVEX_EFFORT = 0.8
_COARSE_EFFORT = 1.4
# The scale of the first guess is measured once in this many steps, since that costs a transform.
_STEPS_PER_SCALING = 5
# The shares of the fit's curvature that the first guess gives to K'K and to the identity. Where the intensity varies
# from pixel to pixel, some of that curvature moves to the frequencies that the blur stops.
_BLURRED_SHARE = 0.4
_EVEN_SHARE = 0.01
_VOLUME_EVEN_SHARE = 0.04
# A step that raises the objective is divided by this factor, up to this many times.
_SHORTENING = 4
_MOST_SHORTENINGS = 7

_Item = TypeVar("_Item")
_Filler = TypeVar("_Filler")


@dataclass
class _Pair:
    """A step s, the change y of the gradient that it caused, and the products that the recursion needs."""

    step: Array
    change: Array
    curvature: float  # s'y
    slope: float  # s'g, over the free pixels, for the present gradient
    with_newer: list[float] = field(default_factory=list)  # s'y_j for each newer pair j, from the oldest of them


class Lbfgs:
    """Projected L-BFGS on one problem. It is a `FirstOrder` iteration, and `approach` must be called first."""

    def __init__(self, problem: Problem, watch: OnStep | None = None) -> None:
        self.problem = problem
        axes = axes_to_bin(problem)
        if axes:
            self.x = _coarse_start(problem, axes, watch)
            self._approach_steps = _STEPS_AFTER_COARSE
        else:
            self.x = _convex_start(problem, watch)
            self._approach_steps = _VOLUME_APPROACH_STEPS if problem.is_volume else _APPROACH_STEPS
        self._gradient = problem.zeros()
        self._direction = problem.zeros()
        self._most_pairs = _VOLUME_PAIRS if problem.is_volume else _PAIRS
        self._pairs: list[_Pair] = []  # from the oldest to the newest
        self._circulant = problem.blur.circulant(problem.dtype)

    def guess(self) -> Guess:
        """Return a copy of x."""
        return Guess(kernels.copy(self.x))

    def approach(self, effort: float = 1.0, watch: OnStep | None = None) -> int:
        """Bring x near the minimiser, and count the steps. Old pairs are dropped, as the problem may have changed."""
        self._term = DataTerm(self.problem, with_curvature=False)
        self._gains = self._inverse_spectrum()  # the eigenvalues of H
        self._scale = 1.0
        self._value = self._measure(self.x, self._gradient)
        self._pairs.clear()
        count = round(effort * self._approach_steps)
        self.settle(count, watch)
        return count

    def settle(self, count: int, watch: OnStep | None = None, stride: float = 1.0) -> None:
        """Take `count` steps. `stride` has no effect, as the line search chooses their length."""
        for iteration in range(count):
            has_new_pair = self._step()
            if has_new_pair and iteration % _STEPS_PER_SCALING == 0:
                self._rescale(self._pairs[-1])
            if watch:
                watch(iteration + 1, count)

    def _step(self) -> bool:
        """Take a step, shortened until the objective does not rise, and say whether the step gave a new pair."""
        problem = self.problem
        gammas = self._two_loops()
        if len(self._pairs) == self._most_pairs:  # the oldest pair serves for the last time, and gives up its memory
            oldest = self._pairs.pop(0)
            new_x, new_gradient = oldest.step, oldest.change
        else:
            new_x, new_gradient = problem.zeros(), problem.zeros()
            gammas.insert(0, 0.0)
        # The kernels take three pairs, and `_three` pads a shorter list.
        steps = _three([pair.step for pair in self._pairs], None)[:2]
        # d = scale * `_direction` + sum of gamma_i s_i. The kernel also puts the end of the full step in `new_x`.
        mix_direction(
            self._direction, new_x, self.x, self._gradient, steps, self._scale, _three(gammas, 0.0), problem.floor
        )

        for shortenings in range(_MOST_SHORTENINGS + 1):
            if shortenings:
                project_step(new_x, self._direction, self.x, None, _SHORTENING**-shortenings, problem.floor)
            value = self._measure(new_x, new_gradient)
            if value <= self._value:
                self._value = value
                return self._move_to(new_x, new_gradient)
        self._pairs.clear()
        return False

    def _two_loops(self) -> list[float]:
        """Put r, before its scale, in `_direction`, and return each pair's gamma."""
        pairs, floor = self._pairs, self.problem.floor
        changes = _three([pair.change for pair in pairs], None)

        alphas: list[float] = []
        for pair in reversed(pairs):
            by_newer = sum(alpha * product for alpha, product in zip(alphas, pair.with_newer, strict=True))
            alphas.insert(0, (-pair.slope - by_newer) / pair.curvature)
        factors = _three([-alpha for alpha in alphas], 0.0)
        # `_direction` = -g - sum of alpha_i y_i
        mix_gradient(self._direction, self.x, self._gradient, changes, -1.0, factors, floor)

        self._circulant.filtered(self._direction, self._gains, self._direction)  # multiplies it by H

        products = free_products(self._direction, self.x, self._gradient, changes, floor)  # y_i' `_direction`
        gammas: list[float] = []
        for index, pair in enumerate(pairs):
            by_older = sum(gamma * pairs[older].with_newer[index - older - 1] for older, gamma in enumerate(gammas))
            gammas.append(alphas[index] - (self._scale * products[index] + by_older) / pair.curvature)
        return gammas

    def _move_to(self, new_x: Array, new_gradient: Array) -> bool:
        """Adopt a new x, and keep the pair that led to it if its curvature is positive. Say whether it is kept."""
        step, change = self.x, self._gradient
        older_steps = _three([pair.step for pair in self._pairs], None)[:2]
        # This kernel turns the old x and gradient into s and y in place. `older` has s_i'y and s_i'g for each old pair.
        curvature, slope, *older = close_pair(step, change, new_x, new_gradient, older_steps, self.problem.floor)
        self.x, self._gradient = new_x, new_gradient

        is_kept = curvature > 0
        for pair, with_change, with_gradient in zip(self._pairs, older[::2], older[1::2], strict=False):
            pair.slope = with_gradient
            if is_kept:
                pair.with_newer.append(with_change)
        if is_kept:
            self._pairs.append(_Pair(step, change, curvature, slope))
        return is_kept

    def _rescale(self, pair: _Pair) -> None:
        """Scale the first guess to s'y / y'Hy, over the free pixels."""
        work, floor = self._direction, self.problem.floor
        only_change = (pair.change, None, None)
        mix_gradient(work, self.x, self._gradient, only_change, 0.0, (1.0, 0.0, 0.0), floor)  # work = y
        self._circulant.filtered(work, self._gains, work)
        product = free_products(work, self.x, self._gradient, only_change, floor)[0]
        self._scale = pair.curvature / (product or 1)

    def _measure(self, x: Array, gradient: Array) -> float:
        """Return the objective at x, and put its gradient in `gradient`."""
        problem = self.problem
        return self._term.measure(x, gradient) + problem.penalty.add_gradient(gradient, x, problem.stencil)

    def _inverse_spectrum(self) -> Array:
        """Return the eigenvalues of the first guess H, in the blocked layout of the Fourier kernels."""
        problem, penalty = self.problem, self.problem.penalty
        frequencies = [along_axis.astype(problem.dtype) for along_axis in self._circulant.frequencies()]
        roughness = blocked(penalty.differences.roughness(frequencies).astype(problem.dtype, copy=False))
        penalty_curvature = penalty.weight / max(penalty.smoothing, problem.contrast)
        eigenvalues = self._circulant.power()
        # eigenvalues = (a share of the fit's curvature) K'K + penalty_curvature G'G
        combine(eigenvalues, roughness, problem.stiffness * _BLURRED_SHARE, penalty_curvature)
        eigenvalues += problem.stiffness * (_VOLUME_EVEN_SHARE if problem.is_volume else _EVEN_SHARE)
        return np.reciprocal(eigenvalues, out=eigenvalues)


def _three(items: list[_Item], filler: _Filler) -> tuple[_Item | _Filler, _Item | _Filler, _Item | _Filler]:
    """Fill up a list to the three places that the kernels take."""
    filled: list[_Item | _Filler] = [*items, filler, filler, filler]
    return filled[0], filled[1], filled[2]


def _coarse_start(problem: Problem, axes: list[int], watch: OnStep | None) -> Array:
    """Return the rough minimiser of the problem with its voxels binned along these axes, on the full grid."""
    iteration = Lbfgs(coarsened(problem, axes), watch)
    iteration.approach(_COARSE_EFFORT, watch)
    return prolonged(iteration.x, iteration.problem, problem, axes)


def _convex_start(problem: Problem, watch: OnStep | None) -> Array:
    """Return the root of the rough minimiser of a convex problem, whose penalty is on the image itself.

    The differences of the image are about those of its root, times the slope of the square at the mean intensity.
    """
    penalty, root = problem.penalty, problem.penalty.root
    assert root is not None
    slope = 2 * math.sqrt(float(np.maximum(problem.fit.data, 0).mean()) + root.offset)
    convex = replace(penalty, root=None, weight=penalty.weight / slope, smoothing=penalty.smoothing * slope)
    iteration = primal_dual(replace(problem, penalty=convex))
    iteration.approach(_CONVEX_EFFORT, watch)
    return kernels.copy(root.of(iteration.x))
