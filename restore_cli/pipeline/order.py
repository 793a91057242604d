"""The order of the stages. Within one tile, `tile_job.restore_tile` then solves, finishes and measures.

An image is inspected once and prepared once. Any number of attempts can then be made on the preparation, which is how
`auto` retries and finds a multiple of its final weight. A batch prepares and tunes a few files for its shared weight.
"""

from dataclasses import replace

from restore_cli.data.image import Image
from restore_cli.data.stack import Stack
from restore_cli.model.psf import Psf
from restore_cli.options.request import Request
from restore_cli.pipeline import attempting, blending, conserving, preparing
from restore_cli.pipeline.auto import policy, retries
from restore_cli.pipeline.auto.trials import try_psf
from restore_cli.pipeline.records import Inspection, Prepared, Result, Run


def restore_image(image: Image, request: Request, given_psf: Psf | None, pixels: Stack, run: Run) -> Result:
    """Restore an image into `pixels`, which hold zeros. If `auto` keeps a later attempt, the result has other pixels.

    `given_psf` is the user's PSF, unless `request.psf` names one to derive or `auto` is to choose.
    """
    inspection = preparing.inspect(image, request, given_psf, run)
    prepared = prepare(inspection, inspection.request, run)
    if request.is_auto:
        result = _best_attempt(prepared, pixels, run)
    else:
        result = attempt(prepared, prepared.request, pixels, run)
    run.progress.warn(*result.warnings)
    return result


def prepare(inspection: Inspection, request: Request, run: Run, *, fits_stars: bool = True) -> Prepared:
    """Find all that does not depend on the weight. Under `auto`, each choice is made as soon as its evidence is in."""
    traits = inspection.traits if request.is_auto else None
    if traits:
        request = policy.choose_scene_and_psf(request, traits)
    psf = preparing.find_psf(inspection, request, run)
    if traits:
        trials = try_psf(inspection, psf, policy.questions_about_psf(request, traits, psf), run)
        request = policy.choose_model(request, traits, psf, trials)
    recordings, tiling = preparing.plan(inspection, psf, request, run)
    calibration = preparing.calibrate(inspection, recordings, request, run)
    if traits:
        request = policy.choose_mask(request, traits, psf, calibration.flaws)
    if request.point_sources and fits_stars:
        calibration = preparing.fit_stars(inspection, calibration, psf, request, run)
    return Prepared(inspection=inspection, request=request, psf=psf, tiling=tiling, calibration=calibration)


def attempt(prepared: Prepared, request: Request, pixels: Stack, run: Run) -> Result:
    """Choose the weight, solve and finish every tile into `pixels`, blend a photograph, and judge the result.

    `request` is the preparation's, or differs from it only in what no preparation reads: the weight, the solver's
    own settings, `weight_factor`, `mask` auto or none, `add_residual` and `amount`.
    """
    with attempting.interruptible(prepared, request) as so_far:
        so_far.tunings += attempting.tune(prepared, request, run)
        attempting.solve(so_far, pixels, run)
        pixels = blending.blend(so_far, pixels, run)
        return conserving.with_flux(attempting.review(so_far, pixels), run)


def _best_attempt(prepared: Prepared, pixels: Stack, run: Run) -> Result:
    """Make the attempt that `auto` has chosen, and follow the review's suggestions for as long as they help."""
    factor = prepared.request.weight_factor  # a multiple of the weight that `auto` would otherwise end with
    first = best = attempt(prepared, replace(prepared.request, weight_factor=None), pixels, run)
    for _ in range(retries.MOST_RETRIES):
        request = retries.next_request(first, best, run)
        if request is None:
            break
        has_other_psf = request.psf != best.request.psf
        preparation = prepare(prepared.inspection, request, run) if has_other_psf else best.prepared
        retry = attempt(preparation, request, run.spare_pixels(), run)
        if not retries.has_helped(retry.review, best.review):
            break
        best = retry
    if factor is None:
        return best
    return attempt(best.prepared, best.request.with_weight_factor(factor), run.spare_pixels(), run)
