"""The primal-dual loop that serves lad and lmn: follow the central path until the duality gap meets the tolerance."""

import itertools
import math
from collections.abc import Iterator

from restore_cli.methods.interior_point.centring import Centring
from restore_cli.methods.interior_point.certificate import Certificate, Gap
from restore_cli.methods.interior_point.newton import NewtonStep
from restore_cli.methods.interior_point.program import Program
from restore_cli.methods.monitor import Monitor
from restore_cli.methods.outcome import (
    CUT_AFTER_WARM_START,
    LEAST_STEPS,
    Figures,
    Solution,
    Status,
    first_order_figures,
)
from restore_cli.model.problem import Problem
from restore_cli.settings import Lad, Lmn

_TOL, _MAX_ITER = 1e-3, 200
# The products' sum that is aimed at, over the goal. The gap is about half of it, and the rest is room for the proof.
_NEWTON_AIM, _FIRST_ORDER_AIM = 1.2, 0.75
# The products' share of the objective where Newton's steps take over: late, but first-order steps must be able to
# centre the margins there, which is harder under an absolute fit.
_HAND_OVER = 0.0045
_LINEAR_HAND_OVER = 0.007
_LEAST_HAND_OVER_PER_TOL = 1.5 * CUT_AFTER_WARM_START  # under a loose --tol, Newton still has work to do
# A start whose proven gap is this many times that share is given up. First-order steps cross a large hole slowly, and
# from so far off the path Newton's steps are tiny. The duals of an absolute fit prove less from an equally good start.
_ILL_CENTRED = 8
_LINEAR_ILL_CENTRED = 23
_MOST_RISE = 2.0  # of the products after a warm start; along the path they only fall
_CAUTION_IN_HOLES = 10.0  # the start is then the data, this much further from the bounds and with tighter solves
# A proof is given up when the gap that the iterates suggest is this share of the goal.
_UNCERTIFIED = 0.1
_WORTH_PROVING = 1.5  # times the goal. A larger gap gets only the quick repair of the duals.
_STEPS_WITHOUT_PROGRESS = 10


def follow_central_path(problem: Problem, settings: Lad | Lmn, monitor: Monitor) -> Solution:
    """Returns the best x that the algorithm has seen. A step's `residual` is that x's relative duality gap."""
    path, max_iter = _Path(problem, settings, monitor), settings.max_iter or _MAX_ITER
    program = path.program
    monitor.observer.begin(path.tol, max_iter)
    monitor.figures |= {"tol": path.tol, "gap": 0.0, "certified": True, "lower_bound": 0.0}
    if program.is_exact_fit():
        return monitor.finish(program.best, program.least, Status.CONVERGED)

    if settings.algorithm == "first-order":
        steps = path.first_order_steps()
    else:
        starts_warm = settings.algorithm == "mehrotra" if settings.warm_start is None else settings.warm_start
        is_warm = starts_warm and path.start_warm()
        if not is_warm:
            program.centre_at_data(path.caution)
        monitor.observer.begin(path.goal, max_iter)
        steps = path.newton_steps(is_warm=is_warm)
    status = next(filter(None, itertools.islice(steps, max_iter)), Status.ITERATION_LIMIT)
    return monitor.finish(program.best, program.least, Status.CONVERGED if path.is_within_tol else status)


class _Path:
    """Its generators take step after step, and say after each how the solve ends, if it does."""

    def __init__(self, problem: Problem, settings: Lad | Lmn, monitor: Monitor) -> None:
        self.program, self._certificate = Program(problem), Certificate(problem)
        self._settings, self._monitor = settings, monitor
        self.tol = self.goal = settings.tol or _TOL
        self.is_within_tol, self._least_steps = False, 1
        self.caution = 1.0
        self._gaps: list[float] = []

    def start_warm(self) -> bool:
        """Says whether it has, which it does unless the data are the better start."""
        program = self.program
        share = max(_LINEAR_HAND_OVER if program.is_linear else _HAND_OVER, _LEAST_HAND_OVER_PER_TOL * self.tol)
        centring = Centring(program, share, self._monitor)
        if not centring.helps:
            return False
        at_rest, gap = centring.settle(), self._certificate.gap(program, share, share)
        ill_centred = _LINEAR_ILL_CENTRED if program.is_linear else _ILL_CENTRED
        if not at_rest and gap.proven > ill_centred * share and self._certificate.is_attainable:
            self.caution = _CAUTION_IN_HOLES
            return False
        start, figures = self._report(gap, is_last=False)
        self._monitor.record_start(program.best, program.least, start, figures | first_order_figures(centring.steps))
        self.goal, self._least_steps = min(self.tol, start / CUT_AFTER_WARM_START), LEAST_STEPS
        return True

    def newton_steps(self, *, is_warm: bool) -> Iterator[Status | None]:
        """Take Newton's steps. If they show that a warm start was off the path, start again from the data."""
        aim = _NEWTON_AIM * self.goal
        most_products = _MOST_RISE * self.program.products if is_warm else math.inf
        newton = NewtonStep(self.program, self._settings, aim, self._monitor, self.caution, is_warm=is_warm)
        while self.program.products <= most_products:
            inner, figures = newton.step()
            gap = self._certificate.gap(self.program, self.goal, _WORTH_PROVING * self.goal)
            yield self._conclude(gap, gap.suggested, inner, figures)

        del newton  # which frees its preconditioner
        self._gaps.clear()
        self.program.centre_at_data(self.caution)
        yield from self.newton_steps(is_warm=False)

    def first_order_steps(self) -> Iterator[Status | None]:
        centring, counted = Centring(self.program, _FIRST_ORDER_AIM * self.goal, self._monitor), 0
        while True:
            centring.take_round()
            figures, counted = first_order_figures(centring.steps - counted), centring.steps
            gap = self._certificate.gap(self.program, self.goal, self.goal)
            yield self._conclude(gap, gap.proven + abs(gap.promised), 0, figures)

    def _conclude(self, gap: Gap, progress: float, inner: int, figures: Figures) -> Status | None:
        """Record a step. `progress` must keep falling."""
        self._gaps.append(progress)
        earlier = self._gaps[:-_STEPS_WITHOUT_PROGRESS]
        is_stuck = bool(earlier) and progress > 0.99 * earlier[-1]
        share = _UNCERTIFIED if self._certificate.is_attainable and not is_stuck else 1
        self.is_within_tol = gap.proven <= self.tol or gap.suggested <= share * self.tol
        is_done = gap.proven <= self.goal or gap.suggested <= share * self.goal
        reported, verdict = self._report(gap, is_last=self.is_within_tol)
        self._monitor.record(self.program.best, self.program.least, reported, inner, verdict | figures)
        if is_done and self._monitor.count >= self._least_steps:
            return Status.CONVERGED
        return Status.STALLED if is_stuck else None

    def _report(self, gap: Gap, *, is_last: bool) -> tuple[float, Figures]:
        """The proven gap if there is a proof, unless the solve may end on the suggested one."""
        program, monitor, bound = self.program, self._monitor, self._certificate.bound
        certified = gap.proven <= self.tol if is_last else bound > 0
        reported = gap.proven if certified else gap.suggested
        verdict: Figures = {"gap": reported, "certified": certified, "lower_bound": bound * monitor.unit}
        monitor.figures |= verdict
        return reported, {"duality_measure": program.products / program.pairs * monitor.unit} | verdict
