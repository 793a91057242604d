"""The primal-dual interior-point loop of section 2.4, which serves lad and lmn.

Each step is Newton's towards the point of the central path where every product of a variable and its slack is sigma mu,
mu being their present mean. The paper takes sigma from the last step's length; Mehrotra's rule takes it from a trial
step towards zero, and corrects for that step's curvature, solving twice with one preconditioner.
"""

import math

import numpy as np

from restore_cli.linalg.krylov import Stop, dot
from restore_cli.methods.interior_point.certificate import Certificate
from restore_cli.methods.interior_point.program import Program
from restore_cli.methods.interior_point.solvers import LinearSolver, ReducedSolver
from restore_cli.methods.interior_point.terms import Reach
from restore_cli.methods.interior_point.unreduced import BenziGolub, NormalEquations
from restore_cli.methods.monitor import Monitor
from restore_cli.methods.outcome import Figures, Solution, Status
from restore_cli.methods.warm_start import warm_start
from restore_cli.model.problem import Objective, Problem
from restore_cli.settings import Lad, Lmn

_TOL, _MAX_ITER, _MAX_INNER = 1e-3, 200, 3000
_ETA = 0.95  # the share of the way to the boundary that a step may go
_FIRST_SIGMA, _LEAST_SIGMA = 0.1, 0.01

_WARM_STEPS = 300
_WARM_GAP = 3e-3  # about how far from optimal those steps leave the sketch

# The linear residual becomes dual infeasibility. Per pixel it may be this many times the mu that the step aims at.
_INFEASIBILITY = 1.0
_LOOSEST = 0.1
# Give up on the certificate when the gap that the iterates suggest is this share of the tolerance.
_UNCERTIFIED = 0.1
_STEPS_WITHOUT_PROGRESS = 10


class _CentralPath:
    def __init__(self, program: Program, solver: LinearSolver, settings: Lad | Lmn, monitor: Monitor) -> None:
        self.program, self.solver, self.settings, self.monitor = program, solver, settings, monitor
        self._sigma = _FIRST_SIGMA

    def step(self, final_mu: float) -> tuple[int, Figures]:
        """`final_mu` meets the tolerance. Aiming below it would only make the linear systems harder."""
        program, corrected = self.program, self.settings.algorithm == "mehrotra"
        mu, inner = program.products / program.pairs, 0
        if corrected:
            program.linearise(0.0)
            figures = self.solver.prepare()
            inner = self.solver.solve(program.rhs, program.dx, self._stop(math.inf))
            reach = program.recover(0.0)
            primal, dual = self._lengths(reach, 1.0)
            change = primal * reach.by_primal + dual * reach.by_dual + primal * dual * reach.by_both
            self._sigma = max(_LEAST_SIGMA, min(1.0, 1 + change / program.products) ** 3)
        target = max(self._sigma * mu, min(final_mu, mu / 4))
        program.linearise(target, corrected=corrected)
        if not corrected:
            figures = self.solver.prepare()
        inner += self.solver.solve(program.rhs, program.dx, self._stop(max(target, mu / 10)), resume=corrected)
        primal, dual = self._lengths(program.recover(target, corrected=corrected), _ETA)
        program.advance(primal, dual)
        self._sigma = max(_LEAST_SIGMA, (1 - min(primal, dual)) ** 3)
        return inner, {"primal_step": primal, "dual_step": dual} | figures

    def _lengths(self, reach: Reach, share: float) -> tuple[float, float]:
        primal, dual = share / max(reach.primal, share), share / max(reach.dual, share)
        return (primal, dual) if self.program.is_linear else (min(primal, dual), min(primal, dual))

    def _stop(self, mu: float) -> Stop:
        rhs, settings = self.program.rhs, self.settings
        tol = min(_LOOSEST, _INFEASIBILITY * mu * math.sqrt(rhs.size / (dot(rhs, rhs) or 1)))
        return Stop(settings.inner_tol or tol, settings.max_inner or _MAX_INNER, self.monitor.observer.inner)


def follow_central_path(problem: Problem, objective: Objective, settings: Lad | Lmn, monitor: Monitor) -> Solution:
    """Returns the best x that it has seen. A step's `residual` is that x's relative duality gap."""
    tol, max_iter = settings.tol or _TOL, settings.max_iter or _MAX_ITER
    monitor.observer.begin(tol, max_iter)
    program, certificate = Program(problem, objective), Certificate(problem, objective)
    best, least = program.x.copy(), program.value
    monitor.figures |= {"tol": tol, "gap": 0.0, "certified": True, "lower_bound": 0.0}
    if least <= problem.count * (1e-14 if program.is_linear else 1e-28) + objective.weight * best.size * 1e-15:
        return monitor.finish(best, least, Status.CONVERGED)

    sketch, mu = None, least / program.pairs
    if settings.algorithm == "mehrotra" if settings.warm_start is None else settings.warm_start:
        sketch = warm_start(problem.astype(np.float32 if problem.contrast > 1e-4 else np.float64), objective, _WARM_STEPS, monitor)
        program.x[...] = sketch.x
        if program.evaluate() < least:
            best[...], least = program.x, program.value
            mu = max(_WARM_GAP, 2 * tol) * least / program.pairs
        else:
            program.x[...], sketch = best, None
    program.centre(mu, sketch)
    path = _CentralPath(program, _linear_solver(program, settings, 2 if sketch else 0), settings, monitor)
    del sketch

    status, gaps = Status.ITERATION_LIMIT, []
    for _ in range(max_iter):
        inner, figures = path.step(tol * least / program.pairs / 2)
        if program.value < least:
            best[...], least = program.x, program.value
        suggested = max(program.products, abs(program.value - certificate.dual_value(program.duals[0]))) / least
        if suggested < 10 * tol or len(gaps) + 1 == max_iter:
            certificate.improve(*program.duals, program.slack)
        proven = 1 - certificate.bound / least
        certified = proven <= max(tol, 2 * suggested)
        gaps.append(gap := proven if certified else suggested)
        monitor.figures |= (verdict := {"gap": gap, "certified": certified, "lower_bound": certificate.bound * monitor.unit})
        figures = {"duality_measure": program.products / program.pairs * monitor.unit} | verdict | figures
        monitor.record(best, least, gap, inner, figures)
        if proven <= tol or suggested <= tol * (_UNCERTIFIED if certificate.is_attainable else 1):
            status = Status.CONVERGED
            break
        if len(gaps) > _STEPS_WITHOUT_PROGRESS and gap > 0.99 * gaps[-1 - _STEPS_WITHOUT_PROGRESS]:
            status = Status.CONVERGED if suggested <= tol else Status.STALLED
            break
    return monitor.finish(best, least, status)


def _linear_solver(program: Program, settings: Lad | Lmn, first_bandwidth: int) -> LinearSolver:
    if settings.preconditioner in ("hss", "normal"):
        kind = BenziGolub if settings.preconditioner == "hss" else NormalEquations
        return kind(program.system, program.objective.weight, program.problem.fitted)
    return ReducedSolver(program.system, settings, first_bandwidth)
