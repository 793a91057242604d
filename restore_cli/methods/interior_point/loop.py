"""The outer loop of lad and lmn: follow the central path until the duality gap meets the tolerance.

The duality gap here is relative: gap = (objective - a lower bound on its minimum) / objective. `certificate.py` proves
such a bound. Where that is not possible, the solve ends on an estimate of the gap, and the log says that the result is
not certified.

The "products" are those of each nonnegative variable with its dual slack. At a feasible point, their sum is the
absolute duality gap of the programme. A point is "centred" if its products are all nearly equal, and the centred points
form the central path. There are three values of the gap:

    proven      the gap to the certificate's bound
    promised    the gap that the present dual variables would prove, if they were feasible
    suggested   an unproven estimate, more cautious than `promised`, and at least (sum of the products) / objective

`program.is_linear` is true for lad and false for lmn. The constants are heuristics.
"""

import itertools
import math
from collections.abc import Iterator

from restore_cli.methods.interior_point.centring import Centring
from restore_cli.methods.interior_point.certificate import Certificate, Gap
from restore_cli.methods.interior_point.newton import NewtonStep
from restore_cli.methods.interior_point.program import Program
from restore_cli.methods.monitor import Monitor
from restore_cli.methods.outcome import (
    LEAST_STEPS,
    WARM_START_REDUCTION,
    Figures,
    Solution,
    Status,
    first_order_figures,
)
from restore_cli.model.problem import Problem
from restore_cli.settings import Lad, Lmn

_DEFAULT_TOL = 1e-3
_DEFAULT_MAX_ITER = 200

# The steps aim at (sum of the products) / objective = this factor * (the gap that is to be proven). The true gap is
# only about half of that ratio, which leaves room for a bound that is not tight.
_NEWTON_AIM = 1.2
_FIRST_ORDER_AIM = 0.75

# A warm start by first-order steps hands over to Newton's steps at this value of (sum of the products) / objective. A
# smaller value saves Newton steps, but makes it harder to centre the pixels outside the data's frame, mainly for lad.
_LMN_HAND_OVER = 0.0045
_LAD_HAND_OVER = 0.007
# Under a loose --tol the hand-over is at least this multiple of --tol, so that Newton's steps still have work to do.
_LEAST_HAND_OVER_PER_TOL = 1.5 * WARM_START_REDUCTION

# A warm start is abandoned if its image is still changing and its proven gap exceeds this multiple of the hand-over.
# That happens when first-order steps fill a large masked region too slowly. Newton's steps from such a start would be
# tiny. The limit is higher for lad, whose proven gap is larger for an equally good start.
_LMN_ILL_CENTRED = 8
_LAD_ILL_CENTRED = 23
# The solve then starts from the data. Its first products are multiplied by this, which keeps it further from the
# bounds, and the tolerance of its linear solves is divided by this.
_CAUTION_AFTER_FAILED_START = 10.0
# A warm start is also abandoned if the products later rise by this factor. Along the path they only fall.
_LARGEST_RISE = 2.0

# The solve ends without a proof once the suggested gap is this fraction of the goal.
_UNCERTIFIED_FRACTION = 0.1
# The certificate iterates to tighten its bound only if the promised gap is within this multiple of the goal.
_TIGHTEN_BELOW = 1.5

# The solve has stalled if the gap is above _STALL_RATIO times what it was _STALL_STEPS steps ago.
_STALL_STEPS = 10
_STALL_RATIO = 0.99


def follow_central_path(problem: Problem, settings: Lad | Lmn, monitor: Monitor) -> Solution:
    """Minimise the objective of lad or lmn, and return the iterate with the least objective.

    The `residual` of each recorded step is the relative duality gap of the best iterate so far.
    """
    path = _Path(problem, settings, monitor)
    program = path.program
    max_iter = settings.max_iter or _DEFAULT_MAX_ITER
    monitor.observer.begin(path.tol, max_iter)
    # These values stand if the data already fit exactly. Otherwise each step replaces all of them but `tol`.
    monitor.figures |= {"tol": path.tol, "gap": 0.0, "certified": True, "lower_bound": 0.0}
    if program.is_exact_fit():
        return monitor.finish(program.best_x, program.best_value, Status.CONVERGED)

    if settings.algorithm == "first-order":
        steps = path.first_order_steps()
    else:
        wants_warm_start = settings.warm_start
        if wants_warm_start is None:
            wants_warm_start = settings.algorithm == "mehrotra"
        is_warm = wants_warm_start and path.try_warm_start()
        if not is_warm:
            program.centre_at_data(path.caution)
        monitor.observer.begin(path.goal, max_iter)
        steps = path.newton_steps(is_warm=is_warm)

    status = Status.ITERATION_LIMIT
    for final_status in itertools.islice(steps, max_iter):
        if final_status is not None:
            status = final_status
            break
    if path.is_within_tol:  # the user's tolerance can be met although a stricter goal is not
        status = Status.CONVERGED
    return monitor.finish(program.best_x, program.best_value, status)


