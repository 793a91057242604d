"""One primal-dual interior-point step: that of the paper's section 2.4, or Mehrotra's predictor and corrector.

Each nonnegative variable u has a dual slack s. Let mu be the present mean of their products u s (2.8). The step is
Newton's (2.9), towards the point of the central path (2.7) where every product is sigma mu. Its primal and dual lengths
are each

    beta = min(1, eta beta_max),

where beta_max is the longest step that keeps the variables, or the slacks, nonnegative. The two algorithms differ in
the centring parameter sigma:

    path-following   sigma = max(0.01, (1 - min(beta_primal, beta_dual))^3), with the lengths of the previous step.
    mehrotra         A predictor step aims at mu = 0, and could reach mu_affine. Then sigma = max(0.01,
                     (mu_affine / mu)^3), and the corrector step also cancels the predictor's second-order term du ds.
                     One preconditioner serves both linear solves.

After a warm start the duals are near their optimum, and Mehrotra's step is regularised: a proximal term holds the duals
near their present values. That term caps the pixels' weights in the Newton system. Without the cap, the few pixels that
are fitted exactly get huge weights, and a wide blur spreads their effect further than a sparse preconditioner reaches.

Sources: Fu, Ng, Nikolova and Barlow, doi:10.1137/040615079, which is "the paper" and gives the equation numbers;
Mehrotra, "On the implementation of a primal-dual interior point method", doi:10.1137/0802028; Friedlander and Orban, "A
primal-dual regularized interior-point method for convex quadratic programs", doi:10.1007/s12532-012-0035-2. A constant
for which no source is given is a heuristic.
"""

import math

from restore_cli.kernels.vectors import dot
from restore_cli.linalg.krylov import Stop
from restore_cli.methods.interior_point.program import Program
from restore_cli.methods.interior_point.solvers import ReducedSolver
from restore_cli.methods.interior_point.terms import DirectionSummary
from restore_cli.methods.interior_point.unreduced import BenziGolub, NormalEquations
from restore_cli.methods.monitor import Monitor
from restore_cli.methods.outcome import Figures
from restore_cli.settings import Lad, Lmn

# These three are from section 2.4 of the paper.
_ETA = 0.95  # the fraction of the way to the boundary that a step may go
_FIRST_SIGMA = 0.1
_LEAST_SIGMA = 0.01

# The residual of the linear solve becomes dual infeasibility, so its root mean square is held below
#     _INFEASIBILITY_PER_MU * max(the mu that the step aims at, the present mu / _LARGEST_MU_REDUCTION).
_INFEASIBILITY_PER_MU = 10.0
_LARGEST_MU_REDUCTION = 10
_LOOSEST_INNER_TOL = 0.1
# The default limits on the inner iterations of one step.
_MAX_INNER = 40000
_MAX_UNREDUCED_INNER = 3000  # for the preconditioners `hss` and `normal`, which make no progress beyond this

# The relative residual of the predictor's solve. After a warm start a rough solve predicts equally well, and saves a
# quarter of the conjugate-gradient (CG) iterations.
_PREDICTOR_TOL = 0.01
_WARM_PREDICTOR_TOL = 0.05
# The dual regularisation of lad's fit and of the penalty, as multiples of mu. Chosen by trial on six photographs
# under four PSFs. They save two thirds of lad's CG iterations and a third of lmn's. Larger values need more outer
# steps, or lower the PSNR.
_FIT_REGULARISATION = 100.0
_PENALTY_REGULARISATION = 30.0

# Far from the path, the predictor's feasible length can be tiny. Its second-order term then swamps the real step, and
# mu grows without end. So a step leaves that term out if the length is below this limit. A regularised step always
# keeps the term. The limit is from Salahi, Peng and Terlaky, "On Mehrotra-type predictor-corrector algorithms",
# doi:10.1137/050628787.
_LEAST_PREDICTOR_LENGTH = 0.1


def linear_solver(program: Program, settings: Lad | Lmn) -> ReducedSolver | BenziGolub | NormalEquations:
    """Return the solver of the programme's Newton system that `--preconditioner` selects."""
    if settings.preconditioner == "hss":
        return BenziGolub(program.system, program.problem)
    if settings.preconditioner == "normal":
        return NormalEquations(program.system, program.problem)
    return ReducedSolver(program.system, settings)


