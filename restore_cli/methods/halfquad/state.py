"""The base class of the three algorithms of `halfquad`.

All minimise J(x) = 1/2 |Kx - b|^2 + weight sum phi(Gx), for the blur K, the data b, the differences G and the potential
phi, which is the penalty's function of one difference. Their linear systems resemble K'K + (a constant) G'G. A cosine
or Fourier transform diagonalises that matrix exactly or nearly, and so gives a preconditioner.
"""

from functools import cached_property

from restore_cli.kernels import Array
from restore_cli.kernels.fourier import to_blocked_layout
from restore_cli.kernels.stencil import Curvature
from restore_cli.kernels.vectors import dot
from restore_cli.linalg.krylov import Operator, identity
from restore_cli.linalg.transform import Transform
from restore_cli.methods.monitor import Monitor
from restore_cli.methods.smooth import Smooth
from restore_cli.model.problem import Problem
from restore_cli.settings import Halfquad


class HalfQuadratic(Smooth[Halfquad]):
    """An iteration on J. Its `system` is K'K + G' diag(penalty_curvature) G, whose diagonal a subclass fills in."""

    max_inner = 1000

    def __init__(self, problem: Problem, settings: Halfquad, monitor: Monitor) -> None:
        self.penalty_curvature = problem.zeros_like_gx()  # zeros with the shape of Gx
        self.phi = problem.penalty.phi
        super().__init__(problem, settings, monitor)
        # `is_circulant` holds for a periodic boundary, and also for a free one, where pixels beyond the data's edges
        # are solved for. Neither transform is exact for a free boundary, and Fourier's is the quicker.
        has_one_channel = problem.blur.grid[0] == 1
        self._uses_fourier = problem.blur.is_circulant and has_one_channel

    def new_curvature(self) -> Curvature:
        """Return the penalty's part of the system, which shares its memory with `penalty_curvature`."""
        return Curvature(self.penalty_curvature)

    def transform_inverse(self, curvature: float) -> Operator:
        """Return an approximate inverse of K'K + curvature G'G, or the identity under --preconditioner none."""
        if self.settings.preconditioner == "none":
            return identity
        if not self._uses_fourier:
            # `gram` has the eigenvalues of K'K, and `roughness` those of G'G.
            return self._transform.operator(1 / (self._transform.gram + curvature * self._transform.roughness))

        # `power` has the eigenvalues of K'K and `roughness` those of G'G. `to_blocked_layout` rearranges a spectrum
        # into the memory layout of the compiled Fourier routines, which `power` already has.
        circulant = self.problem.blur.circulant(self.x.dtype)
        roughness = to_blocked_layout(self.penalty.differences.roughness(circulant.frequencies()).astype(self.x.dtype))
        inverse_eigenvalues = 1 / (circulant.power() + curvature * roughness)

        def solve(out: Array, vector: Array) -> float:
            circulant.filtered(vector, inverse_eigenvalues, out)
            return dot(out, vector)

        return solve

    @cached_property
    def _transform(self) -> Transform:
        return Transform(self.problem.blur, self.penalty.differences, self.problem.dtype)
