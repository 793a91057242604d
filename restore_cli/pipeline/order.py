"""The order of the stages. Within one tile, `tile_job.restore_tile` then solves, post-processes and reviews.

An image is inspected once (its noise and flaws) and prepared once (its PSF, tiles, calibration and stars). An "attempt"
then chooses the penalty's weight, solves the tiles and reviews the result. Many attempts can share one preparation:
`auto` makes another attempt for each retry, and for `--weight 2x`. Under `--shared-weight`, a batch first chooses the
weights of a few files without solving them, and then uses the median weight for all the files.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

from restore_cli.data.image import Image
from restore_cli.data.stack import Stack
from restore_cli.model.psf import Psf
from restore_cli.options.request import Request
from restore_cli.pipeline import attempting, blending, conserving, preparing, regions
from restore_cli.pipeline.auto import own_planes, policy, retries
from restore_cli.pipeline.auto.trials import try_psf
from restore_cli.pipeline.records import Inspection, Prepared, Result, Run
from restore_cli.pipeline.star_products import require_fitted_stars
from restore_cli.stages.weight import Tuned

FindPsf = Callable[[Inspection, Request, Run], Psf]


def restore_image(image: Image, request: Request, given_psf: Psf | None, pixels: Stack | None, run: Run) -> Result:
    """Restore an image. `output_of` then gives the pixels that are to be saved.

    `given_psf` is the user's PSF. It is None if `request.psf` names a way to derive the PSF, or if `auto` is to choose.
    `pixels` is a zeroed stack for the first attempt to fill, or None to allocate one. Later attempts always allocate.
    """
    inspection = preparing.inspect(image, request, given_psf, run)
    prepared = prepare(inspection, inspection.request, run)
    if request.is_auto:
        result = best_attempt(prepared, pixels, run)
    else:
        result = attempt(prepared, prepared.request, pixels, run)
    run.progress.warn(*result.warnings)
    return result


def output_of(image: Image, result: Result) -> Stack:
    """Return the pixels to save, after `--region` and `--if-doubtful`. `image` is the one passed to `restore_image`."""
    pixels = None if result.keeps_input else result.pixels
    return regions.output_pixels(image, result.request, result.prepared.image, pixels, result.pixels.dtype)


def prepare(
    inspection: Inspection,
    request: Request,
    run: Run,
    *,
    fits_stars: bool = True,
    find_psf: FindPsf = preparing.find_psf,
) -> Prepared:
    """Find everything that does not depend on the weight: the PSF, the tiles, the calibration and the stars.

    Under `auto`, each choice is made as soon as the measurements for it exist. A sweep passes its own `find_psf`, which
    reuses earlier estimates.
    """
    # `auto` chooses by the image's traits. A retry's request already has its choices, and is no longer `is_auto`.
    traits = inspection.traits if request.is_auto else None
    if traits:
        request = policy.choose_scene_and_psf(request, traits)
    psf = find_psf(inspection, request, run)
    if traits:
        trials = try_psf(inspection, psf, policy.questions_about_psf(request, traits, psf), run)
        request = policy.choose_model(request, traits, psf, trials)
    require_fitted_stars(request, run.star_flags)
    recordings, tiling = preparing.plan(inspection, psf, request, run)
    calibration = preparing.calibrate(inspection, recordings, request, run)
    if traits:
        request = policy.choose_mask(request, traits, psf, calibration.flaws)
        request = own_planes.choose_own_planes(request, inspection.image)  # any variance and mask in the input's file
    calibration = regions.cut_down(calibration, psf)  # under `--region`, to the part that is solved
    if request.point_sources and fits_stars:
        calibration = preparing.fit_stars(inspection, calibration, psf, request, run)
    return Prepared(inspection=inspection, request=request, psf=psf, tiling=tiling, calibration=calibration)


def attempt(
    prepared: Prepared, request: Request, pixels: Stack | None, run: Run, tunings: Sequence[Tuned] = ()
) -> Result:
    """Choose the weight, solve every tile into `pixels`, blend a photograph with its input, and judge the result.

    `request` may differ from `prepared.request` only in options that do not affect the preparation: the weight, the
    solver's own settings, `weight_factor`, `amount`, and whether `mask` is auto or none. `tunings` are the settings
    that an earlier search for the weight found. If they are given, the search is skipped.
    """
    if pixels is None:
        pixels = run.allocate_pixels(prepared.image.stack.shape)
    if run.reference and prepared.image.region:
        run = replace(run, reference=run.reference.within(prepared.image.box))
    with attempting.interruptible(prepared, request) as so_far:
        so_far.tunings += tunings or attempting.tune(prepared, request, run)
        attempting.solve(so_far, pixels, run)
        pixels = blending.blend(so_far, pixels, run)
        regions.confine(prepared.image, request, pixels)  # puts the input back into `pixels` outside any `--region`
        result = attempting.review(so_far, pixels)
        return conserving.with_flux(result, run)  # checks the flux, which may change the verdict


def best_attempt(prepared: Prepared, pixels: Stack | None, run: Run, tunings: Sequence[Tuned] = ()) -> Result:
    """Make the attempt that `auto` has chosen, and follow the review's suggestions for as long as they help."""
    factor = prepared.request.weight_factor  # as in `--weight 2x`; applied last, to the best attempt's weight
    first = best = attempt(prepared, replace(prepared.request, weight_factor=None), pixels, run, tunings)
    for _ in range(retries.MOST_RETRIES):
        request = retries.next_request(first, best, run)
        if request is None:
            break
        has_other_psf = request.psf != best.request.psf
        preparation = prepare(prepared.inspection, request, run) if has_other_psf else best.prepared
        retry = attempt(preparation, request, pixels=None, run=run)
        if not retries.has_helped(retry.review, best.review):
            break
        best = retry
    return best if factor is None else with_weight_factor(best, factor, run)


def with_weight_factor(result: Result, factor: float, run: Run) -> Result:
    """Make another attempt, with this result's weight multiplied by `factor`."""
    tunings = [attempting.scaled(tuned, factor) for tuned in result.tunings]
    return attempt(result.prepared, result.request.with_weight_factor(factor), pixels=None, run=run, tunings=tunings)
