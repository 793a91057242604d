"""`--shared-weight` in a batch: a few files are prepared and tuned, and all are then restored as most of those ask.

The files share the weight, the camera, the floor and a fitted aperture, so that equal light gives equal results in all.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import asdict, replace
from pathlib import Path
from statistics import median_low
from typing import Any, NamedTuple, TypeVar

from restore_cli import files
from restore_cli.jobs.failures import FAILURES
from restore_cli.jobs.loaded_request import LoadedRequest
from restore_cli.jobs.naming import Job
from restore_cli.jobs.opening import open_image_file
from restore_cli.jobs.pictures import memory_left
from restore_cli.methods import method_of
from restore_cli.model.psf.spec import FITTED
from restore_cli.options.arguments import arguments_of
from restore_cli.options.request import Request, SharedChannel
from restore_cli.pipeline.attempting import tune
from restore_cli.pipeline.order import prepare
from restore_cli.pipeline.preparing import inspect
from restore_cli.pipeline.progress import Progress
from restore_cli.pipeline.records import Inspection, Run
from restore_cli.pipeline.workers import Workers
from restore_cli.stages.inspect.calibration import MeasuredCamera, lowest_backgrounds
from restore_cli.stages.psf.optics import with_aperture
from restore_cli.stages.weight import Tuned

_Answer = TypeVar("_Answer")
Showing = Callable[[Job], AbstractContextManager[Progress]]

_FILES_TO_ASK = 7  # enough for a median that a few odd files do not move


class _Preparation(NamedTuple):
    """What one file would choose and measure for itself, without its pixels."""

    request: Request
    aperture: float | None  # if it was fitted
    cameras: Sequence[MeasuredCamera]  # for each detector, under photon noise
    floors: Sequence[float]  # for each channel, if they were measured and can be shared
    channels: int


def with_shared_choices(
    jobs: Sequence[Job], loaded: LoadedRequest, workers: Workers, showing: Showing
) -> LoadedRequest:
    """Return the request that every file then follows.

    Under `auto` that is the command that most of the sampled files would get. Its aperture, camera and weight are their
    medians, and its floor is their lowest. `showing` gives a job its progress, and displays that for as long as the job
    is being looked at.
    """
    request = loaded.request
    fits_aperture = loaded.psf.derived is not None and loaded.psf.derived.values.get("na") == FITTED
    if request.is_auto or fits_aperture or request.background == "auto" or request.settings.noise_model == "poisson":
        answers = list(_ask_some_files(_preparation_of, jobs, loaded, workers, showing).values())
        if answers:
            loaded = _following_most(loaded, answers)
    return _with_median_settings(loaded, _ask_some_files(_tuning_of, jobs, loaded, workers, showing))


def _ask_some_files(
    ask: Callable[[Inspection, Run], _Answer],
    jobs: Sequence[Job],
    loaded: LoadedRequest,
    workers: Workers,
    showing: Showing,
) -> dict[Path, _Answer]:
    """Inspect and ask a few files from all over the batch. One that fails here is reported when its turn comes."""
    stride = math.ceil(len(jobs) / _FILES_TO_ASK)
    answers = {}
    for job in (job for first in range(stride) for job in jobs[first::stride]):
        with suppress(*FAILURES), showing(job) as progress:
            answers[job.input] = ask(*_inspected(job, loaded, workers, progress))
        if len(answers) == _FILES_TO_ASK:
            break
    return answers


def _inspected(job: Job, loaded: LoadedRequest, workers: Workers, progress: Progress) -> tuple[Inspection, Run]:
    image_file = files.read_image_file(job.input, workers.memory, loaded.request.axes)
    _, image, psf = open_image_file(job.input, image_file, loaded, workers.memory, progress.warn)
    held = image_file.planes, image.mask, image.variance, image.background
    run = Run(workers=workers, progress=progress, memory=memory_left(workers.memory, *held, is_share=False))
    return inspect(image, loaded.request, psf, run), run


def _preparation_of(inspection: Inspection, run: Run) -> _Preparation:
    """Return what one file would choose and measure for itself."""
    prepared = prepare(inspection, inspection.request, run, fits_stars=False)
    request, calibration = prepared.request, prepared.calibration
    # The sky's brightness changes from one exposure to the next, so it is no floor.
    is_sky = request.scene == "sky" or request.point_sources or prepared.psf.origin == "stars"
    if request.scene is None and inspection.image.instrument == "telescope":
        is_sky = True
    floors = [] if is_sky else lowest_backgrounds(calibration.recordings)
    return _Preparation(request, prepared.psf.aperture, calibration.cameras, floors, inspection.image.channels)


def _following_most(loaded: LoadedRequest, answers: Sequence[_Preparation]) -> LoadedRequest:
    """Take the request that most files get, and fix in it what those files have measured."""
    votes = [(arguments_of(answer.request), answer.channels) for answer in answers]
    winner = answers[votes.index(max(votes, key=votes.count))]
    alike = [answer for answer in answers if answer.channels == winner.channels]
    loaded = loaded.following(_with_shared_levels(winner, alike))
    if not winner.aperture:
        return loaded
    spec = with_aperture(loaded.request.psf, median_low(answer.aperture for answer in answers if answer.aperture))
    return replace(loaded, request=replace(loaded.request, psf=spec), psf=loaded.psf.deriving(spec))


def _with_shared_levels(winner: _Preparation, answers: Sequence[_Preparation]) -> Request:
    """Fix each channel's camera and floor. Those of a single channel become options, which the printed command has."""
    shared = []
    for channel in range(winner.channels):
        camera = floor = None
        if winner.cameras:  # the colours of an image have one camera
            cameras = [answer.cameras[channel % len(answer.cameras)] for answer in answers if answer.cameras]
            camera = _median_camera(cameras)
        if winner.floors:  # a result cannot go below its floor, so the lowest one suits every file
            floor = min(answer.floors[channel] for answer in answers if answer.floors)
        shared.append(SharedChannel(camera, floor))
    request = winner.request
    if len(shared) > 1:
        return replace(request, shared_channels=tuple(shared))
    [(camera, floor)] = shared
    if camera:
        request = request.with_settings(**dict(zip(("gain", "read_noise", "offset"), camera, strict=True)))
    return request if floor is None else replace(request, background=floor)


