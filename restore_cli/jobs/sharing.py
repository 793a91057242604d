"""Choose the settings that all the files of a batch share under `--shared-weight`.

A few files, the sample, are measured beforehand, and their choices are combined into one request (set of options). All
the files then share these values, so that equal intensities give equal results in every file:

- the weight, which is the factor on the penalty, and the other settings that are chosen ("tuned") together with it;
- the camera: its gain, read noise and offset;
- the floor, which is a constant background;
- any numerical aperture that is fitted to the images.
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
from restore_cli.jobs.result_planes import memory_left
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

_Measurement = TypeVar("_Measurement")
Showing = Callable[[Job], AbstractContextManager[Progress]]  # displays a job's progress during a `with` block

_SAMPLE_SIZE = 7  # files; a heuristic. The median of seven tolerates three unusual files.


class _Preparation(NamedTuple):
    """The choices and measurements of one sampled file. The pixels are not kept."""

    request: Request
    aperture: float | None  # the numerical aperture, if it was fitted
    cameras: Sequence[MeasuredCamera]  # one for each channel, or one for all colours; empty without photon noise
    floors: Sequence[float]  # for each channel, if they were measured and can be shared
    channels: int  # how many the file has


def with_shared_choices(
    jobs: Sequence[Job], loaded: LoadedRequest, workers: Workers, showing: Showing
) -> LoadedRequest:
    """Return the request with which every file of the batch is to be restored.

    Under `auto`, it is the request that most of the sampled files would get. The aperture, gain, read noise and
    weight are the medians over the sample. The camera's offset and the floor are the lowest in the sample.
    """
    request = loaded.request
    derivation = loaded.psf.derived  # how the PSF is to be computed or estimated; None for a fixed PSF
    needs_aperture = derivation is not None and derivation.values.get("na") == FITTED
    needs_floor = request.background == "auto"
    needs_camera = request.settings.noise_model == "poisson"
    if request.is_auto or needs_aperture or needs_floor or needs_camera:
        preparations = list(_measure_sample(_preparation_of, jobs, loaded, workers, showing).values())
        if preparations:
            loaded = _with_majority_request(loaded, preparations)
    return _with_median_settings(loaded, _measure_sample(_tuning_of, jobs, loaded, workers, showing))


def _measure_sample(
    measure: Callable[[Inspection, Run], _Measurement],
    jobs: Sequence[Job],
    loaded: LoadedRequest,
    workers: Workers,
    showing: Showing,
) -> dict[Path, _Measurement]:
    """Apply `measure` to a few files that are spread over the batch, and return the results by the files' paths.

    A file that fails is replaced by another, and is reported later, when it is restored.
    """
    stride = math.ceil(len(jobs) / _SAMPLE_SIZE)
    # Every stride-th job comes first. The others follow, as replacements.
    evenly_spaced_first = [job for first in range(stride) for job in jobs[first::stride]]
    measurements = {}
    for job in evenly_spaced_first:
        with suppress(*FAILURES), showing(job) as progress:
            measurements[job.input] = measure(*_inspected(job, loaded, workers, progress))
        if len(measurements) == _SAMPLE_SIZE:
            break
    return measurements


def _inspected(job: Job, loaded: LoadedRequest, workers: Workers, progress: Progress) -> tuple[Inspection, Run]:
    """Read a job's input and measure its noise and flaws. Return those findings, and a `Run` for the later stages."""
    image_file = files.read_image_file(job.input, workers.memory, loaded.request.axes)
    _, image, psf = open_image_file(job.input, image_file, loaded, workers.memory, progress.warn)
    arrays_in_memory = image_file.planes, image.mask, image.variance, image.background
    # The sampled files are measured one at a time, so each has all the memory, and not a share of it.
    memory = memory_left(workers.memory, *arrays_in_memory, is_share=False)
    run = Run(workers=workers, progress=progress, memory=memory)
    return inspect(image, loaded.request, psf, run), run


def _preparation_of(inspection: Inspection, run: Run) -> _Preparation:
    """Return the choices and measurements that one file would get if it were restored alone."""
    prepared = prepare(inspection, inspection.request, run, fits_stars=False)
    request = prepared.request
    calibration = prepared.calibration
    # The sky's brightness changes from one exposure to the next, so it cannot be shared as a floor.
    is_sky = (
        request.scene == "sky"
        or request.point_sources
        or prepared.psf.origin == "stars"
        or (request.scene is None and inspection.image.instrument == "telescope")
    )
    floors = [] if is_sky else lowest_backgrounds(calibration.recordings)
    return _Preparation(request, prepared.psf.aperture, calibration.cameras, floors, inspection.image.channels)