class NewtonStep:
    """Takes interior-point steps on a `Program`, and keeps the linear solver and sigma from one to the next."""

    def __init__(
        self,
        program: Program,
        settings: Lad | Lmn,
        final_gap: float,
        monitor: Monitor,
        caution: float = 1.0,
        *,
        is_warm: bool = False,
    ) -> None:
        """Prepare for steps from the programme's present point.

        `final_gap` is the value of (sum of the products) / objective that is enough to meet the tolerance. Aiming far
        below it would only make the systems harder. `caution` divides the tolerance of each step's last linear
        solve. `is_warm` says that the point comes from a warm start.
        """
        self._program = program
        self._settings = settings
        self._final_gap = final_gap
        self._caution = caution
        self._is_regularised = is_warm and settings.algorithm == "mehrotra"
        self._solver = linear_solver(program, settings)
        self._watch = monitor.observer.inner
        self._sigma = _FIRST_SIGMA
        default_max_inner = _MAX_INNER if isinstance(self._solver, ReducedSolver) else _MAX_UNREDUCED_INNER
        self._max_inner = settings.max_inner or default_max_inner

    def step(self) -> tuple[int, Figures]:
        """Take one step, and return its inner iterations and its figures for the log."""
        program = self._program
        mu = program.product_sum / program.pair_count

        # The matrix does not depend on the target, so the preconditioner is built once, for the predictor's target 0.
        program.fit.regularise(_FIT_REGULARISATION * mu if self._is_regularised else 0.0)
        program.penalty.regularise(_PENALTY_REGULARISATION * mu if self._is_regularised else 0.0)
        program.linearise(target=0.0)
        solver_figures = self._solver.prepare()

        inner_iterations = 0
        corrected = False
        if self._settings.algorithm == "mehrotra":
            inner_iterations, predictor_length = self._predict()
            corrected = self._is_regularised or predictor_length >= _LEAST_PREDICTOR_LENGTH

        # Aim at sigma mu, but not below final_mu, which is enough to meet the tolerance. That floor is at most mu / 2,
        # so that it never stops the progress.
        final_mu = self._final_gap * program.best_value / program.pair_count
        target = max(self._sigma * mu, min(final_mu, mu / 2))

        # Solve (2.14) or (3.11) for dx. A corrector starts from the predictor's dx.
        program.linearise(target, corrected=corrected)
        tol = self._inner_tolerance(max(target, mu / _LARGEST_MU_REDUCTION)) / self._caution
        stop = self._stop(tol, self._max_inner - inner_iterations)
        inner_iterations += self._solver.solve(program.rhs, program.dx, stop, resume=corrected)

        # Recover the other steps by (2.16) or (3.12), and move.
        direction = program.recover(target, corrected=corrected)
        beta_primal, beta_dual = self._step_lengths(direction, _ETA)
        program.advance(beta_primal, beta_dual)

        self._sigma = max(_LEAST_SIGMA, (1 - min(beta_primal, beta_dual)) ** 3)
        figures: Figures = {"kind": "newton", "primal_step": beta_primal, "dual_step": beta_dual, **solver_figures}
        return inner_iterations, figures

    def _predict(self) -> tuple[int, float]:
        """Find Mehrotra's predictor and set sigma from it. Return its inner iterations and its feasible length.

        The more the predictor could lower mu, the less centring the real step needs.
        """
        program = self._program
        tol = _WARM_PREDICTOR_TOL if self._is_regularised else _PREDICTOR_TOL
        inner_iterations = self._solver.solve(program.rhs, program.dx, self._stop(tol, self._max_inner // 2))
        direction = program.recover(target=0.0)
        beta_primal, beta_dual = self._step_lengths(direction, eta=1.0)
        change_of_products = (
            beta_primal * direction.sum_du_s
            + beta_dual * direction.sum_u_ds
            + beta_primal * beta_dual * direction.sum_du_ds
        )
        mu_ratio = min(1.0, 1 + change_of_products / program.product_sum)  # mu_affine / mu
        self._sigma = max(_LEAST_SIGMA, mu_ratio**3)
        return inner_iterations, min(beta_primal, beta_dual)

    def _step_lengths(self, direction: DirectionSummary, eta: float) -> tuple[float, float]:
        """Return min(1, eta beta_max) for the primal and for the dual step."""
        # Each inverse limit is 1 / beta_max.
        beta_primal = eta / max(direction.inverse_primal_limit, eta)
        beta_dual = eta / max(direction.inverse_dual_limit, eta)
        if self._program.is_linear:  # lad
            return beta_primal, beta_dual
        # lmn's quadratic programme couples its primal and dual variables, so both need the same length (section 3).
        beta = min(beta_primal, beta_dual)
        return beta, beta

    def _inner_tolerance(self, mu: float) -> float:
        """Return the relative residual of the linear solve that keeps the dual infeasibility in proportion to mu."""
        rhs = self._program.rhs
        inverse_rhs_rms = math.sqrt(rhs.size / (dot(rhs, rhs) or 1))
        return min(_LOOSEST_INNER_TOL, _INFEASIBILITY_PER_MU * mu * inverse_rhs_rms)

    def _stop(self, tol: float, max_iter: int) -> Stop:
        """Return the stopping rule of a linear solve. `--inner-tol` overrides `tol`."""
        return Stop(self._settings.inner_tol or tol, max_iter, self._watch)
