"""Limited-memory BFGS, projected on x >= 0. It serves the penalty on the square root of the image.

The unknown x is that root. The problem is not convex in x, so the primal-dual iterations do not apply.

Let g be the gradient, and let a "pair" be a step s of x with the change y of g that it caused. With the pairs in order
of age, the two-loop recursion gives the direction d:

    alpha_i = s_i'(-g - sum of alpha_j y_j over the newer pairs) / s_i'y_i
    r       = scale H (-g - sum of alpha_i y_i)
    gamma_i = alpha_i - y_i'(r + sum of gamma_j s_j over the older pairs) / s_i'y_i
    d       = r + sum of gamma_i s_i

The products s_i'y_j are kept from when each pair was made, so the loops need no pass over the images. A pixel that is
zero and has g >= 0 is left out of g, r and d. The other pixels are called "free".

H is the initial estimate of the inverse Hessian. Photon noise has about the same variance everywhere in the square
root of an image, so the fit's curvature in x is nearly uniform. The Hessian is then near a sum of multiples of K'K, G'G
and I, for the blur K and the differences G. A Fourier transform inverts that sum. The scalar `scale` is s'y / y'Hy for
a recent pair.

x starts at the rough minimiser of an easier problem. For a large volume, that is the same problem on a coarser grid
(the "coarse start"). Otherwise it is a convex problem, which the primal-dual iterations solve far sooner (the "convex
start"). The "approach" is the first run of L-BFGS steps from either start.

Source: Liu and Nocedal, "On the limited memory BFGS method for large scale optimization", doi:10.1007/BF01589116. The
constants were chosen by trial on the scenes of `make bench ONLY="photons skies volumes"`.
"""

import math
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from restore_cli import kernels
from restore_cli.kernels import Array
from restore_cli.kernels.active_set import project_step
from restore_cli.kernels.fourier import to_blocked_layout
from restore_cli.kernels.quasi_newton import MOST_PAIRS, close_pair, free_products, mix_direction, mix_gradient
from restore_cli.kernels.vectors import combine
from restore_cli.methods.first_order.admm import primal_dual_for
from restore_cli.methods.first_order.coarse import axes_to_bin, coarsened, interpolate_to_full_grid
from restore_cli.methods.first_order.iteration import Guess, OnStep
from restore_cli.model.problem import DataTerm, Problem


@dataclass(frozen=True, kw_only=True)
class _Tuning:
    """The constants that differ between planes and volumes."""

    most_pairs: int  # the pairs that are kept, each of which takes two images of memory
    steps_after_convex: int  # the steps of an approach from the convex start
    # The multiple of I in inverse(H), as a fraction of the fit's curvature. Where the intensity varies from pixel to
    # pixel, some of that curvature moves to frequencies that the blur removes, and K'K cannot represent it.
    identity_share: float


_PLANE = _Tuning(most_pairs=MOST_PAIRS, steps_after_convex=18, identity_share=0.01)
# A volume needs more steps, because of its out-of-focus haze. Those steps are cheap, since only a small or coarsened
# volume has a convex start.
_VOLUME = _Tuning(most_pairs=2, steps_after_convex=50, identity_share=0.04)

