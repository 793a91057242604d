"""What the three half-quadratic algorithms share: J(x) = 1/2 |Kx - b|^2 + weight sum phi(Gx), and a transform."""

from functools import cached_property

from restore_cli.kernels.fourier import blocked
from restore_cli.kernels.stencil import Curvature
from restore_cli.kernels.vectors import dot
from restore_cli.linalg.krylov import Operator, identity
from restore_cli.linalg.transform import Transform
from restore_cli.methods.monitor import Monitor
from restore_cli.methods.smooth import Smooth
from restore_cli.model.problem import Problem
from restore_cli.settings import Halfquad


class HalfQuadratic(Smooth[Halfquad]):
    max_inner = 1000

    def __init__(self, problem: Problem, settings: Halfquad, monitor: Monitor) -> None:
        self.stiffness, self.phi = problem.field(), problem.penalty.phi
        super().__init__(problem, settings, monitor)
        blur, self._differences = problem.blur, self.penalty.differences
        # Under a free boundary neither transform is exact, and the blur's own is the quicker.
        self._by_fourier = blur.is_circulant and blur.grid[0] == 1

    def new_curvature(self) -> Curvature:
        return Curvature(self.stiffness)

    def transform_solve(self, curvature: float) -> Operator:
        """The inverse of K'K + curvature G'G by the cosine or Fourier transform, unless no preconditioner is wanted."""
        if self.settings.preconditioner == "none":
            return identity
        if not self._by_fourier:
            return self._transform.operator(1 / (self._transform.gram + curvature * self._transform.roughness))
        circulant = self.problem.blur.circulant(self.x.dtype)
        roughness = blocked(self._differences.roughness(circulant.frequencies()).astype(self.x.dtype))
        gains = 1 / (circulant.power() + curvature * roughness)
        return lambda out, vector: dot(circulant.filtered(vector, gains, out), vector)

    @cached_property
    def _transform(self) -> Transform:
        return Transform(self.problem.blur, self._differences, self.problem.dtype)
