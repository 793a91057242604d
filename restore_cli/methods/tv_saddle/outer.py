"""The two outer iterations of `tv-saddle`, each of which solves the system of `saddle.py` once per step.

They minimise 1/2 |KU - Z|^2 + alpha sum n, for the blur K, the data Z, the differences B, the weight alpha and the
smoothing beta. At each pixel n = sqrt(|BU|^2 + beta^2). The image U is the attribute `x`. A step finds dU from

    (K'K + alpha B' D^-1 B) dU = -gradient,                                                                  (16)

and then searches along dU. It solves either (16) itself, the "reduced" system, or the equivalent saddle-point system
(15), which has an auxiliary unknown V = D^-1 B dU. The preconditioner of (15) contains a "nested" iterative solve of
(16). The two outer iterations differ in D:

    lagged diffusivity    D^-1 = I / n
    Newton                D^-1 = (I - (p t' + t p') / (2 n)) / n,    a small block at each pixel, where t = BU

The dual variable p, which tends to BU / n, is that of Chan, Golub and Mulet. Newton's iteration takes far fewer steps.

Source: Chen, Fairag and Al-Mahdi, "Preconditioning Techniques for an Image Deblurring Problem". The paper solves one
linear system, with the D of lagged diffusivity, and has no outer iteration. Constants with no stated source are
heuristics.
"""

from dataclasses import replace
from typing import ClassVar

from restore_cli.kernels.vectors import dot
from restore_cli.linalg.cg import ConjugateGradient
from restore_cli.linalg.fsip import Fsip, disc_pattern
from restore_cli.linalg.gmres import FlexibleGmres
from restore_cli.linalg.krylov import Operator, Stop, identity
from restore_cli.linalg.minres import Minres
from restore_cli.methods.chan_golub_mulet import ChanGolubMulet
from restore_cli.methods.monitor import Monitor
from restore_cli.methods.outcome import Figures
from restore_cli.methods.tv_saddle.saddle import TIGHTEST_NESTED_STOP, BlockPreconditioner, SaddleSystem
from restore_cli.model.problem import Problem
from restore_cli.settings import TvSaddle

# Default scales of the preconditioner's blocks: gamma1 for V and gamma2 for dU. The paper's Table 1 has this pair.
_GAMMA1 = 1e-3
_GAMMA2 = 1.0
# The factorised sparse inverse (FSIP) that preconditions (16) links each pixel to its neighbours within this distance.
_FSIP_RADIUS = 2
_RETRY_TOL_FACTOR = 0.01  # if dU leads uphill, the solve is repeated with its tolerance multiplied by this
# MINRES assumes a fixed preconditioner, so the solve that is nested in the preconditioner must be tighter than the
# outer solve. Its tolerance is this multiple of the outer tolerance.
_NESTED_TOL_FACTOR = 0.6


class SaddleNewton(ChanGolubMulet[TvSaddle]):
    """The primal-dual Newton iteration. The base class has p, the matrix of (16) as `system`, and the line search."""

    starts_warm = True
    max_inner = 10000
    moves_dual: ClassVar[bool] = True  # whether a step updates p

    def __init__(self, problem: Problem, settings: TvSaddle, monitor: Monitor) -> None:
        super().__init__(problem, settings, monitor)
        self._fsip: Fsip | None = None
        if settings.preconditioner == "block":
            self._fsip = Fsip(self.system, disc_pattern(_FSIP_RADIUS), as_published=False)
        if settings.krylov == "cg":
            self._cg = ConjugateGradient(self.x)
        else:
            self._set_up_saddle_system()

    def _set_up_saddle_system(self) -> None:
        """Make the system (15), its vectors, its Krylov solver and any preconditioner."""
        settings = self.settings
        alpha = self.penalty.weight
        self._saddle = SaddleSystem(self.system, alpha)
        components = len(self.dual) + len(self.x)  # those of the auxiliary V, and then the channels of dU
        self._rhs = self.problem.zeros_like_gx(components)
        self._unknowns = self.problem.zeros_like_gx(components)
        self._krylov = Minres(self._rhs) if settings.krylov == "minres" else FlexibleGmres(self._rhs)
        self._block: BlockPreconditioner | None = None
        if self._fsip:
            gamma1 = settings.gamma1 or _GAMMA1
            gamma2 = settings.gamma2 or _GAMMA2
            self._block = BlockPreconditioner(self.system, self._fsip, alpha, gamma1, gamma2)

    def step(self) -> tuple[int, Figures] | None:
        """Take one step. Return its inner iterations and its figures for the log, or None if no step helps."""
        self.linearise()
        if self._fsip:
            self._fsip.build()
        solve = self._solve_reduced if self.settings.krylov == "cg" else self._solve_saddle
        stop = self.inner_stop()
        inner, counts = solve(stop)

        leads_uphill = dot(self.direction, self.gradient) >= 0  # possible after a rough solve of (15), not of (16)
        if leads_uphill:
            more_inner, more_counts = solve(replace(stop, tol=stop.tol * _RETRY_TOL_FACTOR))
            inner += more_inner
            counts = {name: count + counts[name] for name, count in more_counts.items()}

        length = self.move(with_dual=self.moves_dual)
        if not length:
            return None
        return inner, {**counts, "step_length": length}

    def iterate_figures(self) -> Figures:
        """Return the figures to log for first-order steps, which solve no linear system."""
        return {"nested_iterations": 0}

    def _solve_reduced(self, stop: Stop) -> tuple[int, dict[str, int]]:
        """Put dU in `direction` by conjugate gradients on (16). Return the iterations, and no further counts."""
        preconditioner: Operator = self._fsip or identity
        iterations = self._cg.solve(self.system, preconditioner, -self.gradient, self.direction, stop)
        return iterations, {}

    def _solve_saddle(self, stop: Stop) -> tuple[int, dict[str, int]]:
        """Put dU in `direction` by solving (15). Return the iterations, and the count of any nested ones."""
        block = self._block
        image_part = slice(len(self.dual), None)  # where dU lies in a vector (V, dU)
        self._saddle.update()
        self._rhs[image_part] = self.gradient  # the part for V stays zero
        if block:
            nested_tol = max(_NESTED_TOL_FACTOR * stop.tol, TIGHTEST_NESTED_STOP.tol)
            block.stop = Stop(nested_tol, TIGHTEST_NESTED_STOP.max_iter, stop.watch)
            block.iterations = 0
        elif not self.settings.inner_tol:  # there is no preconditioner, and the user gave no --inner-tol
            # A residual in the equations for V is divided by D on its way into the residual of (16), and D may be as
            # small as the smoothing. So the tolerance is multiplied by the smoothing.
            stop = replace(stop, tol=stop.tol * min(1, self.penalty.smoothing))

        iterations = self._krylov.solve(self._saddle, block or identity, self._rhs, self._unknowns, stop)
        self.direction[...] = self._unknowns[image_part]
        counts = {"nested_iterations": block.iterations} if block else {}
        return iterations, counts


class LaggedDiffusivity(SaddleNewton):
    """The fixed-point iteration that freezes D = n at the present image. It is `SaddleNewton` with p = 0."""

    starts_warm = False
    moves_dual = False
    max_iter = 2000

    def linearise(self) -> None:
        """Set the system's curvature to alpha / n."""
        self.dual.fill(0)
        super().linearise()
