"""A lower bound on the optimum of lad or lmn that holds however inexactly the Newton systems were solved.

The problem is to minimise f(Kx) + w sum |Gx|, where f is the fit, K the blur, G the differences and w the weight. Let y
be a dual of the fit, with the data's shape, and q a dual of the penalty, with the shape of Gx. Let f* be the convex
conjugate of f. By weak duality, -f*(y) is a lower bound on the optimum if

    1. |q| <= w,
    2. f*(y) is finite, which for lad means that |y| is at most the pixel's weight in the fit, and
    3. e = K'y + G'q is nonnegative (if x >= 0 is required) or zero (if x is free).

The iterates satisfy the first two conditions. The "shortfall" is what must be added to e to satisfy the third, and the
duals are "repaired" in three steps:

    a. A multiple of the pixels' weights in the fit is added to y, such that each channel's shortfall sums to zero.
    b. A shortfall with zero sum equals G'Gp for some image p. Gp is added to q.
    c. y and q are divided by the least factor that restores the first two conditions.

In step c, one pixel that exceeds its limit by 1% lowers the whole bound by about 1%. So when a bound is worth the cost,
`feasibility.py` first moves the duals nearer to satisfying all three conditions. The constants are heuristics.
"""

from typing import NamedTuple

import numpy as np

from restore_cli.kernels import Array
from restore_cli.kernels.stencil import add_differences_adjoint
from restore_cli.linalg.laplacian import InverseLaplacian
from restore_cli.methods.interior_point.feasibility import Feasibility
from restore_cli.methods.interior_point.program import Program
from restore_cli.model.fit import Absolute, Squares
from restore_cli.model.problem import Problem

_SPATIAL_AXES = (1, 2, 3)
# A round is _ROUND_STEPS steps of `Feasibility` and then a repair. One call of `gap` takes up to _MOST_ROUNDS rounds.
_ROUND_STEPS = 20
_MOST_ROUNDS = 4
# Those steps are in single precision, and cannot help to prove a relative gap below this.
_LEAST_PROVABLE_GAP = 1e-5
# If the goal is out of reach, the rounds end once the proven gap is within this factor of the promised one.
_NEAR_PROMISE = 1.5
# The coverage, K' times the pixels' weights, says how strongly each pixel of x affects the data. If step b is not
# possible, step a must remove every shortfall, by the multiple max(shortfall / coverage). That is tried only if the
# coverage exceeds this value everywhere.
_LEAST_COVERAGE = 0.01


class Gap(NamedTuple):
    """Three values of the duality gap, each relative to the least objective so far."""

    proven: float  # the gap to the certificate's bound
    promised: float  # the gap that the present duals would prove, if they were feasible; it can be negative
    suggested: float  # unproven, but more cautious than `promised`: at least sum(variable * slack) / objective


class Certificate:
    """The best lower bound on a problem's optimum that any duals have given so far.

    Attributes:
        bound: The bound, in the problem's units. It starts at 0, since the objective is never negative.
        can_repair_duals: Whether the duals of this problem can be repaired at all. If not, the bound stays 0.
    """

    def __init__(self, problem: Problem) -> None:
        assert isinstance(problem.fit, Squares | Absolute)
        self._problem = problem
        self._fit = problem.fit
        self.bound = 0.0

        self._pixel_weights = problem.fit.known if problem.fit.weights is None else problem.fit.weights
        # Adding the pixels' weights to y adds the coverage to e.
        self._coverage = problem.blur.adjoint(self._pixel_weights)
        # No fast transform inverts G'G for second differences, so there step a must do without step b.
        self._can_invert_laplacian = problem.penalty.differences.kind == "first"
        self._inverse_laplacian = InverseLaplacian(problem.penalty.differences, problem.blur.grid)
        is_step_a_enough = problem.nonneg and self._coverage.min() > _LEAST_COVERAGE
        self.can_repair_duals = self._can_invert_laplacian or is_step_a_enough

        # A positive e is allowed under x >= 0, but it lowers the bound by e'x. If the data lie on an offset larger than
        # their range, x is so large that even the rounding errors of e would cost too much. The repair then zeroes e.
        data = problem.fit.data
        self._makes_e_zero = not problem.nonneg or (self._can_invert_laplacian and data.min() > np.ptp(data))

    def gap(self, program: Program, goal: float, tighten_below: float) -> Gap:
        """Improve the bound with the programme's present duals, and return the relative duality gap.

        If the promised gap is at most `tighten_below`, copies of the duals are also moved towards feasibility. That
        ends once the proven gap meets `goal`, or is near a promised gap that misses `goal`.
        """
        y, q = program.duals
        best_value = program.best_value
        dual_value = self._fit.dual_value(y)  # -f*(y)
        suggested = max(program.product_sum, abs(program.value - dual_value)) / best_value
        self.improve(y, q)

        can_tighten = self.can_repair_duals and goal >= _LEAST_PROVABLE_GAP
        feasibility = None
        for _ in range(_MOST_ROUNDS if can_tighten else 0):
            promised = 1 - dual_value / best_value
            proven = 1 - self.bound / best_value
            is_near_promise = promised > goal and proven <= _NEAR_PROMISE * promised
            if promised > tighten_below or proven <= goal or is_near_promise:
                break
            if feasibility is None:
                feasibility = Feasibility(self._problem, y, q)
            feasibility.run(_ROUND_STEPS)
            y = feasibility.y.astype(np.float64)
            q = feasibility.q.astype(np.float64)
            self.improve(y, q)
            dual_value = self._fit.dual_value(y)

        proven = max(0.0, 1 - self.bound / best_value)
        return Gap(proven=proven, promised=1 - dual_value / best_value, suggested=suggested)

    def improve(self, y: Array, q: Array) -> None:
        """Repair copies of the duals y and q, and raise `bound` if they give a better one."""
        if not self.can_repair_duals:
            return
        problem = self._problem
        e = problem.blur.adjoint(y)
        add_differences_adjoint(e, q, problem.stencil, 1.0)
        shortfall = -e if self._makes_e_zero else np.maximum(-e, 0)

        if shortfall.any():
            if self._can_invert_laplacian:
                total_coverage = self._coverage.sum(_SPATIAL_AXES, keepdims=True)
                shift = shortfall.sum(_SPATIAL_AXES, keepdims=True) / total_coverage
                p = self._inverse_laplacian(shortfall - shift * self._coverage)
                q = q + problem.stencil.apply(p)
            else:
                shift = np.max(shortfall / self._coverage)
            y = y + shift * self._pixel_weights

        # Step c. The last two values are the greatest ratios of |q| and |y| to their limits.
        divisor = max(1.0, np.abs(q).max() / problem.penalty.weight, self._fit.infeasibility(y))
        self.bound = max(self.bound, self._fit.dual_value(y / divisor))