def _with_majority_request(loaded: LoadedRequest, preparations: Sequence[_Preparation]) -> LoadedRequest:
    """Return the request that most of the sampled files get, with the camera, floor and aperture that they share."""
    # Each file votes for its command-line arguments and its number of channels.
    votes = [(arguments_of(each.request), each.channels) for each in preparations]
    commonest_vote = max(votes, key=votes.count)
    majority = preparations[votes.index(commonest_vote)]
    with_same_channels = [each for each in preparations if each.channels == majority.channels]
    loaded = loaded.with_chosen_request(_with_shared_camera_and_floor(majority, with_same_channels))
    if not majority.aperture:
        return loaded
    aperture = median_low(each.aperture for each in preparations if each.aperture)
    psf_text = with_aperture(loaded.request.psf, aperture)  # the value of --psf, with the aperture written into it
    request = replace(loaded.request, psf=psf_text)
    psf = loaded.psf.deriving(psf_text)  # a PSF that each file will compute from that text
    return replace(loaded, request=request, psf=psf)


def _with_shared_camera_and_floor(majority: _Preparation, preparations: Sequence[_Preparation]) -> Request:
    """Return the majority's request, with each channel's camera and floor set from the sampled files.

    With one channel, they are set as ordinary options, which the printed command shows. With several channels, they go
    into `shared_channels`.
    """
    shared = []
    for channel in range(majority.channels):
        camera = floor = None
        if majority.cameras:
            # A colour image has one camera for all its channels. The modulo then makes the index 0.
            cameras = [each.cameras[channel % len(each.cameras)] for each in preparations if each.cameras]
            camera = _median_camera(cameras)
        if majority.floors:  # a result cannot go below its floor, so the lowest one suits every file
            floor = min(each.floors[channel] for each in preparations if each.floors)
        shared.append(SharedChannel(camera, floor))
    request = majority.request
    if len(shared) > 1:
        return replace(request, shared_channels=tuple(shared))
    [(camera, floor)] = shared
    if camera:
        gain, read_noise, offset = camera
        request = request.with_settings(gain=gain, read_noise=read_noise, offset=offset)
    return request if floor is None else replace(request, background=floor)


def _median_camera(cameras: Sequence[MeasuredCamera]) -> tuple[float, float, float] | None:
    """Return the median gain and read noise with the lowest offset, or None if every gain is only a guess.

    A higher offset could lie above the darkest pixels of some file, and that file would then be refused.
    """
    measured = [camera for camera in cameras if camera.source != "assumed"]
    if not measured:
        return None
    gain = median_low(camera.gain for camera in measured)
    read_noise = median_low(camera.read_noise for camera in measured)
    return gain, read_noise, min(camera.offset for camera in measured)


def _tuning_of(inspection: Inspection, run: Run) -> Tuned:
    """Return the settings that tuning gives one file. If its channels differ, return those of the first channel."""
    prepared = prepare(inspection, inspection.request, run)
    # A multiple such as --weight 2x is left out here, and applied to the median afterwards.
    return tune(prepared, replace(prepared.request, weight_factor=None), run)[0]


def _with_median_settings(loaded: LoadedRequest, tunings: dict[Path, Tuned]) -> LoadedRequest:
    """Fix each automatic setting at the median of what these files would choose for themselves."""
    if not tunings:
        return loaded
    request = loaded.request
    medians: dict[str, Any] = {}
    # `method.tuned` lists the method's own automatic settings. Any method may also have an automatic `chroma`, which is
    # the penalty on a change of colour relative to a change of luminance.
    method = method_of(request.settings)
    for name in (*method.tuned(request.settings), "chroma"):
        if name == "ridge":
            # nncgm's automatic ridge is a constant, so it needs no sharing. Setting it here would also suppress the
            # warning that an automatic ridge darkens the result.
            continue
        chosen = [asdict(tuning.settings)[name] for tuning in tunings.values()]
        if any(chosen):  # None or 0 means that a file does not use this setting
            medians[name] = median_low(value for value in chosen if value)
    request = request.with_settings(**medians)
    if request.weight_factor:  # apply a multiple such as --weight 2x to the median weight
        request = request.with_weight_factor(request.weight_factor)
    # `search` is the log's record of how a file's weight was found.
    searches = [{"input": path} | tuning.search for path, tuning in tunings.items() if tuning.search]
    return replace(loaded, request=request, shared_searches=searches)
