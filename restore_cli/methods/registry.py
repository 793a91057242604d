"""From a method's settings to its objective and its algorithm."""

import time
from collections.abc import Callable

import numpy as np

from restore_cli.kernels import Array
from restore_cli.methods.descent import Descent, descend
from restore_cli.methods.halfquad.alternating import Alternation
from restore_cli.methods.halfquad.newton import AugmentedNewton
from restore_cli.methods.halfquad.primal_dual import PrimalDual
from restore_cli.methods.interior_point.loop import follow_central_path
from restore_cli.methods.monitor import Monitor
from restore_cli.methods.nncgm.active_set import ActiveSet
from restore_cli.methods.nncgm.alternating import DualAlternation
from restore_cli.methods.nncgm.projected_newton import ProjectedNewton
from restore_cli.methods.nncgm.semi_smooth import SemiSmoothNewton
from restore_cli.methods.outcome import Observer, Solution
from restore_cli.methods.trust_region.radius_loop import fit_to_noise
from restore_cli.methods.tv_saddle.outer import LaggedDiffusivity, SaddleNewton
from restore_cli.model.blur import Sides
from restore_cli.model.problem import Objective, Problem
from restore_cli.settings import Boundary, Halfquad, Lad, Lmn, Nncgm, Settings, TrustRegion, TvSaddle

Regularised = Lad | Lmn | Halfquad | Nncgm | TvSaddle

_NNCGM: dict[str, type[Descent[Nncgm]]] = {
    "active-set": ActiveSet,
    "semi-smooth": SemiSmoothNewton,
    "projected-newton": ProjectedNewton,
    "alternating": DualAlternation,
}
_HALFQUAD: dict[str, type[Descent[Halfquad]]] = {
    "primal-dual": PrimalDual,
    "newton": AugmentedNewton,
    "alternating": Alternation,
}
_TV_SADDLE: dict[str, type[Descent[TvSaddle]]] = {"newton": SaddleNewton, "lagged": LaggedDiffusivity}


def fit_factor(settings: Settings) -> float:
    """lmn and halfquad leave the 1/2 off their fit, so theirs is twice the `Objective` that is minimised."""
    return 2.0 if isinstance(settings, Lmn | Halfquad) else 1.0


def objective_of(settings: Regularised) -> Objective:
    """What these settings minimise, in the units of the data. An automatic value counts as zero."""
    weight = (settings.weight or 0.0) / fit_factor(settings)
    if isinstance(settings, Lad | Lmn):
        if isinstance(settings, Lad):
            return Objective(fit="absolute", weight=weight, order=settings.order, nonneg=settings.nonneg)
        return Objective(weight=weight, order=settings.order, nonneg=settings.nonneg)
    smoothing = settings.smoothing or 0.0
    if isinstance(settings, Halfquad):
        return Objective(weight=weight, smoothing=smoothing, potential=settings.potential, order=settings.order)
    if isinstance(settings, TvSaddle):
        return Objective(weight=weight, smoothing=smoothing, isotropic=True)
    smoothing *= settings.algorithm != "alternating"
    ridge = settings.ridge or 0.0
    return Objective(weight=weight, smoothing=smoothing, isotropic=True, nonneg=settings.nonneg, ridge=ridge)


def solve(
    data: Array,
    psf: Array,
    boundary: Boundary | Sides,
    settings: Settings,
    observer: Observer | None = None,
    score: Callable[[Array], float] | None = None,
) -> Solution:
    """Restore one plane, in which the pixels to leave out of the fit are not finite.

    `settings` has no automatic weight, smoothing or noise level left. `score` is logged as each step's `psnr`.
    """
    began, observer = time.perf_counter(), observer or Observer()
    problem = Problem.of(data, psf, boundary)
    # Overflow shows in the objective, where the monitor reports it once and in words.
    with np.errstate(all="ignore"):
        if isinstance(settings, TrustRegion):
            return fit_to_noise(
                problem, settings, Monitor(problem, problem.scale * problem.scale, observer, score, began)
            )
        objective = objective_of(settings)
        monitor = Monitor(problem, fit_factor(settings) * objective.unit(problem.scale), observer, score, began)
        return _minimise(problem, objective.scaled(problem.scale), settings, monitor)


def _minimise(problem: Problem, objective: Objective, settings: Regularised, monitor: Monitor) -> Solution:
    if isinstance(settings, Lad | Lmn):
        return follow_central_path(problem, objective, settings, monitor)
    if isinstance(settings, Halfquad):
        return descend(_HALFQUAD[settings.algorithm], problem, objective, settings, monitor)
    if isinstance(settings, TvSaddle):
        return descend(_TV_SADDLE[settings.algorithm], problem, objective, settings, monitor)
    return descend(_NNCGM[settings.algorithm], problem, objective, settings, monitor)
