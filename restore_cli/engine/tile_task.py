"""All that is done to one tile. It needs nothing but its arguments, so it can run on any machine."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from restore_cli.engine.advice import dark_rim_advice
from restore_cli.kernels import Array
from restore_cli.methods import objective_of, solve
from restore_cli.methods.outcome import Figures, Observer, Solution
from restore_cli.model.blur import Blur
from restore_cli.model.boundary import Sides
from restore_cli.model.convolution import Convolution
from restore_cli.model.observation import Observation
from restore_cli.refinement.clipped import is_clipped, missing_light, without_rim
from restore_cli.refinement.refine import can_refine, refine
from restore_cli.refinement.reliability import reliability
from restore_cli.review import Signs, measure
from restore_cli.tuning import Tuned


class RestoredTile(NamedTuple):
    solution: Solution
    signs: Signs
    residual: Array | None  # whitened, and NaN where a pixel is left out


def restore_tile(
    observed: Observation,
    psf: Array,
    sides: Sides,
    tuned: Tuned,
    score: Callable[[Array], float] | None,
    keeps_residual: bool,
    observer: Observer | None,
) -> RestoredTile:
    """Solve; refine if asked; put back any light that clipping hid; and measure the result for the review."""
    observer, has_lamps = observer or Observer(), is_clipped(observed)
    fitted = without_rim(observed, psf) if has_lamps else observed
    blur = Convolution(psf, observed.values.shape, sides)
    solution = solve(fitted, blur, tuned.settings, observer, score)
    x, image = solution.x, solution.image
    assert x is not None
    background = 0.0 if observed.background is None else observed.background

    afterwards: Figures = {}
    if tuned.strength and can_refine(blur.grid):
        x = _refined(x, blur, fitted, tuned, observer)
        image, afterwards["refined"] = x[blur.frame] + background, True
    explained = blur.apply(x) + background
    if has_lamps:
        image = image + missing_light(observed, psf, image, explained)
        afterwards["clipped_light_added"] = True
    if afterwards and "certified" in solution.figures:  # the bound is for the solve's own result
        afterwards["certified"] = False

    residual = fitted.whitened(explained - fitted.values)
    if tuned.noise and blur.grid[1] > 1 and objective_of(tuned.settings).nonneg:
        solution.warnings.extend(dark_rim_advice(residual, tuned.noise))
    finished = replace(solution, image=image, x=None, figures=solution.figures | afterwards)
    signs = measure(fitted, image, explained, has_outliers=not objective_of(tuned.settings).fit.is_smooth)
    return RestoredTile(finished, signs, residual if keeps_residual else None)


def _refined(x: Array, blur: Blur, observed: Observation, tuned: Tuned, observer: Observer) -> Array:
    assert tuned.strength is not None
    objective, residual = objective_of(tuned.settings), observed.whitened(blur.apply(x) - observed.excess)
    weights, noise = reliability(residual, tuned.strength.noise, has_outliers=not objective.fit.is_smooth)
    data = np.where(weights > 0, observed.excess, 0)
    weights = weights if observed.weights is None else weights * observed.weights
    strength = tuned.strength._replace(noise=noise)
    return refine(x, blur, data, weights, strength, nonneg=objective.nonneg, watch=observer.refining)