def _median_camera(cameras: Sequence[MeasuredCamera]) -> tuple[float, float, float] | None:
    """Return the median gain and read noise with the lowest offset, or None if every gain is only a guess.

    A higher offset would lie above some file's darkness, and be refused there.
    """
    measured = [camera for camera in cameras if camera.source != "assumed"]
    if not measured:
        return None
    gain = median_low(camera.gain for camera in measured)
    read_noise = median_low(camera.read_noise for camera in measured)
    return gain, read_noise, min(camera.offset for camera in measured)


def _tuning_of(inspection: Inspection, run: Run) -> Tuned:
    """Return what one file would choose. If its channels have weights of their own, the first channel's stands."""
    prepared = prepare(inspection, inspection.request, run)
    return tune(prepared, replace(prepared.request, weight_factor=None), run)[0]


def _with_median_settings(loaded: LoadedRequest, tunings: dict[Path, Tuned]) -> LoadedRequest:
    """Fix each automatic setting at the median of what these files would choose for themselves."""
    if not tunings:
        return loaded
    request = loaded.request
    medians: dict[str, Any] = {}
    for name in (*method_of(request.settings).tuned(request.settings), "chroma"):
        chosen = [asdict(tuned.settings)[name] for tuned in tunings.values()]
        if any(chosen) and name != "ridge":  # the ridge is a constant, and each file warns that it is used
            medians[name] = median_low(value for value in chosen if value)
    request = request.with_settings(**medians)
    if request.weight_factor:
        request = request.with_weight_factor(request.weight_factor)
    searches = [{"input": path} | tuned.search for path, tuned in tunings.items() if tuned.search]
    return replace(loaded, request=request, shared_searches=searches)
