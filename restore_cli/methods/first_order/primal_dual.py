"""The over-relaxed primal-dual iteration that `admm` and `chambolle_pock` share. It solves

    minimise over x   f(Kx) + g(Gx) + ridge/2 |x|^2,   perhaps with x >= 0,

where K is the blur, f is the fit to the data, G takes finite differences, and g is the penalty: the weight times the
sum of a function of the differences, the "potential". Replacing f and g by their convex conjugates f* and g* gives

    min over x, max over y and q   y'Kx - f*(y) + q'Gx - g*(q) + ridge/2 |x|^2.

Apart from the ridge and the constraint, which each subclass treats in its own way, one step is

    y      += relax (prox of sigma_fit f*     at (y + sigma_fit K ahead)      - y)
    q      += relax (prox of sigma_penalty g* at (q + sigma_penalty G ahead)  - q)
    change  = -inverse(M) (K'y + G'q)
    ahead   = x + 2 change
    x      += relax change

    y       `fit_dual`, of the data's shape. It tends to the derivative of f.
    q       `penalty_dual`, of shape (components of Gx, depth, rows, columns). It tends to the derivative of g.
    ahead   the extrapolated x
    sigma   the two dual step sizes. Callers set only the primal "step size", and a larger one gives smaller sigmas.
    relax   the over-relaxation, between 1 and 2
    M       the metric: any matrix that is at least sigma_fit K'K + sigma_penalty G'G. The subclasses differ in M.

For total variation, the proximal map of g* projects on a ball whose radius is the weight. The smoothed potential
sqrt(|t|^2 + d^2) is the length of the vector (t, d), so its dual lies in a ball with one more component, which is
called the height. Huber's potential stands in for the other edge-preserving potentials, since its proximal map
has a closed form.

An "approach" is the first run of steps, which brings x near the minimiser. The "contrast" is the mean difference
between neighbouring pixels. A fit is "smooth" if it is differentiable, as all but the absolute fit are. The "smoothing"
is the potential's constant d. `problem.stiffness` is the fit's curvature at a typical pixel.

Source: Chambolle and Pock, "A first-order primal-dual algorithm for convex problems with applications to imaging",
doi:10.1007/s10851-010-0251-1. The constants are heuristics.
"""

import math
from abc import ABC, abstractmethod
from typing import ClassVar

from restore_cli import kernels
from restore_cli.kernels import Array
from restore_cli.kernels.first_order import Ball, DualStep, penalty_dual_step
from restore_cli.methods.first_order.iteration import Guess, OnStep
from restore_cli.model.problem import Problem

_RELAXATION = 1.7  # `relax` in the equations above

# The threshold of the Huber potential that best approximates each potential, in units of the smoothing. "sqrt" needs
# no approximation, because the height accounts for its smoothing.
_HUBER_THRESHOLD = {"sqrt": 0.0, "log": 2.0, "logcosh": 1.2, "huber": 1.0}
# Below its threshold h, Huber's potential is t^2 / (2 h). With this h and no limit on the dual, it is exactly t^2.
_QUADRATIC_THRESHOLD = 0.5

# The limits of the step size under a smooth fit, in units of 1 / (the fit's curvature).
_SHORTEST_STEP = 0.5
_LONGEST_STEP = 300
# Under an absolute fit, the step size is contrast / max(weight, this value).
_LEAST_WEIGHT_FOR_STEP = 0.02
# The upper limit on contrast / smoothing in `sharpness`. A potential with no smoothing gets this value.
_SHARPEST_RATIO = 1e4


