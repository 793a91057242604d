"""Alternating minimisation of the half-quadratic function: `halfquad --algorithm alternating`.

For the blur K, the data b, the differences G and the penalty's function phi of one difference, the objective is

    J(x) = 1/2 |Kx - b|^2 + weight sum phi(Gx).

That is the minimum over an auxiliary variable z of

    J(x, z) = 1/2 |Kx - b|^2 + weight sum [ c/2 (Gx - z)^2 + psi(z) ],

where c is the greatest phi'', and psi(z) is the maximum over s of phi(s) - c/2 (z - s)^2.

The best z for a given x is Gx - phi'(Gx) / c. Putting that z into the solve for x, the paper's (1.10), leaves

    (K'K + weight c G'G) dx = -gradient of J(x),

so z is never stored, and the matrix is the same at every step. Convergence is linear, and slow if c is large.

It is the baseline of Bai, Huang and Ng, "Block-Triangular Preconditioners for Systems Arising from Edge-Preserving
Image Restoration", who have c = 1.
"""

from restore_cli.linalg.cg import ConjugateGradient
from restore_cli.methods.halfquad.state import HalfQuadratic
from restore_cli.methods.monitor import Monitor
from restore_cli.methods.outcome import Figures
from restore_cli.model.problem import Problem
from restore_cli.settings import Halfquad

_INNER_TOL = 0.1  # the relative residual at which conjugate gradients stop; a heuristic


class Alternation(HalfQuadratic):
    """The alternation between z and x, which needs no line search."""

    max_iter = 5000

    def __init__(self, problem: Problem, settings: Halfquad, monitor: Monitor) -> None:
        super().__init__(problem, settings, monitor)
        curvature = problem.penalty.weight * self.phi.greatest_curvature
        self.penalty_curvature.fill(curvature)  # `system` is now K'K + curvature G'G
        self._preconditioner = self.transform_inverse(curvature)
        self._cg = ConjugateGradient(self.x)
        self._minus_dx = problem.zeros()

    def step(self) -> tuple[int, Figures]:
        """Take one step, and return its inner iterations. It has no figures for the log."""
        stop = self.fixed_stop(_INNER_TOL)
        iterations = self._cg.solve(self.system, self._preconditioner, self.gradient, self._minus_dx, stop)
        self.x -= self._minus_dx
        self.measure()
        return iterations, {}
