"""Assemble the log of a run from the pipeline's records. docs/log.md describes each key.

An attempt is one pass of the solver over the image. An attempt that has finished and passed through the final check
(the review) is a `Result`. A recording is a plane, a volume or a set of colours that is solved as a unit. A weight
group is a set of recordings that share a weight, which is the factor on the penalty.
"""

from collections import Counter
from dataclasses import asdict

from restore_cli import kernels
from restore_cli.jobs.loaded_request import LoadedRequest
from restore_cli.jobs.log import SCHEMA, Log
from restore_cli.jobs.naming import Job
from restore_cli.methods.outcome import Status
from restore_cli.options.arguments import arguments_of, options_set_in
from restore_cli.pipeline.progress import Progress
from restore_cli.pipeline.records import Attempt, Result
from restore_cli.pipeline.solve_log import newton_steps, worst_status
from restore_cli.stages.confidence.summary import joined
from restore_cli.version import __version__


def log_of(job: Job, loaded: LoadedRequest, attempt: Attempt, progress: Progress, outputs: Log | None) -> Log:
    """Return the log of an attempt. `outputs` are the entries about what was written, or None after an interruption."""
    request = attempt.request
    settings = request.settings
    prepared = attempt.prepared
    recordings = prepared.calibration.recordings
    solves = attempt.solves
    has_newton_steps = newton_steps(solves) > 0
    is_first_order = not has_newton_steps and any(solve["iterations"] for solve in solves)
    log: Log = {
        "schema": SCHEMA,
        "version": __version__,
        "kernels": kernels.backend(),
        "method": settings.name,
        "algorithm": "first-order" if is_first_order else settings.resolved(prepared.psf.is_volume).algorithm,
        "preconditioner": settings.preconditioner if has_newton_steps else "none",
        "boundary": request.boundary,
        "input": job.input,
        "output": job.output,
        "shape": list(_shape_of_output(attempt)),
        "psf": request.psf,
        **prepared.psf.facts,
        "psf_error": max(recording.psf_error for recording in recordings.items),
        "gamma": request.gamma or "linear",
        "mask": request.mask,
        "saturation": request.saturation,
        "variance": request.variance,
        "background": request.background,
        "options": {declared.name: getattr(request, declared.name) for declared in options_set_in(request)},
        "settings": asdict(settings),
    }
    if request.choices:
        log["auto"] = {
            "scene": request.scene,
            "choices": [choice._asdict() for choice in request.choices],
            "arguments": arguments_of(request),
        }
    region = prepared.image.region
    if region:
        top, left = region.box.corner
        height, width = region.box.shape
        log["region"] = {"x": left, "y": top, "width": width, "height": height}
    log |= _measurements(attempt)
    status = worst_status(solves) if outputs else Status.INTERRUPTED
    log["status"] = status.value
    log["seconds"] = progress.seconds
    log["warnings"] = list(dict.fromkeys([*loaded.warnings, *progress.warnings]))  # in order, without repeats
    if outputs and isinstance(attempt, Result):
        log |= {"review": attempt.review.entry(), "flux_ratio": list(attempt.flux_ratio), **outputs}
    return log | {"searches": [*loaded.shared_searches, *_searches(attempt)], "solves": solves}


def _shape_of_output(attempt: Attempt) -> tuple[int, ...]:
    """Return the numbers of planes, rows and columns of the image that is saved."""
    image = attempt.prepared.image
    if image.region is None:
        return image.stack.shape
    saved_box = image.region.box if attempt.request.crop else image.region.frame
    return len(image.stack), *saved_box.shape


def _measurements(attempt: Attempt) -> Log:
    """Return the entries about what was measured in the image, such as its noise, camera and background."""
    inspection = attempt.prepared.inspection
    calibration = attempt.prepared.calibration
    cameras = [asdict(camera) for camera in calibration.cameras]
    entries: Log = {"camera": cameras[0]} if cameras else {}
    entries["noise"] = [
        {"level": found.noise.level, "correlation": found.noise.correlation, "doubt": found.noise.doubt}
        for found in inspection.findings
    ]
    if len(cameras) > 1:
        entries["cameras"] = cameras
    if attempt.request.masks_flaws:
        flaws: Counter[str] = Counter()  # how many pixels of each kind, such as clipped ones, --mask auto left out
        for tile in attempt.tiles:
            flaws.update(tile.flaws)
        entries["flaws"] = dict(flaws)
    if attempt.confidences:  # the estimates of how much of the change is true detail
        summary = joined(attempt.confidences)
        entries["confidence"] = {"real": summary.real, "kept": summary.kept, "expected_gain": summary.gain}
    star_counts = [recording.stars.count for recording in calibration.recordings.items if recording.stars]
    if star_counts:
        entries["stars"] = star_counts
    if calibration.backgrounds:
        entries["background_levels"] = calibration.backgrounds
    if calibration.recordings.image.depth > 1:
        entries["voxel_size"] = inspection.image.voxel
    return entries


def _searches(attempt: Attempt) -> list[Log]:
    """Return the record of each search for a weight, with the planes that it was for."""
    recordings = attempt.prepared.calibration.recordings
    searches = []
    # There is one tuning for each weight group, or fewer if the run was interrupted during the searches.
    for group, tuned in zip(recordings.weight_groups, attempt.tunings, strict=False):
        if tuned.search:
            planes = [plane for index in group for plane in recordings.items[index].volume.planes.ravel()]
            searches.append({"planes": planes} | tuned.search)
    return searches