_STEPS_AFTER_COARSE = 16  # the steps of an approach from the coarse start
# The steps that are spent on each easier problem, as a multiple of the steps of its usual approach.
_CONVEX_EFFORT = 0.8
_COARSE_EFFORT = 1.4
_STEPS_PER_SCALING = 5  # `scale` is measured once in this many steps, since that costs a product with H
_BLUR_SHARE = 0.4  # the multiple of K'K in inverse(H), as a fraction of the fit's curvature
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
    """Projected L-BFGS on one problem. It implements `iteration.FirstOrder`. Call `approach` before `settle`."""

    def __init__(self, problem: Problem, watch: OnStep | None = None) -> None:
        self.problem = problem
        self._tuning = _VOLUME if problem.is_volume else _PLANE
        axes = axes_to_bin(problem)
        if axes:
            self.x = _coarse_start(problem, axes, watch)
            self._approach_steps = _STEPS_AFTER_COARSE
        else:
            self.x = _convex_start(problem, watch)
            self._approach_steps = self._tuning.steps_after_convex
        self._gradient = problem.zeros()
        self._direction = problem.zeros()
        self._pairs: list[_Pair] = []  # from the oldest to the newest
        self._circulant = problem.blur.circulant(problem.dtype)

    def guess(self) -> Guess:
        """Return a copy of x."""
        return Guess(kernels.copy(self.x))

    def approach(self, effort: float = 1.0, watch: OnStep | None = None) -> int:
        """Bring x near the minimiser, and return the number of steps.

        H and the gradient are computed afresh and old pairs are dropped, as the caller may have replaced the problem.
        """
        self._data_term = DataTerm(self.problem, with_curvature=False)
        self._gains = self._eigenvalues_of_h()  # filtering an image with these multiplies it by H
        self._scale = 1.0
        self._value = self._evaluate(self.x, self._gradient)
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
        # `mix_direction` below always combines three steps s_i. It reads the oldest from `new_x`, and then overwrites
        # `new_x`. The other two come from `_kept_steps`.
        if len(self._pairs) == self._tuning.most_pairs:
            oldest = self._pairs.pop(0)  # this is its last use, so its arrays can hold the new point
            new_x, new_gradient = oldest.step, oldest.change
        else:
            new_x, new_gradient = problem.zeros(), problem.zeros()
            gammas.insert(0, 0.0)  # `new_x` holds no step, so its factor is zero
        # Set `_direction` to d = scale * `_direction` + sum of gamma_i s_i, and set new_x = max(x + d, 0).
        factors = _pad_to_three(gammas, 0.0)
        kept_steps = self._kept_steps()
        mix_direction(self._direction, new_x, self.x, self._gradient, kept_steps, self._scale, factors, problem.floor)

        for shortenings in range(_MOST_SHORTENINGS + 1):
            if shortenings:
                length = _SHORTENING**-shortenings
                project_step(new_x, self._direction, self.x, None, length, problem.floor)  # max(x + length d, 0)
            value = self._evaluate(new_x, new_gradient)
            if value <= self._value:
                self._value = value
                return self._move_to(new_x, new_gradient)
        self._pairs.clear()  # no length helped, so x stays, and the next direction uses H alone
        return False

    def _kept_steps(self) -> tuple[Array | None, Array | None]:
        """Return the pairs' steps, padded with None. At most two are left once `_step` has made room for a new one."""
        first, second, _ = _pad_to_three([pair.step for pair in self._pairs], None)
        return first, second

    def _two_loops(self) -> list[float]:
        """Put r / scale in `_direction`, and return each pair's gamma."""
        pairs, floor = self._pairs, self.problem.floor
        changes = _pad_to_three([pair.change for pair in pairs], None)

        alphas: list[float] = []
        for pair in reversed(pairs):
            # The sum of alpha_j s_i'y_j over the newer pairs j, which are the only ones in `alphas` so far.
            newer_sum = sum(alpha * product for alpha, product in zip(alphas, pair.with_newer, strict=True))
            alphas.insert(0, (-pair.slope - newer_sum) / pair.curvature)
        factors = _pad_to_three([-alpha for alpha in alphas], 0.0)
        # `_direction` = -g - sum of alpha_i y_i
        mix_gradient(self._direction, self.x, self._gradient, changes, -1.0, factors, floor)

        self._circulant.filtered(self._direction, self._gains, out=self._direction)  # multiplies it by H

        products = free_products(self._direction, self.x, self._gradient, changes, floor)  # y_i' `_direction`
        gammas: list[float] = []
        for i, pair in enumerate(pairs):
            # The sum of gamma_j s_j'y_i over the older pairs j. Pair j's list `with_newer` starts at pair j + 1.
            older_sum = sum(gamma * pairs[j].with_newer[i - (j + 1)] for j, gamma in enumerate(gammas))
            gammas.append(alphas[i] - (self._scale * products[i] + older_sum) / pair.curvature)
        return gammas

    def _move_to(self, new_x: Array, new_gradient: Array) -> bool:
        """Adopt a new x, and keep the pair that led to it if s'y > 0. Say whether the pair is kept."""
        step, change = self.x, self._gradient
        older_steps = self._kept_steps()
        # `close_pair` turns the old x and gradient into s and y in place. It returns
        #     s'y, s'g, s_1'y, s_1'g, s_2'y, s_2'g,
        # where s_1 and s_2 are the older steps, and g is the new gradient.
        curvature, slope, *older = close_pair(step, change, new_x, new_gradient, older_steps, self.problem.floor)
        self.x, self._gradient = new_x, new_gradient

        is_kept = curvature > 0
        for pair, step_dot_change, step_dot_gradient in zip(self._pairs, older[::2], older[1::2], strict=False):
            pair.slope = step_dot_gradient
            if is_kept:
                pair.with_newer.append(step_dot_change)
        if is_kept:
            self._pairs.append(_Pair(step, change, curvature, slope))
        return is_kept

    def _rescale(self, pair: _Pair) -> None:
        """Set `scale` to this pair's s'y / y'Hy, where y'Hy is summed over the free pixels."""
        work, floor = self._direction, self.problem.floor
        only_change = (pair.change, None, None)
        mix_gradient(work, self.x, self._gradient, only_change, 0.0, (1.0, 0.0, 0.0), floor)  # work = y
        self._circulant.filtered(work, self._gains, out=work)  # work = H y
        product = free_products(work, self.x, self._gradient, only_change, floor)[0]  # y'Hy
        self._scale = pair.curvature / (product or 1)

    def _evaluate(self, x: Array, gradient: Array) -> float:
        """Return the objective at x, and put its gradient in `gradient`."""
        problem = self.problem
        return self._data_term.measure(x, gradient) + problem.penalty.add_gradient(gradient, x, problem.stencil)

    def _eigenvalues_of_h(self) -> Array:
        """Return the eigenvalues of H, in the layout that `self._circulant.filtered` reads."""
        problem, penalty = self.problem, self.problem.penalty
        frequencies = [along_axis.astype(problem.dtype) for along_axis in self._circulant.frequencies()]
        # The eigenvalues of G'G, and then those of K'K.
        roughness = to_blocked_layout(penalty.differences.roughness(frequencies).astype(problem.dtype, copy=False))
        eigenvalues = self._circulant.power()
        # Both curvatures are for a typical pixel. `contrast` is the mean difference between neighbouring pixels.
        fit_curvature = problem.stiffness
        penalty_curvature = penalty.weight / max(penalty.smoothing, problem.contrast)
        # inverse(H) = fit_curvature (_BLUR_SHARE K'K + identity_share I) + penalty_curvature G'G
        combine(eigenvalues, roughness, fit_curvature * _BLUR_SHARE, penalty_curvature)
        eigenvalues += fit_curvature * self._tuning.identity_share
        return np.reciprocal(eigenvalues, out=eigenvalues)


