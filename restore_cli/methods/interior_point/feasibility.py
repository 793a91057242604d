"""Moves a pair of duals towards the feasible set of `certificate`, which makes its bound far tighter.

FISTA (Beck and Teboulle) minimises |K'y + G'q - s| over y and q within their bounds and a slack s >= 0. The norm is
that of the inverse of a K'K + G'G + c, so that one Fourier transform makes a step of length 1 suit every frequency.
"""

import numpy as np

from restore_cli import kernels
from restore_cli.kernels import Array
from restore_cli.kernels.fourier import blocked
from restore_cli.kernels.stencil import add_differences_adjoint, differences
from restore_cli.kernels.vectors import combine
from restore_cli.model.problem import Problem

# a and c. A larger a would leave the margins, which no datum sees, to a y that cannot reach them.
_ON_FIT, _ON_SLACK = 0.05, 0.01


class Feasibility:
    """`y` and `q` are the duals so far. It works in single precision, and the certificate makes up the rest."""

    def __init__(self, problem: Problem, y: Array, q: Array) -> None:
        self._problem = problem = problem.astype(np.float32)
        blur, differences, weight = problem.blur, problem.penalty.differences, problem.penalty.weight
        self._circulant, self._on_slack = blur.circulant(np.float32), _ON_SLACK * problem.nonneg
        roughness = differences.roughness(self._circulant.frequencies()) * differences.strengths(len(y)).max() ** 2
        metric = _ON_FIT * self._circulant.power() + blocked(roughness.astype(np.float32)) + self._on_slack
        self._gains = 1 / np.maximum(metric, 1e-30)  # the blocks are padded with zeros
        on_fit = problem.fit.weights if problem.fit.weights is not None else 1.0
        on_fit = np.where(on_fit, np.float32(np.inf), np.float32(0)) if problem.fit.is_smooth else on_fit
        self._bounds = (-on_fit, on_fit), (-weight, weight), (0.0, np.inf if problem.nonneg else 0.0)
        self.y, self.q, self._pull = kernels.copy(y, np.float32), kernels.copy(q, np.float32), problem.zeros()
        self._now = [self.y, self.q, self._back_projected(self.y, self.q).clip(*self._bounds[2])]
        self._ahead, self._work = ([kernels.copy(part) for part in self._now] for _ in range(2))
        self._steps = 0

    def run(self, count: int) -> None:
        problem = self._problem
        for _ in range(count):
            combine(self._back_projected(*self._ahead[:2]), self._ahead[2], 1, -1)
            self._circulant.filtered(self._pull, self._gains, self._work[2])
            problem.blur.apply(self._work[2], self._work[0])
            differences(self._work[1], self._work[2], problem.stencil)
            momentum, self._steps = self._steps / (self._steps + 3), self._steps + 1
            parts = self._now, self._ahead, self._work, (-_ON_FIT, -1, self._on_slack), self._bounds
            for now, ahead, slope, length, bounds in zip(*parts, strict=True):
                combine(ahead, slope, 1, length)
                ahead.clip(*bounds, out=slope)
                combine(now, slope, -momentum, 1 + momentum)
                ahead[...], now[...] = now, slope

    def _back_projected(self, y: Array, q: Array) -> Array:
        add_differences_adjoint(self._problem.blur.adjoint(y, self._pull), q, self._problem.stencil, 1.0)
        return self._pull
