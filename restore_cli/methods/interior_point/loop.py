"""The primal-dual loop that serves lad and lmn: follow the central path until the duality gap meets the tolerance."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

from restore_cli.methods.interior_point.centring import Centring
from restore_cli.methods.interior_point.certificate import Certificate, Gap
from restore_cli.methods.interior_point.newton import NewtonStep
from restore_cli.methods.interior_point.program import Program
from restore_cli.methods.monitor import Monitor
from restore_cli.methods.outcome import Figures, Solution, Status
from restore_cli.model.problem import Problem
from restore_cli.settings import Lad, Lmn

_TOL, _MAX_ITER = 1e-3, 200
_AIM = 0.75  # the products' share of the gap; the rest is left for infeasibility

# Down to this gap first-order rounds prove the tolerance sooner than Newton's steps, whose systems are by then
# ill-conditioned. For a smaller one they hand over early, while those steps are still long.
_LEAST_FIRST_ORDER_GAP, _HAND_OVER_GAP = 5e-4, 3e-2
_LEAST_GAP_BY_ADMM = 2e-4
_MOST_ROUNDS, _UNPROVABLE_ROUNDS = 150, 6

# Newton's steps give up on a proof when the gap that they suggest is this share of the tolerance.
_UNCERTIFIED = 0.1
_STEPS_WITHOUT_PROGRESS = 10


def follow_central_path(problem: Problem, settings: Lad | Lmn, monitor: Monitor) -> Solution:
    """Returns the best x that it has seen. A step's `residual` is that x's relative duality gap."""
    program = Program(problem)
    path = _Path(program, Certificate(problem), settings, settings.tol or _TOL, monitor)
    max_iter = settings.max_iter or _MAX_ITER
    monitor.observer.begin(path.tol, max_iter)
    monitor.figures |= {"tol": path.tol, "gap": 0.0, "certified": True, "lower_bound": 0.0}
    if program.is_exact_fit():
        return monitor.finish(program.best, program.least, Status.CONVERGED)
    status = Status.ITERATION_LIMIT
    for verdict in itertools.islice(path.steps(), max_iter):
        if verdict is not None:
            status = verdict
            break
    return monitor.finish(program.best, program.least, status)


@dataclass
class _Path:
    program: Program
    certificate: Certificate
    settings: Lad | Lmn
    tol: float
    monitor: Monitor

    def steps(self) -> Iterator[Status | None]:
        """Take step after step, saying after each whether it is the last."""
        settings, program = self.settings, self.program
        if settings.algorithm == "mehrotra" if settings.warm_start is None else settings.warm_start:
            yield from self._first_order_rounds()
        else:
            program.centre_at_data()
        newton, suggested = NewtonStep(program, settings, _AIM * self.tol, self.monitor), []
        while True:
            inner, figures = newton.step()
            gap = self.certificate.gap(program, worth_proving=10 * self.tol)
            suggested.append(gap.suggested)
            earlier = suggested[:-_STEPS_WITHOUT_PROGRESS]
            stuck = bool(earlier) and gap.suggested > 0.99 * earlier[-1]
            patient = self.certificate.is_attainable and not stuck
            done = gap.proven <= self.tol or gap.suggested <= self.tol * (_UNCERTIFIED if patient else 1)
            self._record(gap, done, inner, figures)
            yield Status.CONVERGED if done else Status.STALLED if stuck else None

    def _first_order_rounds(self) -> Iterator[Status | None]:
        least = _LEAST_GAP_BY_ADMM if self.program.problem.blur.is_circulant else _LEAST_FIRST_ORDER_GAP
        to_the_end = not self.settings.sets_up_newton() and self.tol >= least
        goal = self.tol if to_the_end else max(_HAND_OVER_GAP, self.tol)
        centring = Centring(self.program, _AIM * goal, self.monitor)
        if not centring.helps:
            self.program.centre_at_data()
            return
        rounds = _MOST_ROUNDS if self.certificate.is_attainable and to_the_end else _UNPROVABLE_ROUNDS
        for remaining in reversed(range(rounds)):
            figures = centring.step()
            gap = self.certificate.gap(self.program, worth_proving=math.inf)
            done = to_the_end and (gap.proven <= goal or (not remaining and gap.suggested <= goal))
            self._record(gap, done, 0, figures)
            yield Status.CONVERGED if done else None
            if gap.proven <= goal:
                break
        centring.hand_over()

    def _record(self, gap: Gap, done: bool, inner: int, figures: Figures) -> None:
        """Report the proven gap if there is a proof, unless the solve ends on the suggested one."""
        program, monitor = self.program, self.monitor
        certified = gap.proven <= self.tol if done else self.certificate.bound > 0
        reported = gap.proven if certified else gap.suggested
        verdict: Figures = {
            "gap": reported,
            "certified": certified,
            "lower_bound": self.certificate.bound * monitor.unit,
        }
        monitor.figures |= verdict
        figures = {"duality_measure": program.products / program.pairs * monitor.unit} | verdict | figures
        monitor.record(program.best, program.least, reported, inner, figures)
