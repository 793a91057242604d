"""The stages of one attempt on a prepared image: choosing the weight, solving the tiles, and the review.

An "attempt" is one solve of the whole image with one choice of the weight. The "review" gives its verdict.

A "recording" is one channel of one frame, or a frame's jointly solved colours, with its PSF and noise. The "weight" is
the factor on the penalty, and a "tuning" is a method's settings once the weight and the other automatic ones are known.

A photograph's "confidence map" estimates, block by block, how much of the change from input to result is real detail.
An attempt's `confidences` summarise the map of each frame, and its `confidence_map` is the first frame's map itself.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

from restore_cli.data.stack import Stack
from restore_cli.errors import DataError
from restore_cli.methods import smoothness_setting
from restore_cli.methods.outcome import Status, is_rounding_warning
from restore_cli.options.published import NNCGM_SMOOTHING
from restore_cli.options.request import Request
from restore_cli.pipeline.memory import crops_that_fit, search_bytes
from restore_cli.pipeline.records import Attempt, Interrupted, Prepared, Result, Run
from restore_cli.pipeline.tile_job import TileJob
from restore_cli.pipeline.tile_solver import copy_tiles, copy_volume, solve_tiles
from restore_cli.pipeline.workers import Task
from restore_cli.settings import Nncgm, Settings
from restore_cli.stages import weight
from restore_cli.stages.confidence.summary import joined
from restore_cli.stages.review import UNCHANGED, Review, advice, judge
from restore_cli.stages.review.photographs import judge_photograph
from restore_cli.stages.review.sky import judge_sky
from restore_cli.stages.weight import Tuned

_NOTHING_KEPT = Review("unchanged", "--amount is 0, so the pixels are the input's")


@contextmanager
def interruptible(prepared: Prepared, request: Request) -> Iterator[Attempt]:
    """Begin an attempt. Ctrl-C within the block raises `Interrupted`, which carries what has been done so far."""
    so_far = Attempt(prepared=prepared, request=request)
    try:
        yield so_far
    except KeyboardInterrupt:
        raise Interrupted(so_far) from None


def tune(prepared: Prepared, request: Request, run: Run) -> list[Tuned]:
    """Fill in the weight and the other automatic settings, for each group of recordings that shares them.

    Each group's search works on a "sample": a few small crops of its recordings.
    """
    recordings = prepared.calibration.recordings
    available = run.memory_beside(prepared.inspection, request)
    first_group = [recordings.items[index] for index in recordings.weight_groups[0]]
    # Never shrink the sample to fit one image's share of a batch's memory. That share depends on the number of cores,
    # and the result must not.
    crop_count = crops_that_fit(first_group, available, may_shrink=not run.memory_is_share)

    def searches() -> Iterator[Task[Tuned]]:
        """Yield each group's search. Its sample is drawn only when a worker is ready for it."""
        for group in recordings.weight_groups:
            members = [recordings.items[index] for index in group]
            sample = replace(
                weight.draw_sample(members, request.boundary, members[0].photons, crop_count),
                is_blind=prepared.psf.origin == "blind",
                is_computed=prepared.psf.origin == "optics",
                masks_outliers=request.masks_flaws,
            )
            yield partial(weight.tune, sample, _settings_to_tune(request, sample))

    run.progress.enter("tuning", len(recordings.weight_groups))
    concurrency = available // search_bytes(first_group, crop_count)
    tunings = []
    for tuned in run.workers.run(searches(), concurrency, run.progress):
        tunings.append(scaled(tuned, request.weight_factor))
        run.progress.warn(*tuned.warnings)
    return tunings


def solve(attempt: Attempt, pixels: Stack, run: Run) -> None:
    """Solve, finish and measure every tile. The tiles are added to `pixels`, and their records to the attempt."""
    prepared = attempt.prepared
    request = attempt.request
    recordings = prepared.calibration.recordings
    # Under --mask auto, these recordings mask the flaws that the inspection found. Otherwise they ignore those flaws.
    recordings_to_fit = recordings.for_fit(request)
    jobs = [
        TileJob(recordings_to_fit[index], tile, tuned, request)
        for group, tuned in zip(recordings.weight_groups, attempt.tunings, strict=True)
        for index in group
        for tile in prepared.tiling.tiles
    ]
    for volume in prepared.inspection.copied_channels:
        # Read from the prepared image's stack, which `--region` has cropped to the shape of `pixels`.
        copy_volume(replace(volume, stack=prepared.image.stack), pixels)
    if request.fixed_amount == 0 or _has_nothing_to_undo(prepared, request):
        copy_tiles(jobs, attempt, pixels, run)
    else:
        run.progress.warn(*advice.flaw_warnings(prepared.calibration, request))
        solve_tiles(jobs, attempt, pixels, run)


