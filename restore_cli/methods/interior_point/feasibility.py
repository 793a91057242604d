"""Move a pair of duals towards feasibility, which makes the lower bound of `certificate` far tighter.

Let x be the image, K the blur, G the differences, y the dual variable of the fit and q that of the penalty. This module
solves

    minimise   1/2 r' inverse(M) r,   where r = K'y + G'q - s  and  M = a K'K + G'G + c I,

over y and q within their bounds, and over a slack s >= 0. Without the constraint x >= 0, s and c are 0. The duals are
feasible when r = 0. The constants a and c balance the steps of y and s against the step of q. M is made circulant, so
that Fourier transforms invert it. With z = inverse(M) r, the projected gradient step

    y <- clip(y - a K z),   q <- clip(q - G z),   s <- clip(s + c z)

then has the right length at every frequency. FISTA accelerates it, with the momentum k / (k + 3) at step k.

Source of FISTA: Beck and Teboulle, "A fast iterative shrinkage-thresholding algorithm for linear inverse problems",
doi:10.1137/080716542.
"""

from typing import NamedTuple

import numpy as np

from restore_cli import kernels
from restore_cli.kernels import Array
from restore_cli.kernels.fourier import to_blocked_layout
from restore_cli.kernels.stencil import add_differences_adjoint, differences
from restore_cli.kernels.vectors import combine
from restore_cli.model.problem import Problem

# The factors a and c, which are heuristics. A small a leaves most of the work to q, because y has little effect on r
# at the pixels of x that lie outside the data's frame.
_FIT_FACTOR = 0.05
_SLACK_FACTOR = 0.01


class _Unknown(NamedTuple):
    """One of y, q and s, with what FISTA needs to move it."""

    value: Array
    ahead: Array  # the extrapolated value, at which the gradient is taken
    work: Array  # holds K z, G z or z, and then the new value
    step_length: float  # the signed factor on K z, G z or z
    lower: Array | float
    upper: Array | float

    @classmethod
    def of(cls, value: Array, step_length: float, lower: Array | float, upper: Array | float) -> "_Unknown":
        """Start at `value`, which will be changed in place."""
        return cls(
            value=value,
            ahead=kernels.copy(value),
            work=kernels.copy(value),
            step_length=step_length,
            lower=lower,
            upper=upper,
        )

    def advance(self, momentum: float) -> None:
        """Take the projected step from `ahead` along `work`, and extrapolate."""
        value, ahead, work = self.value, self.ahead, self.work
        combine(ahead, work, 1, self.step_length)  # ahead += step_length * work
        ahead.clip(self.lower, self.upper, out=work)  # the new value
        # The next `ahead` is new + momentum (new - old). It is formed in `value`, which still holds the old value.
        combine(value, work, -momentum, 1 + momentum)
        ahead[...] = value
        value[...] = work


class Feasibility:
    """FISTA on copies of the duals, which are the attributes `y` and `q`.

    It works in single precision. The certificate repairs the infeasibility that is left, in double precision.
    """

    def __init__(self, problem: Problem, y: Array, q: Array) -> None:
        problem = problem.astype(np.float32)
        self._problem = problem
        self._circulant = problem.blur.circulant(np.float32)
        slack_factor = _SLACK_FACTOR if problem.nonneg else 0.0
        self._inverse_eigenvalues = self._inverse_metric(slack_factor, channels=len(y))

        self.y = kernels.copy(y, np.float32)
        self.q = kernels.copy(q, np.float32)
        self._residual = problem.zeros()
        y_limit = _fit_dual_limit(problem)
        q_limit = problem.penalty.weight
        slack_limit = np.inf if problem.nonneg else 0.0
        slack = self._back_project(self.y, self.q).clip(0.0, slack_limit)
        self._unknowns = (
            _Unknown.of(self.y, -_FIT_FACTOR, -y_limit, y_limit),
            _Unknown.of(self.q, -1, -q_limit, q_limit),
            _Unknown.of(slack, slack_factor, 0.0, slack_limit),
        )
        self._steps = 0

    def run(self, count: int) -> None:
        """Take `count` more steps."""
        problem = self._problem
        y, q, slack = self._unknowns
        for _ in range(count):
            residual = self._back_project(y.ahead, q.ahead)
            combine(residual, slack.ahead, 1, -1)  # r = K'y + G'q - s
            z = slack.work
            self._circulant.filtered(residual, self._inverse_eigenvalues, z)  # z = inverse(M) r
            problem.blur.apply(z, y.work)  # y.work = K z
            differences(q.work, z, problem.stencil)  # q.work = G z

            momentum = self._steps / (self._steps + 3)
            for unknown in self._unknowns:
                unknown.advance(momentum)
            self._steps += 1

    def _inverse_metric(self, slack_factor: float, channels: int) -> Array:
        """Return the eigenvalues of inverse(M), in the memory layout of the compiled Fourier routines."""
        penalty_differences = self._problem.penalty.differences
        # G multiplies each channel's differences by a "strength": 1 for luminance, and --chroma for chroma. Using the
        # greatest strength for every channel gives an upper bound on G'G.
        largest_strength = penalty_differences.strengths(channels).max()
        # `roughness` has the eigenvalues of that bound, and `power()` has those of K'K.
        roughness = penalty_differences.roughness(self._circulant.frequencies()) * largest_strength**2
        eigenvalues = (
            _FIT_FACTOR * self._circulant.power() + to_blocked_layout(roughness.astype(np.float32)) + slack_factor
        )
        inverse_eigenvalues: Array = 1 / np.maximum(eigenvalues, 1e-30)  # `to_blocked_layout` pads with zeros
        return inverse_eigenvalues

    def _back_project(self, y: Array, q: Array) -> Array:
        """Return K'y + G'q, in the memory of `_residual`."""
        self._problem.blur.adjoint(y, self._residual)
        add_differences_adjoint(self._residual, q, self._problem.stencil, 1.0)
        return self._residual


def _fit_dual_limit(problem: Problem) -> Array | float:
    """Return the bound on |y|: the pixel's weight for an absolute fit, infinity for squares, 0 at a masked pixel."""
    weights = 1.0 if problem.fit.weights is None else problem.fit.weights
    if problem.fit.is_smooth:
        return np.where(weights, np.float32(np.inf), np.float32(0))
    return weights
