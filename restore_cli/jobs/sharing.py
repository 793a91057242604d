"""`--shared-weight` in a batch: a few files are prepared and tuned, and all are then restored as most of those ask."""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import asdict, replace
from pathlib import Path
from statistics import median_low
from typing import Any, TypeVar

from restore_cli import files
from restore_cli.jobs.failures import FAILURES
from restore_cli.jobs.loaded_request import LoadedRequest
from restore_cli.jobs.naming import Job
from restore_cli.jobs.opening import open_picture
from restore_cli.jobs.pictures import memory_left
from restore_cli.methods import method_of
from restore_cli.options.arguments import arguments_of
from restore_cli.options.request import Request
from restore_cli.pipeline.attempting import tune
from restore_cli.pipeline.order import prepare
from restore_cli.pipeline.preparing import inspect
from restore_cli.pipeline.progress import Progress
from restore_cli.pipeline.records import Inspection, Run
from restore_cli.pipeline.workers import Workers
from restore_cli.stages.weight import Tuned

_Answer = TypeVar("_Answer")
Showing = Callable[[Job], AbstractContextManager[Progress]]

_FILES_TO_ASK = 7  # enough for a median that a few odd files do not move


def with_shared_choices(
    jobs: Sequence[Job], loaded: LoadedRequest, workers: Workers, showing: Showing
) -> LoadedRequest:
    """Return the request that every file then follows.

    Under `auto` that is the command that most of the sampled files would get. Its weight is their median. `showing`
    gives a job its progress, and displays that for as long as the job is being looked at.
    """
    if loaded.request.is_auto:
        requests = list(_ask_some_files(_request_of, jobs, loaded, workers, showing).values())
        if requests:
            votes = [arguments_of(request) for request in requests]
            loaded = loaded.following(requests[votes.index(max(votes, key=votes.count))])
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
    picture = files.read_picture(job.input, workers.memory, loaded.request.axes)
    _, image, psf = open_picture(job.input, picture, loaded, workers.memory, progress.warn)
    held = picture.planes, image.mask, image.variance, image.background
    run = Run(workers=workers, progress=progress, memory=memory_left(workers.memory, *held, is_share=False))
    return inspect(image, loaded.request, psf, run), run


def _request_of(inspection: Inspection, run: Run) -> Request:
    """Return the request that `auto` would make of one file."""
    return prepare(inspection, inspection.request, run, fits_stars=False).request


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
