"""Checks that a result conserves each channel's flux, and completes its review with the likely cause of any doubt.

An "attempt" is one solve of the whole image with one choice of the penalty's weight, and a `Result` is a finished one.
A "recording" is one channel of one frame, or a frame's jointly solved colours. A "leak" is flux that the fit has lost
or invented, as opposed to flux that has rightly crossed the frame's edges.

A `Review` has a verdict, its reason, and a suggestion to the user that names the likely cause. Its `weight_factor` is
the suggested factor on the penalty's weight, or None if the weight is not thought to be the cause. A "doubt" is a
review whose verdict is "doubtful".
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from restore_cli.data.image import Image
from restore_cli.data.stack import Stack
from restore_cli.data.tile_files import TileFiles
from restore_cli.data.volume import Volume
from restore_cli.methods import smoothness_setting
from restore_cli.pipeline.records import Attempt, Prepared, Result, Run
from restore_cli.stages.inspect.recording import Recording
from restore_cli.stages.review import Review
from restore_cli.stages.review.blame import with_blame
from restore_cli.stages.review.flux import MASKED_FLUX, Flux, Leak, judge_flux, measure_flux, with_note_on_edges


def with_flux(result: Result, run: Run) -> Result:
    """Return the result with each channel's `flux_ratio`. A sky or a specimen whose flux has changed is doubtful.

    The steps are:

    1. Update the suggestion of the result's review to name the likely cause, such as the mask or the PSF.
    2. Measure the flux. Stop here unless the image is a sky or a specimen.
    3. If the flux is in doubt and the review already names the cause, add the doubt's reason to the review.
    4. If the flux is in doubt for another cause, replace the review, since a change of flux is the most serious fault.
    """
    result = _with_review(result, _review_with_cause(result))
    fluxes = _fluxes(result.prepared, result.pixels, run)
    copied_channels = result.prepared.inspection.copied_channels
    channel_count = len(fluxes) + len(copied_channels)
    # A channel that was copied, and not restored, keeps its flux exactly.
    ratios = [fluxes[channel].ratio if channel in fluxes else 1.0 for channel in range(channel_count)]
    result = replace(result, flux_ratio=ratios)
    if not _must_keep_flux(result):
        return result
    flux_doubt = _worst_doubt(result, fluxes)
    if flux_doubt is None:  # the review may still need to say that flux has crossed the frame's edges
        return replace(result, review=with_note_on_edges(result.review, fluxes.values()))
    if _names_the_cause(result.review, flux_doubt):
        return _with_review(result, replace(result.review, reason=f"{result.review.reason}, and {flux_doubt.reason}"))
    return _with_review(result, flux_doubt)


def _with_review(result: Result, review: Review) -> Result:
    """Return the result with another review, and with that review's warning in place of the old warning."""
    if review == result.review:
        return result
    warnings = [warning for warning in result.warnings if warning != result.review.warning]
    return replace(result, review=review, warnings=[*warnings, str(review.warning)])


def _review_with_cause(result: Result) -> Review:
    """Return the result's review, with a suggestion that names the likely cause, such as the mask or the PSF."""
    hot_pixels = sum(tile.flaws.get("hot_or_dead", 0) for tile in result.tiles)
    hot_share = hot_pixels / max(sum(tile.valid_pixels for tile in result.tiles), 1)
    return with_blame(result.review, result.request, result.prepared.psf, result.prepared.calibration.flaws, hot_share)


def _names_the_cause(review: Review, flux_doubt: Review) -> bool:
    """Tell whether a review has found what changed the flux: the background, too wide a PSF or too high a weight."""
    if flux_doubt.diagnostic == MASKED_FLUX:
        # The cause is the mask. The doubt about the flux says so itself, and must replace the review.
        return False
    if review.diagnostic == "unexplained":  # the blurred result does not match the data
        is_flux_lost = flux_doubt.weight_factor is not None  # a doubt suggests another weight only for a loss
        if is_flux_lost:  # the cause is too high a weight, so `review` must blame the weight too
            return review.weight_factor is not None
        return True  # any cause of a mismatch can explain a gain of flux
    # Data below the result's lower bound point to too high a background, and dark rims to too wide a PSF.
    return review.diagnostic in ("below_floor", "rims")