def review(attempt: Attempt, pixels: Stack) -> Result:
    """Judge a solved attempt, and gather its warnings."""
    request = attempt.request
    if attempt.tiles:  # empty if the input was only copied
        verdict = judge_tiles(attempt)
        if attempt.confidences:
            verdict = judge_photograph(joined(attempt.confidences), verdict, request, attempt.prepared.psf)
        warnings = _warnings_about_solves(attempt)
        if verdict.warning:
            warnings.append(verdict.warning)
        # The tiles were judged before --amount mixed the input back in, so the reason must say so. A verdict that
        # comes from a confidence map already allows for the mixing.
        if request.fixed_amount < 1 and not attempt.confidences:
            reason = f"{verdict.reason}, before --amount keeps {request.fixed_amount:.0%} of the change"
            verdict = replace(verdict, reason=reason)
    elif request.fixed_amount == 0:
        verdict = _NOTHING_KEPT
        warnings = []
    else:
        verdict = UNCHANGED
        warnings = advice.idle_option_warnings(request)
    return Result(
        prepared=attempt.prepared,
        request=request,
        tunings=attempt.tunings,
        solves=attempt.solves,
        tiles=attempt.tiles,
        confidences=attempt.confidences,
        residual=attempt.residual,
        confidence_map=attempt.confidence_map,
        pixels=pixels,
        review=verdict,
        warnings=warnings,
    )


def judge_tiles(attempt: Attempt) -> Review:
    """Judge a solved attempt by its tiles' diagnostics, without the confidence map or the check of flux."""
    setting_name = smoothness_setting(attempt.request.settings)
    prepared = attempt.prepared
    diagnostics = [tile.diagnostics for tile in attempt.tiles]
    if attempt.request.scene == "planet" or prepared.psf.origin == "planet":
        # A planet's edge and clouds are truly soft. Pretend that its edges are perfect steps (an abruptness of 1), so
        # that the check for soft edges passes. `is_emission` selects the limits for bright sources on a dark sky.
        diagnostics = [each._replace(abruptness=1.0, is_emission=True) for each in diagnostics]
    verdict = judge(diagnostics, setting_name, advice.how_to_allow_negatives(attempt.request))
    # A wrong weight or background also causes the faults that `judge_sky` finds, such as dark rings around stars. The
    # cause is more useful to the user than the symptom, so it takes precedence.
    blames_weight = bool(verdict.weight_factor)  # the review suggests a factor by which to correct the weight
    blames_background = verdict.diagnostic == "below_floor"  # the data lie below the background
    if verdict.verdict == "doubtful" and (blames_weight or blames_background):
        return verdict
    faults = [fault for tile in attempt.tiles for fault in tile.faults]
    star_count = sum(item.stars.count for item in prepared.calibration.recordings.items if item.stars)
    # `judge_sky` returns None if it has no doubt. `origin` turns the faults' positions into the whole frame's.
    return judge_sky(faults, star_count, prepared.image.origin) or verdict


def _settings_to_tune(request: Request, sample: weight.Sample) -> Settings:
    """Return the request's settings. Under `--as-published`, scale the paper's smoothing to the image's range."""
    settings = request.settings
    if request.as_published and isinstance(settings, Nncgm) and settings.smoothing is None:
        # `spread` is the range of the sample's values. If it is 0, the smoothing stays automatic.
        return replace(settings, smoothing=(NNCGM_SMOOTHING * sample.spread) or None)
    return settings


def scaled(tuned: Tuned, factor: float | None) -> Tuned:
    """Multiply the weight by `factor`, as `--weight 2x` asks.

    The `trust-region` method has no weight, so the factor scales the noise level at which its solve stops.
    """
    if factor is None:
        return tuned
    name = smoothness_setting(tuned.settings)  # "weight", or "noise" for trust-region
    value = factor * getattr(tuned.settings, name)
    noise = value if name == "noise" else tuned.noise
    return replace(tuned, settings=replace(tuned.settings, **{name: value}), noise=noise)


def _has_nothing_to_undo(prepared: Prepared, request: Request) -> bool:
    """Tell whether the image is sharp and is only to be copied. A weight, mask or --target-fwhm forces a solve."""
    settings = request.settings
    has_mask = prepared.inspection.image.mask is not None
    # Whether the user gave the weight or, for `trust-region`, the noise level.
    has_given_weight = settings.is_given(smoothness_setting(settings))
    is_solve_forced = has_given_weight or has_mask or request.target_fwhm
    return prepared.psf.found_no_blur and not is_solve_forced


def _warnings_about_solves(attempt: Attempt) -> list[str]:
    """Gather the tiles' warnings, and those about negative data and early stops. Raise if no pixel was fitted."""
    valid_pixels = sum(tile.valid_pixels for tile in attempt.tiles)
    if not valid_pixels:
        raise DataError(
            "Every pixel is missing, masked or saturated, so there is nothing to fit. Check --mask and --saturation."
        )
    negative_share = min(sum(tile.negative_pixels for tile in attempt.tiles) / valid_pixels, 1)
    first = attempt.prepared.calibration.recordings.items[0]
    has_background = first.background is not None or first.stars is not None
    statuses = [Status(entry["status"]) for entry in attempt.solves]
    # A solve that stalled at the limit of floating-point precision already has a warning, and needs no other.
    rounding_stalls = sum(is_rounding_warning(warning) for tile in attempt.tiles for warning in tile.warnings)
    return [
        *(warning for tile in attempt.tiles for warning in tile.warnings),
        *advice.negative_data_warnings(negative_share, attempt.request, has_background=has_background),
        *advice.stopping_warnings(statuses, attempt.request, explained_stalls=rounding_stalls),
    ]
