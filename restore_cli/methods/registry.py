"""Look up a method by its settings, and run it."""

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

# Allowances of memory on top of a method's own footprint. Both are heuristics.
_CHANNEL_MIXING_IMAGES = 3  # copies of the image, for converting several channels to luminance and chroma
_REFINEMENT_BYTES = 100  # for each channel of each pixel, for the denoising of --refine

_METHODS: dict[str, Method[Any]] = {
    Lad.name: interior_point.LAD,
    Lmn.name: interior_point.LMN,
    Halfquad.name: halfquad.METHOD,
    Nncgm.name: nncgm.METHOD,
    TrustRegion.name: trust_region.METHOD,
    TvSaddle.name: tv_saddle.METHOD,
}


def method_of(settings: Settings) -> Method[Settings]:
    """Return the record of the method to which these settings belong."""
    return _METHODS[settings.name]


def smoothness_setting(settings: Settings) -> str:
    """Return the name of the setting that decides how smooth the result is, such as `weight`."""
    return method_of(settings).tuned(settings)[0]


def objective_of(settings: Settings) -> Objective:
    """Return the objective that the settings describe, including the penalty's weight on chroma."""
    objective = method_of(settings).objective(settings)
    differences = replace(objective.penalty.differences, chroma=settings.chroma or 1.0)
    return replace(objective, penalty=replace(objective.penalty, differences=differences))


def bytes_per_pixel(settings: Settings, channels: int = 1, *, is_volume: bool = False) -> int:
    """Return a bound on a solve's memory, in bytes for each channel of each pixel.

    To count the pixels, extend the image on each side as far as the PSF reaches, and round each side up to a length
    that suits the fast Fourier transform.
    """
    settings = settings.resolved(is_volume)  # fills in the defaults that differ between planes and volumes
    footprint = method_of(settings).footprint(settings, is_volume)
    # A "field" holds the image's finite differences, and is as large as one image for each kind of difference.
    images_per_field = objective_of(settings).penalty.differences.count(is_volume=is_volume)
    images = footprint.images + footprint.fields * images_per_field
    if channels > 1:
        images += _CHANNEL_MIXING_IMAGES

    is_single = footprint.may_be_float32 and settings.must_stay_float32(is_volume)
    bytes_per_value = 4 if is_single else 8
    total = bytes_per_value * images
    if settings.refine and not is_volume:
        total += _REFINEMENT_BYTES
    return total


def solve(
    observed: Observation,
    blur: Blur,
    settings: Settings,
    observer: Observer | None = None,
    score: Callable[[Array], float] | None = None,
) -> Solution:
    """Restore one observation, a plane or volume with its noise model, by the method that the settings belong to.

    The automatic settings, such as the weight, must already have values. `observer` receives reports of
    progress. `score`, if given, is called with each step's image, and its result is logged as that step's `psnr`.
    """
    began = time.perf_counter()
    method = method_of(settings)
    # NumPy's warnings are silenced, because an overflow reaches the objective, where the monitor reports it clearly.
    with np.errstate(all="ignore"):
        problem = Problem.of(observed, blur, objective_of(settings))
        unit = method.factor * problem.unit  # converts the scaled problem's objective to the one that is reported
        monitor = Monitor(problem, unit, observer or Observer(), score, began, observed.background)
        return method.minimise(problem, settings.resolved(problem.is_volume), monitor)
