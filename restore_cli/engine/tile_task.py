"""All that is done to one tile. It needs nothing but its arguments, so it can run on any machine."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from restore_cli.engine.advice import negative_share
from restore_cli.kernels import Array
from restore_cli.methods import objective_of, solve
from restore_cli.methods.outcome import Figures, Observer, Solution
from restore_cli.model.blur import Blur
from restore_cli.model.boundary import Sides
from restore_cli.model.observation import Observation
from restore_cli.model.psf.figures import is_blob
from restore_cli.model.varying import blur_for
from restore_cli.stages.finish.clipped import has_lamps, missing_light, without_rim
from restore_cli.stages.finish.refine import can_refine, refine
from restore_cli.stages.finish.reliability import reliability
from restore_cli.stages.finish.target import at_target, where_significant, with_residual
from restore_cli.stages.inspect.flaws import Mask
from restore_cli.stages.review import Signs, dark_rims, measure
from restore_cli.stages.weight import Tuned


class RestoredTile(NamedTuple):
    solution: Solution
    signs: Signs
    residual: Array | None  # whitened, and NaN where a pixel is left out
    outliers: Mask | None
    fitted: int  # pixels
    negative: float  # how many lie clearly below a bound on the result


class Finish(NamedTuple):
    """What is asked for after the solve."""

    target_fwhm: float | None = None
    adds_residual: bool = False
    keeps_residual: bool = False  # for a report


def restore_tile(
    observed: Observation,
    psf: Array,
    sides: Sides,
    tuned: Tuned,
    finish: Finish,
    score: Callable[[Array], float] | None,
    observer: Observer | None,
) -> RestoredTile:
    """Solve; refine, smooth and add what is asked for; and measure the result for the review."""
    observer, objective = observer or Observer(), objective_of(tuned.settings)
    # The rim of clipped light does no harm under a smooth, round PSF, and says where the light lies.
    fitted = observed if has_lamps(observed) and is_blob(psf[0]) else without_rim(observed)
    blur = blur_for(psf, observed.field, observed.values.shape, sides)
    solution = solve(fitted, blur, tuned.settings, observer, score)
    x, background = solution.x, 0.0 if observed.background is None else observed.background
    assert x is not None
    afterwards: Figures = {}
    if tuned.strength and can_refine(blur.grid):
        x, afterwards["refined"] = _refined(x, blur, fitted, tuned, observer), True
    image, explained = x[blur.frame] + background if afterwards else solution.image, blur.apply(x) + background
    if has_lamps(observed):
        image, afterwards["clipped_light_added"] = image + missing_light(observed, psf, image, explained), True
    if finish.target_fwhm:
        image, afterwards["target_fwhm"] = at_target(image, observed, finish.target_fwhm), finish.target_fwhm
    expected = (tuned.noise or 0.0) if observed.psf_error else 0.0
    signs = measure(fitted, image, explained, has_outliers=not objective.fit.is_smooth, expected=expected)
    if finish.adds_residual:
        image = where_significant(image, fitted, explained) if finish.target_fwhm else image
        image, afterwards["residual_added"] = with_residual(image, fitted, explained), True
        signs = signs._replace(unexplained=0.0)
    if afterwards and "certified" in solution.figures:  # the bound is for the solve's own result
        afterwards["certified"] = False
    residual = fitted.whitened(explained - fitted.values)
    if tuned.noise and blur.grid[1] > 1 and objective.nonneg:
        signs = signs._replace(rims=dark_rims(residual, tuned.noise))
    finished = replace(solution, image=image, x=None, figures=solution.figures | afterwards)
    signs = signs._replace(below_floor=negative_share(observed.excess, tuned.noise or 0.0) if objective.nonneg else 0.0)
    negative = signs.below_floor * residual.size
    count = int(np.count_nonzero(np.isfinite(observed.values)))
    return RestoredTile(
        finished, signs, residual if finish.keeps_residual else None, observed.outliers, count, negative
    )


def _refined(x: Array, blur: Blur, observed: Observation, tuned: Tuned, observer: Observer) -> Array:
    assert tuned.strength is not None
    objective, residual = objective_of(tuned.settings), observed.excess - blur.apply(x)
    weights, noise = reliability(
        observed.whitened(residual), tuned.strength.noise, has_outliers=not objective.fit.is_smooth
    )
    weights = weights if observed.weights is None else weights * observed.weights
    strength = tuned.strength._replace(noise=noise)
    return refine(x, blur, residual, weights, strength, nonneg=objective.nonneg, watch=observer.refining)
