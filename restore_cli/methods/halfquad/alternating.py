"""Alternating minimisation of the augmented function: the paper's baseline, equation (1.10).

The best z for a given x is Gx - phi'(Gx) / c. Put into the solve for x, it leaves (K'K + weight c G'G) dx = -gradient,
with the same matrix at every step. Convergence is linear, and slow when the smoothing is small.
"""

from restore_cli.linalg.cg import ConjugateGradient
from restore_cli.methods.halfquad.state import HalfQuadratic
from restore_cli.methods.monitor import Monitor
from restore_cli.methods.outcome import Figures
from restore_cli.model.problem import Problem
from restore_cli.settings import Halfquad

_INNER_TOL = 0.1


class Alternation(HalfQuadratic):
    max_iter = 5000

    def __init__(self, problem: Problem, settings: Halfquad, monitor: Monitor) -> None:
        super().__init__(problem, settings, monitor)
        curvature = problem.penalty.weight * self.phi.greatest_curvature
        self.stiffness.fill(curvature)
        self._solve_h11 = self.transform_solve(curvature)
        self._cg, self._ascent = ConjugateGradient(self.x), problem.zeros()

    def step(self) -> tuple[int, Figures]:
        iterations = self._cg.solve(
            self.system, self._solve_h11, self.gradient, self._ascent, self.fixed_stop(_INNER_TOL)
        )
        self.x -= self._ascent
        self.measure()
        return iterations, {}
