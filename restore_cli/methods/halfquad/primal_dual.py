"""The default algorithm of `halfquad`: Newton's method with the potential's slope as a separate unknown.

It minimises J(x) = 1/2 |Kx - b|^2 + weight sum phi(t), t = Gx, for the blur K, the data b, the differences G and the
potential phi, which is the penalty's function of one difference. On phi a prime is a derivative, and on a matrix it is
the transpose.

Let n(t) = t / phi'(t). For example, phi(t) = sqrt(t^2 + s^2) has n(t) = sqrt(t^2 + s^2). The dual variable p stands for
the slope phi'(t), so n p = t. Linearising that equation gives

    W = max(1 - p dn/dt, 0) / n,    the "curvature" of each difference; the max keeps W >= 0
    (K'K + weight G'WG) dx = -gradient
    p + dp = phi'(t) + W G dx,    clipped to the range of phi'.

x and p then take the same step length, which a line search on J(x) finds. W equals phi'' once p = phi'(t). Until then,
W can be well above zero where phi'' is nearly zero, which keeps the step from overshooting. So the method converges
even if phi(t) is close to |t|, or is Huber's potential.

The same dx also solves the two-by-two block system of `block_ssor.py`, whose second unknown z has an entry for
each difference. The matrix above is what remains when z is eliminated: the Schur complement.

At sharp edges, where |t| is large, W may vanish. That leaves the system nearly singular and the accepted steps tiny.
So W is computed from (1 - damping) p, which moves W towards 1 / n. The damping grows after a shortened step, and
shrinks after a full step.

The dual variable is that of Chan, Golub and Mulet, "A nonlinear primal-dual method for total variation-based image
restoration". The constants are heuristics.
"""

import math

import numpy as np

from restore_cli.kernels import Array
from restore_cli.kernels.vectors import dot
from restore_cli.linalg.cg import ConjugateGradient
from restore_cli.linalg.krylov import Stop
from restore_cli.methods.first_order import Guess
from restore_cli.methods.halfquad.block_ssor import BlockHessian, BlockSsor
from restore_cli.methods.halfquad.state import HalfQuadratic
from restore_cli.methods.monitor import Monitor
from restore_cli.methods.outcome import Figures
from restore_cli.model.problem import Problem
from restore_cli.settings import Halfquad

_FIRST_DAMPING = 0.1
_DAMPING_DECAY = 0.5  # multiplies the damping after a full step
# The block system has a constant c, and its block for z is the diagonal matrix weight c^2 / (c - W). That is positive
# only if c exceeds every W. So c is this multiple of the greatest W, or of the greatest phi'' if that is larger.
_C_MARGIN = 1.1


class PrimalDualNewton(HalfQuadratic):
    """Newton's iteration on x and p.

    It solves the whole block system only if --omega, the relaxation parameter of the SSOR preconditioner, is not 1.
    """

    starts_warm = True

    def __init__(self, problem: Problem, settings: Halfquad, monitor: Monitor) -> None:
        super().__init__(problem, settings, monitor)
        self._dual = problem.zeros_like_gx()  # p
        self._damping = _FIRST_DAMPING
        self._uses_block_system = settings.preconditioner == "ssor" and settings.omega not in (None, 1)
        if self._uses_block_system:
            self._unknowns = problem.zeros_like_gx(components=len(self.x) + len(self._dual))  # dx and then dz
        else:
            self._unknowns = problem.zeros()  # dx alone
        self._dx = self._unknowns[: len(self.x)]  # a view
        self._cg = ConjugateGradient(self._unknowns)

    def step(self) -> tuple[int, Figures] | None:
        """Take one step. Return its inner iterations and its figures for the log, or None if no step helps."""
        phi = self.phi
        x = self.x
        t = self.stencil.apply(x)
        curvature = phi.curvature(t, (1 - self._damping) * self._dual)  # W
        solve = self._solve_blocks if self._uses_block_system else self._solve_schur
        inner = solve(curvature, self.inner_stop())
        new_dual = phi.slope(t) + curvature * self.stencil.apply(self._dx)
        np.clip(new_dual, -phi.greatest_slope, phi.greatest_slope, out=new_dual)

        def move_to(length: float) -> float:
            """Go this far along the step, and return J(x) there."""
            self.x = x + length * self._dx
            return self.measure()

        length = self.backtrack(move_to, self.value, dot(self.gradient, self._dx))
        if not length:
            return None
        self._dual += length * (new_dual - self._dual)
        if length == 1:
            self._damping *= _DAMPING_DECAY
        else:
            self._damping = min(self._damping / math.sqrt(length), 1)
        return inner, {"step_length": length}

    def penalty_dual(self) -> Array:
        """Return p times the weight, which is how a `Guess` holds the dual variable."""
        return self.penalty.weight * self._dual

    def adopt_dual(self, guess: Guess) -> None:
        """Take p from a warm start, if that has a dual variable."""
        if guess.dual is not None:
            self._dual = guess.dual / self.penalty.weight

    def _solve_schur(self, curvature: Array, stop: Stop) -> int:
        """Solve (K'K + weight G'WG) dx = -gradient by conjugate gradients, and return the number of iterations.

        This replaces `_solve_blocks` when omega = 1, because it then has the same iterates at a third of the cost.
        The preconditioner is K'K + mean(weight W) G'G, which a cosine or Fourier transform inverts.
        """
        np.multiply(curvature, self.penalty.weight, out=self.penalty_curvature)  # puts weight W into `system`
        mean_curvature = float(self.penalty_curvature.mean()) or self.penalty.weight  # W can be zero everywhere
        preconditioner = self.transform_inverse(mean_curvature)
        return self._cg.solve(self.system, preconditioner, -self.gradient, self._dx, stop)

    def _solve_blocks(self, curvature: Array, stop: Stop) -> int:
        """Find the same dx from the block system, with block SSOR, and return the number of iterations."""
        c = _C_MARGIN * max(float(curvature.max()), self.phi.greatest_curvature)
        hessian = BlockHessian.of(self.system, self.penalty.weight, c, curvature)
        rhs = np.zeros_like(self._unknowns)
        rhs[: len(self.x)] = -self.gradient
        inverse_of_x_block = self.transform_inverse(hessian.a)  # that block is K'K + a G'G, with a = weight c
        ssor = BlockSsor(hessian, inverse_of_x_block, self.settings.omega or 1.0)
        return self._cg.solve(hessian, ssor, rhs, self._unknowns, stop)
