"""One primal-dual interior-point step: section 2.4 of the paper, or Mehrotra's predictor and corrector.

The step is Newton's towards the point of the central path where every product of a variable and its slack is sigma mu,
mu being their present mean. The paper takes sigma from the last step's length. Mehrotra takes it from a trial step
towards zero, and corrects for that step's curvature, solving twice with one preconditioner.

After a warm start the duals are near their optimum, and Mehrotra's step is regularised: a proximal term holds them near
their present values, as in Friedlander and Orban, "A primal-dual regularized interior-point method for convex quadratic
programs". That caps the largest stiffnesses, which belong to the few pixels that are fitted exactly, and which no local
preconditioner can follow under a wide blur.
"""

import math

from restore_cli.kernels.vectors import dot
from restore_cli.linalg.krylov import Stop
from restore_cli.methods.interior_point.program import Program
from restore_cli.methods.interior_point.solvers import ReducedSolver
from restore_cli.methods.interior_point.terms import Reach
from restore_cli.methods.interior_point.unreduced import BenziGolub, NormalEquations
from restore_cli.methods.monitor import Monitor
from restore_cli.methods.outcome import Figures
from restore_cli.settings import Lad, Lmn

_ETA = 0.95  # the share of the way to the boundary that a step may go
_FIRST_SIGMA, _LEAST_SIGMA = 0.1, 0.01

# The linear residual becomes dual infeasibility. Per pixel it may be this many times the mu that the step aims at.
_INFEASIBILITY = 10.0
_LOOSEST, _MAX_INNER = 0.1, 40000
# The relative residual of the trial step's solve. After a warm start a rough one predicts as well, and saves a quarter
# of the CG iterations.
_PREDICTOR_TOL = 0.01
_WARM_PREDICTOR_TOL = 0.05
# The dual regularisation of an absolute fit and of the penalty, as multiples of mu. Chosen by trial on six photographs
# under four PSFs. They save two thirds of lad's CG iterations and a third of lmn's. More costs steps, or PSNR.
_FIT_REGULARISATION = 100.0
_PENALTY_REGULARISATION = 30.0

# Far from the path a trial step can be far shorter than its direction. That direction's curvature then swamps the real
# step, and mu grows without end, so the correction is left out. See Salahi, Peng and Terlaky, "On Mehrotra-type
# predictor-corrector algorithms", whose limit this is.
_LEAST_TRIAL_LENGTH = 0.1

_MAX_BASELINE_INNER = {"hss": 3000, "normal": 3000}  # beyond this they only stagnate


def linear_solver(program: Program, settings: Lad | Lmn) -> ReducedSolver | BenziGolub | NormalEquations:
    if settings.preconditioner in ("hss", "normal"):
        kind = BenziGolub if settings.preconditioner == "hss" else NormalEquations
        return kind(program.system, program.problem)
    return ReducedSolver(program.system, settings)


class NewtonStep:
    """`final_share` of the objective in the products meets the tolerance. Aiming lower only makes harder systems."""

    def __init__(
        self,
        program: Program,
        settings: Lad | Lmn,
        final_share: float,
        monitor: Monitor,
        caution: float = 1.0,
        *,
        is_warm: bool = False,
    ) -> None:
        self._is_regularised = is_warm and settings.algorithm == "mehrotra"
        self._caution = caution
        self._program, self._settings, self._final_share = program, settings, final_share
        self._solver, self._watch, self._sigma = linear_solver(program, settings), monitor.observer.inner, _FIRST_SIGMA
        self._max_inner = settings.max_inner or _MAX_BASELINE_INNER.get(settings.preconditioner, _MAX_INNER)

    def step(self) -> tuple[int, Figures]:
        program, corrected = self._program, self._settings.algorithm == "mehrotra"
        mu, final_mu = program.products / program.pairs, self._final_share * program.least / program.pairs
        program.fit.regularise(_FIT_REGULARISATION * mu if self._is_regularised else 0.0)
        program.penalty.regularise(_PENALTY_REGULARISATION * mu if self._is_regularised else 0.0)
        program.linearise(0.0)
        figures = self._solver.prepare()
        inner = 0
        if corrected:
            inner, trial_length = self._predict()
            corrected = self._is_regularised or trial_length >= _LEAST_TRIAL_LENGTH
        target = max(self._sigma * mu, min(final_mu, mu / 2))
        program.linearise(target, corrected=corrected)
        stop = self._stop(self._tolerance(max(target, mu / 10)) / self._caution, self._max_inner - inner)
        inner += self._solver.solve(program.rhs, program.dx, stop, resume=corrected)
        primal, dual = self._lengths(program.recover(target, corrected=corrected), _ETA)
        program.advance(primal, dual)
        self._sigma = max(_LEAST_SIGMA, (1 - min(primal, dual)) ** 3)
        return inner, {"kind": "newton", "primal_step": primal, "dual_step": dual, **figures}

    def _predict(self) -> tuple[int, float]:
        """Take the trial step, and return its inner iterations and its length.

        The more of mu that it could remove, the less centring the real step needs.
        """
        program = self._program
        tol = _WARM_PREDICTOR_TOL if self._is_regularised else _PREDICTOR_TOL
        inner = self._solver.solve(program.rhs, program.dx, self._stop(tol, self._max_inner // 2))
        reach = program.recover(0.0)
        primal, dual = self._lengths(reach, 1.0)
        change = primal * reach.by_primal + dual * reach.by_dual + primal * dual * reach.by_both
        self._sigma = max(_LEAST_SIGMA, min(1.0, 1 + change / program.products) ** 3)
        return inner, min(primal, dual)

    def _lengths(self, reach: Reach, share: float) -> tuple[float, float]:
        """The quadratic programme couples its primal and dual variables, so there the two lengths are one."""
        primal, dual = share / max(reach.primal, share), share / max(reach.dual, share)
        return (primal, dual) if self._program.is_linear else (min(primal, dual), min(primal, dual))

    def _tolerance(self, mu: float) -> float:
        rhs = self._program.rhs
        return min(_LOOSEST, _INFEASIBILITY * mu * math.sqrt(rhs.size / (dot(rhs, rhs) or 1)))

    def _stop(self, tol: float, most: int) -> Stop:
        return Stop(self._settings.inner_tol or tol, most, self._watch)