class PrimalDual(ABC):
    """The dual variables and the step sizes of the primal-dual iteration. It implements `iteration.FirstOrder`."""

    # The first step size of an approach divided by its last. Long steps move x far, and short ones make it accurate.
    slowdown: ClassVar[float]
    # An approach takes `base_steps`, plus `steps_per_decade` for each decade of `sharpness`.
    base_steps: ClassVar[int]
    steps_per_decade: ClassVar[int]

    def __init__(self, problem: Problem, sides: tuple[int, ...]) -> None:
        """Start with zero duals. `sides` are the depth, rows and columns of the grid on which the subclass keeps x."""
        penalty = problem.penalty
        self.problem = problem
        self._stencil = problem.stencil
        self._dual = kernels.full((self._stencil.components, *sides), 0, problem.dtype)  # q
        self._height = None
        if penalty.potential == "sqrt" and penalty.smoothing:
            # A group is the differences of one pixel that share a square root. Each group has one height, which
            # starts at the top of the ball.
            group_count = len(self._dual) // problem.group
            self._height = kernels.full((group_count, *sides), penalty.weight, problem.dtype)
        self.fit_dual = kernels.full(problem.blur.shape, 0, problem.dtype)

    @property
    @abstractmethod
    def x(self) -> Array:
        """A copy of x on the problem's grid, which satisfies any constraint."""

    @property
    @abstractmethod
    def penalty_dual(self) -> Array:
        """The dual q on the problem's grid. It is not a copy."""

    @abstractmethod
    def run(
        self, count: int, first_size: float, last_size: float, watch: OnStep | None = None, mu: float = 0.0
    ) -> None:
        """Take `count` steps, whose size changes from `first_size` towards `last_size`.

        With mu > 0, every bound is replaced by a logarithmic barrier of weight mu. The steps then lead to a point on
        the central path of the interior-point method, and not to the minimiser.
        """

    def approach(self, effort: float = 1.0, watch: OnStep | None = None) -> int:
        """Bring x near the minimiser with ever shorter steps, and return their number."""
        count = round(effort * (self.base_steps + self.steps_per_decade * self.sharpness()))
        first_size, last_size = self.step_range()
        self.run(count, first_size, last_size, watch)
        return count

    def settle(self, count: int, watch: OnStep | None = None, stride: float = 1.0) -> None:
        """Take `count` steps of the size with which an approach ends. `stride` has no effect here."""
        _, size = self.step_range()
        self.run(count, size, size, watch)

    def guess(self) -> Guess:
        """Return a feasible copy of x, with the penalty's dual."""
        return Guess(self.x, self.penalty_dual)

    def step_range(self) -> tuple[float, float]:
        """Return the first and the last step size of an approach."""
        size = self.step_size()
        return size, size / self.slowdown

    def step_size(self, contrast: float | None = None) -> float:
        """Return a long primal step size: the typical size of Gx over the typical size of its dual.

        `contrast` is the mean difference between neighbouring pixels of x. By default it is that of the data.
        """
        problem = self.problem
        penalty = problem.penalty
        contrast = contrast or problem.contrast
        if not problem.fit.is_smooth:
            return contrast / max(penalty.weight, _LEAST_WEIGHT_FOR_STEP)
        # Gx is about the contrast. The dual is about the weight under an edge-preserving potential, and about
        # weight * contrast under the quadratic one.
        size = (contrast if penalty.preserves_edges else 1) / penalty.weight
        return min(max(size, _SHORTEST_STEP / problem.stiffness), _LONGEST_STEP / problem.stiffness)

    def sharpness(self) -> float:
        """Return how sharp the potential's corner at zero is: log10(contrast / smoothing), from 0 to 4.

        The sharper the corner, the slower Newton's method is, and the more first-order steps are worth taking.
        """
        penalty = self.problem.penalty
        if not penalty.preserves_edges:
            return 0.0
        ratio = self.problem.contrast / max(penalty.smoothing, 1e-30)
        return math.log10(min(max(ratio, 1), _SHARPEST_RATIO))

    def move_penalty_dual(self, ahead: Array, step: DualStep) -> None:
        """Update the dual q from the extrapolated image `ahead`."""
        penalty = self.problem.penalty
        if penalty.preserves_edges:
            radius = penalty.weight
            threshold = _HUBER_THRESHOLD[penalty.potential] * penalty.smoothing
        else:
            radius = math.inf
            threshold = _QUADRATIC_THRESHOLD
        # The proximal map multiplies q by `shrink`, raises any height, and projects the result into the ball.
        shrink = 1 / (1 + step.sigma * threshold / penalty.weight)
        height_increase = step.sigma * penalty.smoothing
        ball = Ball(height=self._height, group=self.problem.group, shrink=shrink, lift=height_increase, radius=radius)
        penalty_dual_step(self._dual, ahead, ball, self._stencil, step)


def relaxation_at(iteration: int, count: int) -> float:
    """Return the over-relaxation for one step of a run. The last step has none, so that it ends within all bounds."""
    return _RELAXATION if iteration + 1 < count else 1.0


def interpolate_step_size(first_size: float, last_size: float, fraction: float) -> float:
    """Return the step size at a fraction of the way through a run. Its reciprocal changes linearly."""
    return 1 / (1 / first_size + (1 / last_size - 1 / first_size) * fraction)
