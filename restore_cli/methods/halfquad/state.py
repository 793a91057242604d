"""What the three half-quadratic algorithms share: J(x) = 1/2 |Kx - b|^2 + weight sum phi(Gx), and a transform."""

from restore_cli.kernels.stencil import Curvature
from restore_cli.linalg.krylov import Operator, identity
from restore_cli.linalg.transform import Transform
from restore_cli.methods.monitor import Monitor
from restore_cli.methods.smooth import Smooth
from restore_cli.model.problem import Problem
from restore_cli.settings import Halfquad


class HalfQuadratic(Smooth[Halfquad]):
    max_inner = 1000
    warm_effort = 3

    def __init__(self, problem: Problem, settings: Halfquad, monitor: Monitor) -> None:
        self.stiffness, self.phi = problem.field(), problem.penalty.phi
        super().__init__(problem, settings, monitor, Curvature(self.stiffness))
        preconditioned = settings.preconditioner == "ssor"
        self._transform = Transform(problem.blur, self.penalty.differences, problem.dtype) if preconditioned else None

    def transform_solve(self, curvature: float) -> Operator:
        """The inverse of K'K + curvature G'G by the cosine or Fourier transform, unless no preconditioner is wanted."""
        if self._transform is None:
            return identity
        return self._transform.operator(1 / (self._transform.gram + curvature * self._transform.roughness))