def _must_keep_flux(attempt: Attempt) -> bool:
    """Tell whether the image is a sky or a specimen, whose flux is a measurement.

    Under a method's own command, such as `restore nncgm`, no scene is chosen, so the options decide.
    """
    request = attempt.request
    if request.scene:
        return request.scene in ("sky", "fluorescence")
    has_background = request.background is not None or attempt.prepared.inspection.image.background is not None
    counts_photons = request.settings.noise_model == "poisson"
    return has_background or counts_photons or attempt.prepared.psf.origin == "optics"


def _fluxes(prepared: Prepared, pixels: Stack, run: Run) -> dict[int, Flux]:
    """Sum each restored channel over its slices and frames. The keys count the input's channels from 0."""
    items = prepared.calibration.recordings.items
    # The sums do not use the fitted stars, so their catalogue is left out of what is sent to a worker.
    calls = (_flux_call(replace(item, stars=None), pixels, prepared.image) for item in items)
    channel_of = _channels_of_planes(prepared)
    fluxes: dict[int, Flux] = defaultdict(Flux)
    for item, measured in zip(items, run.perform(calls, len(items)), strict=True):
        # `volume.planes[channel, depth]` is a plane's index in the file. The first slice serves to look up the channel.
        channels = [channel_of[plane] for plane in item.volume.planes[:, 0].tolist()]
        for channel, flux in zip(channels, measured, strict=True):
            fluxes[channel] = fluxes[channel].plus(flux)
    return dict(fluxes)


def _flux_call(recording: Recording, pixels: Stack, image: Image) -> Callable[[], list[Flux]]:
    """Return a call that sums the flux of a recording and of its result, within the box of any `--region`."""
    result = _result_of(recording, pixels)
    if image.region is None:
        return partial(measure_flux, recording, result)
    box = image.region.box.seen_from(image.origin)
    return partial(measure_flux, recording.within(box), result.within(box))


def _result_of(recording: Recording, pixels: Stack) -> Volume:
    """Return the part of the result that belongs to a recording.

    If the result is kept as tile files, only this recording's files are listed, so that little is sent to a worker.
    """
    volume = recording.volume
    if isinstance(pixels, TileFiles):
        _, rows, columns = pixels.shape
        pixels = pixels.within(volume.planes.ravel().tolist(), slice(0, rows), slice(0, columns))
    return volume.over(pixels, volume.units)  # the recording's planes, but read from the result


def _channels_of_planes(prepared: Prepared) -> dict[int, int]:
    """Map the index of each restored plane to the number of its channel among all the input's channels."""
    image = prepared.inspection.image
    # `image.planes[frame, channel, depth]` is a plane's index in the file, and covers only the restored channels.
    return {
        plane: input_channel
        for index, input_channel in enumerate(image.channel_numbers)
        for plane in image.planes[:, index].ravel().tolist()
    }


def _worst_doubt(result: Result, fluxes: dict[int, Flux]) -> Review | None:
    """Judge each channel's flux, and return the most doubtful review, or None if all channels have kept their flux."""
    channel_of = _channels_of_planes(result.prepared)
    leaks: dict[int, list[Leak]] = defaultdict(list)
    for tile in result.tiles:
        # The log's entry always has the tile's first "plane", and lists all its "planes" only if there are several.
        planes = tile.entry.get("planes", [tile.entry["plane"]])
        channels = sorted({channel_of[plane] for plane in planes})
        for channel, leak in zip(channels, tile.leaks, strict=True):
            leaks[channel].append(leak)

    request = result.request
    setting_name = smoothness_setting(request.settings)
    doubts = []
    for channel, flux in fluxes.items():
        # The subject of the reason's sentence, as in "it has 90% of the input's flux".
        subject = f"channel {channel} (counted from 0)" if len(result.flux_ratio) > 1 else "it"
        doubt = judge_flux(flux, leaks[channel], request.fixed_amount, subject, setting_name)
        if doubt:
            doubts.append(doubt)
    return max(doubts, key=lambda doubt: doubt.size, default=None)  # `size` is the leak over the input's flux
