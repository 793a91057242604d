"""From a method's settings to its record, and to a solution."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from restore_cli.kernels import Array
from restore_cli.methods import halfquad, interior_point, nncgm, trust_region, tv_saddle
from restore_cli.methods.method import Method
from restore_cli.methods.monitor import Monitor
from restore_cli.methods.outcome import Observer, Solution
from restore_cli.model.blur import Blur
from restore_cli.model.observation import Observation
from restore_cli.model.problem import Objective, Problem
from restore_cli.settings import Halfquad, Lad, Lmn, Nncgm, Settings, TrustRegion, TvSaddle

_MIXING_IMAGES, _REFINING_BYTES = 3, 100

_METHODS: dict[str, Method[Any]] = {
    Lad.name: interior_point.LAD,
    Lmn.name: interior_point.LMN,
    Halfquad.name: halfquad.METHOD,
    Nncgm.name: nncgm.METHOD,
    TrustRegion.name: trust_region.METHOD,
    TvSaddle.name: tv_saddle.METHOD,
}


def method_of(settings: Settings) -> Method[Settings]:
    return _METHODS[settings.name]


def smoothness_setting(settings: Settings) -> str:
    """The name of the setting that decides how smooth the picture is."""
    return method_of(settings).tuned(settings)[0]


def objective_of(settings: Settings) -> Objective:
    objective = method_of(settings).objective(settings)
    differences = replace(objective.penalty.differences, chroma=settings.chroma or 1.0)
    return replace(objective, penalty=replace(objective.penalty, differences=differences))


def bytes_per_pixel(settings: Settings, channels: int = 1, *, is_volume: bool = False) -> int:
    """A bound on a solve's memory, for each channel of each pixel of x, rounded up to a fast transform's size."""
    settings = settings.resolved(is_volume)
    footprint = method_of(settings).footprint(settings, is_volume)
    components = objective_of(settings).penalty.differences.count(is_volume=is_volume)
    images = footprint.images + footprint.fields * components + (_MIXING_IMAGES if channels > 1 else 0)
    is_single = footprint.may_be_single and settings.is_single(is_volume)
    return (4 if is_single else 8) * images + (_REFINING_BYTES if settings.refine and not is_volume else 0)


def solve(
    observed: Observation,
    blur: Blur,
    settings: Settings,
    observer: Observer | None = None,
    score: Callable[[Array], float] | None = None,
) -> Solution:
    """`settings` has nothing left for tuning to fill in. `score` is logged as each step's `psnr`."""
    began, method = time.perf_counter(), method_of(settings)
    # Overflow shows in the objective, where the monitor reports it once and in words.
    with np.errstate(all="ignore"):
        problem = Problem.of(observed, blur, objective_of(settings))
        unit = method.factor * problem.unit
        monitor = Monitor(problem, unit, observer or Observer(), score, began, observed.background)
        return method.minimise(problem, settings.resolved(problem.is_volume), monitor)