def _pad_to_three(items: list[_Item], filler: _Filler) -> tuple[_Item | _Filler, _Item | _Filler, _Item | _Filler]:
    """Pad a list to three items, because the compiled loops always take three pairs."""
    filled: list[_Item | _Filler] = [*items, filler, filler, filler]
    return filled[0], filled[1], filled[2]


def _coarse_start(problem: Problem, axes: list[int], watch: OnStep | None) -> Array:
    """Return the rough minimiser of the problem with its voxels binned along these axes, on the full grid."""
    iteration = Lbfgs(coarsened(problem, axes), watch)
    iteration.approach(_COARSE_EFFORT, watch)
    return interpolate_to_full_grid(iteration.x, iteration.problem, problem, axes)


def _convex_start(problem: Problem, watch: OnStep | None) -> Array:
    """Return the root of the rough minimiser of a convex problem, whose penalty is on the image itself.

    The image's differences are about `slope` times those of its root, where `slope` is d(image) / d(root) at the mean
    intensity. The weight and the smoothing are converted by that factor.
    """
    penalty, root = problem.penalty, problem.penalty.root
    assert root is not None
    slope = 2 * math.sqrt(float(np.maximum(problem.fit.data, 0).mean()) + root.offset)
    convex = replace(penalty, root=None, weight=penalty.weight / slope, smoothing=penalty.smoothing * slope)
    iteration = primal_dual_for(replace(problem, penalty=convex))
    iteration.approach(_CONVEX_EFFORT, watch)
    return kernels.copy(root.of(iteration.x))
