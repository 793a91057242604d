"""The outer loop of nncgm, halfquad and tv-saddle: choose the precision, warm up, and take Newton's steps."""

import math
from collections import deque
from typing import TypeVar

import numpy as np

from restore_cli.methods.descent import Descent
from restore_cli.methods.monitor import Monitor
from restore_cli.methods.outcome import Solution, Status
from restore_cli.methods.warm_start import Guess
from restore_cli.methods.warm_up import approach_target, settle
from restore_cli.model.problem import Problem
from restore_cli.settings import Halfquad, Nncgm, TvSaddle

_Settings = TypeVar("_Settings", bound=Halfquad | Nncgm | TvSaddle)

# Without --tol, Newton's steps stop when the residual per pixel is this share of sqrt(weight * contrast). One share of
# the first residual would be loose for clean images and tight for noisy.
_SETTLED, _LOOSEST_TOL = 0.005, 0.01
# A potential of single differences is nearly straight along an edge, so that only the blur holds the pixels there.
# Where that passes little, the same residual leaves x far further from the minimiser.
_LEAST_HOLD, _HOLD_PER_TRANSFER = 0.02, 15
# Under a penalty on the root the last of the residual lies in a few sharp peaks, and in a volume it lies in the
# margins. Neither moves the picture much, and both are slow to go.
_SLACK = 20
_STEPS_WITHOUT_PROGRESS = 30


def descend(algorithm: type[Descent[_Settings]], problem: Problem, settings: _Settings, monitor: Monitor) -> Solution:
    """Run in float32 where that can reach the tolerance, at twice the speed, and in float64 otherwise."""
    is_lean = problem.is_volume and not (settings.tol or settings.inner_tol)  # memory was planned for float32
    for dtype in (np.float32,) if is_lean else (np.float32, np.float64):
        state = algorithm(problem.astype(dtype), settings, monitor)
        pixels = math.sqrt(state.x.size)
        resolution = float(np.finfo(dtype).eps) * state.rounding() * pixels
        asked = state.residual * (settings.tol or _settled_tolerance(state.problem, state.residual / pixels))
        if asked > 2 * resolution and (settings.inner_tol or 1) > 1e-5:
            break
    state.target = max(asked, resolution)
    max_iter, first = settings.max_iter or state.max_iter, max(state.residual, state.target)
    first_residual = state.residual * problem.unit / problem.penalty.smoothing_unit(problem.scale)
    monitor.figures |= {"tol": state.target / first, "first_residual": first_residual}
    monitor.observer.begin(state.target / first, max_iter)
    if state.residual <= state.target:
        return monitor.finish(state.x, state.value, Status.CONVERGED)

    if state.starts_warm if settings.warm_start is None else settings.warm_start:
        if settings.tol or settings.sets_up_newton():
            is_done = approach_target(state, first, 0.0 if settings.sets_up_newton() else asked)
        else:
            is_done = settle(state, first, max_iter)
        if is_done:
            return monitor.finish(state.x, state.value, Status.CONVERGED)

    status = _iterate(state, first, max_iter - len(monitor.steps))
    # As where stars come out far brighter than the data.
    if status is Status.STALLED and state.x.dtype == np.float32 and not is_lean:
        guess, target = Guess(state.x.astype(np.float64)), state.target
        del state
        state = algorithm(problem, settings, monitor)
        state.target = target
        state.adopt(guess)
        status = _iterate(state, first, max_iter - len(monitor.steps))
    if status is Status.CONVERGED and settings.tol and state.residual > asked:
        status = Status.STALLED
        monitor.warnings.append(
            f"Rounding puts --tol {settings.tol:g} out of reach, so the solve ends at a looser one, which the log "
            "gives. Loosen --tol, or raise --smoothing."
        )
    if state.x.min() < problem.floor:
        state.x = np.maximum(state.x, problem.floor)
        state.measure()
    return monitor.finish(state.x, state.value, status)


def _settled_tolerance(problem: Problem, first_per_pixel: float) -> float:
    penalty = problem.penalty
    force = penalty.weight * (1 if penalty.has_corner else problem.contrast)
    settled = _SETTLED * math.sqrt(force * problem.contrast * problem.stiffness)
    slack = _SLACK if penalty.root or problem.is_volume else 1
    if penalty.has_corner and not penalty.isotropic:
        median_transfer = math.sqrt(np.median(problem.blur.coarse_spectrum()[1]))
        settled *= min(1.0, _LEAST_HOLD + _HOLD_PER_TRANSFER * median_transfer)
    return slack * min(_LOOSEST_TOL, max(1e-7, settled / (first_per_pixel or 1)))


def _iterate(state: Descent[_Settings], first: float, max_iter: int) -> Status:
    recent: deque[tuple[float, float]] = deque(maxlen=_STEPS_WITHOUT_PROGRESS)
    for _ in range(max_iter):
        outcome = state.step()
        if outcome:
            state.monitor.record(state.x, state.value, state.residual / first, *outcome)
        if state.residual <= state.target:
            return Status.CONVERGED
        stuck = len(recent) == recent.maxlen and state.value >= recent[0][0] and state.residual >= recent[0][1]
        if not outcome or stuck:
            return Status.STALLED
        recent.append((state.value, state.residual))
    return Status.ITERATION_LIMIT
