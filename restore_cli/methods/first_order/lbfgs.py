"""Limited-memory BFGS (Liu and Nocedal), projected on x >= 0: for the penalty on the root, which has no dual.

In the root, photon noise has the same strength everywhere, so the Hessian is near K'K plus a multiple of G'G. That
matrix, inverted by a Fourier transform, is the first guess that the pairs of steps and gradients then correct. The
start is the minimiser of a stand-in: a convex one, which ADMM finds far sooner, or for a volume a coarser one.
"""

import math
from collections import deque
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from restore_cli import kernels
from restore_cli.kernels import Array
from restore_cli.kernels.active_set import free_descent, project_step
from restore_cli.kernels.fourier import blocked
from restore_cli.kernels.vectors import combine, dot, multiply
from restore_cli.methods.first_order.admm import primal_dual
from restore_cli.methods.first_order.coarse import axes_to_bin, coarsened, prolonged
from restore_cli.methods.first_order.iteration import Guess, OnStep
from restore_cli.model.problem import DataTerm, Problem

_PAIRS, _VOLUME_PAIRS = 3, 2
_APPROACH_STEPS, _CONVEX_EFFORT = 50, 0.8
_STEPS_AFTER_COARSE, _COARSE_EFFORT = 20, 1.4
_STEPS_PER_SCALING = 5
# The shares of the fit's curvature that the first guess gives to K'K and to the identity. Where light varies from
# pixel to pixel, some of that curvature moves to the frequencies that the blur stops.
_BLURRED_SHARE, _EVEN_SHARE = 0.4, 0.01


class _Pair(NamedTuple):
    step: Array
    change: Array  # of the gradient
    product: float


class Lbfgs:
    def __init__(self, problem: Problem, watch: OnStep | None = None) -> None:
        self.problem, axes = problem, axes_to_bin(problem)
        self.x = _coarse_start(problem, axes, watch) if axes else _convex_start(problem, watch)
        self._approach_steps = _STEPS_AFTER_COARSE if axes else _APPROACH_STEPS
        self._gradient, self._direction, self._free, self._work = (problem.zeros() for _ in range(4))
        self._pairs: deque[_Pair] = deque(maxlen=_VOLUME_PAIRS if problem.is_volume else _PAIRS)
        self._circulant = problem.blur.circulant(problem.dtype)

    def guess(self) -> Guess:
        return Guess(kernels.copy(self.x))

    def approach(self, effort: float = 1.0, watch: OnStep | None = None) -> int:
        self._term, self._gains = DataTerm(self.problem, with_curvature=False), self._inverse_spectrum()
        self._value, self._scale = self._measure(self.x, self._gradient), 1.0
        self._pairs.clear()
        self.settle(count := round(effort * self._approach_steps), watch)
        return count

    def settle(self, count: int, watch: OnStep | None = None, stride: float = 1.0) -> None:
        for iteration in range(count):
            pair = self._search(self._aim())
            if pair is None:
                self._pairs.clear()
            elif pair.product > 0:
                self._pairs.append(pair)
                if iteration % _STEPS_PER_SCALING == 0:
                    self._first_guess(self._work, pair.change)
                    self._scale = pair.product / (dot(self._work, pair.change) or 1)
            if watch:
                watch(iteration + 1, count)

    def _aim(self) -> float:
        """The two-loop recursion, on the pixels that are free to move. Returns the length of a full step."""
        work, shares = self._work, []
        free_descent(work, self._free, self.x, self._gradient, self.problem.floor)
        for pair in reversed(self._pairs):
            shares.append(dot(pair.step, work) / pair.product)
            combine(work, pair.change, 1, -shares[-1])
        self._first_guess(work, work)
        scale = self._scale  # which the first pair's pass applies
        for pair, share in zip(self._pairs, reversed(shares), strict=True):
            combine(work, pair.step, scale, share - scale * dot(pair.change, work) / pair.product)
            scale = 1
        multiply(self._direction, work, self._free)
        return scale

    def _search(self, length: float) -> _Pair | None:
        """Move as far along the direction as lowers the value. The oldest pair's arrays are used again."""
        problem, is_full = self.problem, len(self._pairs) == self._pairs.maxlen
        x, gradient = self._pairs.popleft()[:2] if is_full else (problem.zeros(), problem.zeros())
        for shortening in range(8):
            project_step(x, self._direction, self.x, None, length / 4**shortening, problem.floor)
            if (value := self._measure(x, gradient)) <= self._value:
                step, change = self.x, self._gradient
                self.x, self._gradient, self._value = x, gradient, value
                combine(step, x, -1, 1)
                combine(change, gradient, -1, 1)
                return _Pair(step, change, dot(step, change))
        return None

    def _measure(self, x: Array, gradient: Array) -> float:
        problem = self.problem
        return self._term.measure(x, gradient) + problem.penalty.add_gradient(gradient, x, problem.stencil)

    def _first_guess(self, out: Array, vector: Array) -> None:
        multiply(self._direction, vector, self._free)
        self._circulant.filtered(self._direction, self._gains, out, self._free)

    def _inverse_spectrum(self) -> Array:
        problem, penalty, circulant = self.problem, self.problem.penalty, self._circulant
        roughness = blocked(penalty.differences.roughness(circulant.frequencies()).astype(problem.dtype))
        bend = penalty.weight / max(penalty.smoothing, problem.contrast)
        return 1 / (problem.stiffness * (_BLURRED_SHARE * circulant.power() + _EVEN_SHARE) + bend * roughness)


def _coarse_start(problem: Problem, axes: list[int], watch: OnStep | None) -> Array:
    iteration = Lbfgs(coarsened(problem, axes), watch)
    iteration.approach(_COARSE_EFFORT, watch)
    return prolonged(iteration.x, iteration.problem, problem, axes)


def _convex_start(problem: Problem, watch: OnStep | None) -> Array:
    """The differences of the light itself are about those of its root times the slope at the mean."""
    penalty, root = problem.penalty, problem.penalty.root
    assert root is not None
    slope = 2 * math.sqrt(float(np.maximum(problem.fit.data, 0).mean()) + root.offset)
    convex = replace(penalty, root=None, weight=penalty.weight / slope, smoothing=penalty.smoothing * slope)
    iteration = primal_dual(replace(problem, penalty=convex))
    iteration.approach(_CONVEX_EFFORT, watch)
    return kernels.copy(root.of(iteration.x))