class _Path:
    """The state of one solve. Its generators yield None after each step, or a status if the solve should end.

    Attributes:
        tol: The relative gap that the user asked for.
        goal: The relative gap that the steps aim at. After a warm start it can be smaller than `tol`.
        is_within_tol: Whether the last step met `tol`.
        caution: A factor on the products of a start from the data, and a divisor of the linear solves' tolerance. It
            is 1, or `_CAUTION_AFTER_FAILED_START` once a warm start has been abandoned as ill-centred.
    """

    def __init__(self, problem: Problem, settings: Lad | Lmn, monitor: Monitor) -> None:
        self.program = Program(problem)
        self.tol = settings.tol or _DEFAULT_TOL
        self.goal = self.tol
        self.is_within_tol = False
        self.caution = 1.0
        self._certificate = Certificate(problem)
        self._settings = settings
        self._monitor = monitor
        self._least_steps = 1
        self._gap_history: list[float] = []  # after each step, the gap by which a stall is detected

    def try_warm_start(self) -> bool:
        """Move far along the central path by first-order steps. Return False if the data are the better start."""
        program = self.program
        usual_hand_over = _LAD_HAND_OVER if program.is_linear else _LMN_HAND_OVER
        hand_over = max(usual_hand_over, _LEAST_HAND_OVER_PER_TOL * self.tol)
        centring = Centring(program, hand_over, self._monitor)
        if not centring.improves_on_data:
            return False

        has_settled = centring.settle()
        gap = self._certificate.gap(program, goal=hand_over, tighten_below=hand_over)
        largest_gap = (_LAD_ILL_CENTRED if program.is_linear else _LMN_ILL_CENTRED) * hand_over
        if not has_settled and gap.proven > largest_gap and self._certificate.can_repair_duals:
            self.caution = _CAUTION_AFTER_FAILED_START
            return False

        start_gap, figures = self._report(gap, may_end=False)
        figures |= first_order_figures(centring.steps)
        self._monitor.record_start(program.best_x, program.best_value, start_gap, figures)
        # Newton's steps must divide the warm start's gap by a set factor, even if that goes beyond the tolerance.
        self.goal = min(self.tol, start_gap / WARM_START_REDUCTION)
        self._least_steps = LEAST_STEPS
        return True

    def newton_steps(self, *, is_warm: bool) -> Iterator[Status | None]:
        """Take Newton's steps. If they show that a warm start was off the path, start again from the data."""
        program = self.program
        aim = _NEWTON_AIM * self.goal
        largest_product_sum = _LARGEST_RISE * program.product_sum if is_warm else math.inf
        newton = NewtonStep(program, self._settings, aim, self._monitor, self.caution, is_warm=is_warm)
        while program.product_sum <= largest_product_sum:
            inner_iterations, figures = newton.step()
            gap = self._certificate.gap(program, goal=self.goal, tighten_below=_TIGHTEN_BELOW * self.goal)
            # The relative gap may stand still in the first steps, while the objective falls as fast as the gap does.
            absolute_gap = gap.suggested * program.best_value
            yield self._conclude_step(gap, absolute_gap, inner_iterations, figures)

        # The products have risen, so abandon the warm start.
        del newton  # to free its preconditioner before the next is allocated
        self._gap_history.clear()
        program.centre_at_data(self.caution)
        yield from self.newton_steps(is_warm=False)

    def first_order_steps(self) -> Iterator[Status | None]:
        """Take rounds of first-order steps, towards a point of the central path whose gap meets the goal."""
        centring = Centring(self.program, _FIRST_ORDER_AIM * self.goal, self._monitor)
        logged_steps = 0
        while True:
            centring.take_round()
            figures = first_order_figures(centring.steps - logged_steps)
            logged_steps = centring.steps
            gap = self._certificate.gap(self.program, goal=self.goal, tighten_below=self.goal)
            stall_gap = gap.proven + abs(gap.promised)  # progress in either gap counts
            yield self._conclude_step(gap, stall_gap, inner_iterations=0, figures=figures)

    def _conclude_step(self, gap: Gap, stall_gap: float, inner_iterations: int, figures: Figures) -> Status | None:
        """Record a step, and return a status if the solve should end. It has stalled if `stall_gap` stops falling."""
        history = self._gap_history
        history.append(stall_gap)
        has_stalled = len(history) > _STALL_STEPS and stall_gap > _STALL_RATIO * history[-1 - _STALL_STEPS]

        # While a proof may still come, the suggested gap must be far below the tolerance to end the solve.
        may_be_proven = self._certificate.can_repair_duals and not has_stalled
        fraction = _UNCERTIFIED_FRACTION if may_be_proven else 1
        self.is_within_tol = gap.proven <= self.tol or gap.suggested <= fraction * self.tol
        has_met_goal = gap.proven <= self.goal or gap.suggested <= fraction * self.goal

        reported_gap, gap_figures = self._report(gap, may_end=self.is_within_tol)
        program = self.program
        self._monitor.record(program.best_x, program.best_value, reported_gap, inner_iterations, gap_figures | figures)
        if has_met_goal and self._monitor.count >= self._least_steps:
            return Status.CONVERGED
        return Status.STALLED if has_stalled else None

    def _report(self, gap: Gap, *, may_end: bool) -> tuple[float, Figures]:
        """Put the gap in the log's figures for the whole solve. Return that gap, and the figures for this step.

        `may_end` says that the solve has met the tolerance. The proven gap is reported, as certified, in two cases:

        - The solve may end, and the proven gap meets the tolerance.
        - The solve may not end yet, and the certificate has found a bound.

        Otherwise the suggested gap is reported, as not certified.
        """
        program = self.program
        monitor = self._monitor
        bound = self._certificate.bound
        is_certified = gap.proven <= self.tol if may_end else bound > 0
        reported_gap = gap.proven if is_certified else gap.suggested
        figures: Figures = {"gap": reported_gap, "certified": is_certified, "lower_bound": bound * monitor.unit}
        monitor.figures |= figures
        return reported_gap, {"duality_measure": program.product_sum / program.pair_count * monitor.unit} | figures
