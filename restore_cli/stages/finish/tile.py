"""Takes one solved tile through the finishing steps that were asked for.

A "tile" is a part of an image that is solved by itself, and may be the whole image. An `Observation` holds a tile's
data, with their background and each pixel's weight in the fit. The residual is the data less the blurred solution.

The "refinement" recovers texture, by fitting the data and denoising in turn. "Lamps" are clipped highlights. The
"target" is the width that stars are to have, and the "amount" is the fraction of the restoration's change to keep.
"""

from typing import NamedTuple

import numpy as np

from restore_cli.data.stack import Stored
from restore_cli.kernels import Array
from restore_cli.methods import objective_of
from restore_cli.methods.outcome import Figures, Observer, Solution
from restore_cli.model.blur import Blur
from restore_cli.model.observation import Observation
from restore_cli.options.request import Request
from restore_cli.stages.finish.clipped import has_lamps, missing_flux
from restore_cli.stages.finish.refine import Strength, can_refine, refine
from restore_cli.stages.finish.reliability import reliability
from restore_cli.stages.finish.target import at_target, where_significant, with_residual


class SolvedTile(NamedTuple):
    """A tile as its solver leaves it."""

    observed: Observation
    fitted: Observation  # the observation without the pixels that the solver left out around clipped lamps
    psf: Array
    blur: Blur
    solution: Solution


class FinishedTile(NamedTuple):
    """A tile's final values, and what is needed to judge them. The arrays have the observation's shape and units."""

    image: Array
    model: Array  # the image before any residual is added back
    explained: Array  # the blur of the restored scene, which should match the data apart from their noise
    figures: Figures  # what was done, for the log


def finish_tile(
    solved: SolvedTile, request: Request, strength: Strength | None, target_fwhm: float | None, observer: Observer
) -> FinishedTile:
    """Refine a solved tile, restore its clipped highlights, smooth it to the target, and add its residual back.

    Each step is optional. `strength` says how strongly the refinement denoises, and is None for no refinement.
    `target_fwhm` is the width, in pixels, of the Gaussian to smooth with, and is None for no smoothing.
    """
    observed, fitted, psf, blur, solution = solved
    background = 0.0 if observed.background is None else observed.background
    figures: Figures = {}
    assert solution.x is not None
    scene = solution.x  # without the background, and with the pixels beyond the tile's edge that blur into it
    image = solution.image  # cropped to the tile, and with the background

    if strength and can_refine(blur.grid):
        scene = _refined(scene, blur, fitted, request, strength, observer)
        image = scene[blur.frame] + background  # `frame` crops to the tile
        figures["refined"] = True
    explained = blur.apply(scene) + background

    if has_lamps(observed):
        image = image + missing_flux(observed, psf, image, explained)
        figures["clipped_light_added"] = True
    if target_fwhm:
        image = at_target(image, observed, target_fwhm)
        figures["target_fwhm"] = target_fwhm
    model = image
    if request.add_residual:
        if target_fwhm:
            image = where_significant(image, fitted, explained)
        image = with_residual(image, fitted, explained)
        figures["residual_added"] = True

    # A certificate bounds the objective's distance from its minimum, and holds only for the solver's own result.
    is_unaltered = not figures and request.fixed_amount == 1  # every step above records itself in `figures`
    if "certified" in solution.figures and not is_unaltered:
        figures["certified"] = False
    return FinishedTile(image, model, explained, figures)


def blended(original: Stored, restored: Array, amount: float) -> Array:
    """Apply `--amount` to values in the file's own units: original + amount * (restored - original)."""
    if amount == 1:
        return restored
    mixture: Array = amount * restored + (1 - amount) * original.astype(np.float64)
    return mixture


def _refined(
    scene: Array, blur: Blur, fitted: Observation, request: Request, strength: Strength, observer: Observer
) -> Array:
    """Refine the scene, trusting each pixel as far as the solve could fit it."""
    objective = objective_of(request.settings)
    residual = fitted.excess - blur.apply(scene)  # `excess` is the data less their background
    is_absolute_fit = not objective.fit.is_smooth  # it sums absolute residuals, and is meant for data with outliers
    weights, noise = reliability(fitted.whitened(residual), strength.noise, has_outliers=is_absolute_fit)
    if fitted.weights is not None:
        weights = weights * fitted.weights
    strength = strength._replace(noise=noise)
    return refine(scene, blur, residual, weights, strength, nonneg=objective.nonneg, watch=observer.refining)
