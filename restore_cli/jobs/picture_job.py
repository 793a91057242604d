"""One file, from reading it to writing its log."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial

from restore_cli import files
from restore_cli.data.pieces import Perform, in_turn
from restore_cli.data.quality import Reference
from restore_cli.data.stack import Stack
from restore_cli.data.units import Units
from restore_cli.data.volume import Volume
from restore_cli.engine.progress import Progress
from restore_cli.engine.request import Request
from restore_cli.engine.workers import Workers
from restore_cli.files import Picture
from restore_cli.jobs import pictures
from restore_cli.jobs.failures import FAILURES
from restore_cli.jobs.fingerprint import fingerprint, was_made_by
from restore_cli.jobs.loaded_request import LoadedRequest
from restore_cli.jobs.log import Log, digest, read_log, write_log
from restore_cli.jobs.log_entries import log_of
from restore_cli.jobs.naming import Job
from restore_cli.jobs.opening import open_picture, request_for
from restore_cli.jobs.store_work import tile_folder
from restore_cli.jobs.tools import save_psf
from restore_cli.pipeline import Pipeline
from restore_cli.policy import may_choose_floats, with_floats
from restore_cli.stages.weight import Tuned


def restore_file(
    job: Job, loaded: LoadedRequest, workers: Workers, memory: int, progress: Progress, *, resumes: bool = False
) -> Log:
    """An interruption leaves the log so far, and no image. A store's finished tiles stay, for a run that `resumes`."""
    picture = files.read_picture(job.input, memory, loaded.request.axes)
    request = request_for(picture, loaded.request)
    fingerprints = {"input": digest(job.input), "settings": fingerprint(loaded)}
    if not job.named:
        job.output.parent.mkdir(parents=True, exist_ok=True)
    files.check_output(job.output, picture, request.dtype, memory)
    files.require_writable(job.log)
    picture, series, psf = open_picture(job.input, picture, loaded, memory, progress.warn)
    if request.voxel and psf and not psf.is_volume:
        progress.warn("--voxel-size has no effect on the solve with a 2-D PSF, which takes each plane alone.")
    reference = pictures.reference_for(picture, job.reference, memory, progress.warn) if job.reference else None
    progress.warn(*picture.warnings)

    blank: Callable[[int], Stack] = partial(pictures.blank_result, picture, request.dtype)
    perform: Perform = in_turn
    if files.is_store_name(job.output):
        folder = tile_folder(job.output, fingerprints, resumes=resumes)
        has_others = any(other is not None for other in (reference, series.mask, series.variance, series.background))
        is_shared = bool(picture.store) and not has_others and workers.sees(folder, files.file_of(job.input).absolute())
        blank = partial(pictures.blank_pieces, picture, request.dtype, folder, is_shared)
        perform = partial(workers.perform, progress=progress) if is_shared else in_turn

    result, is_share = blank(memory), memory < workers.memory
    held = picture.planes, result, reference and reference.planes.stack, series.mask, series.variance, series.background
    left = pictures.memory_left(memory, *held, is_share=is_share)
    pipeline = Pipeline(series, request, psf, workers, left, progress, is_share, reference, bool(job.report), perform)
    try:
        # A second result lies on disk, so that it leaves the tiles as they were.
        restored = pipeline.run(result, spare=partial(blank, 0))
        progress.enter("writing")
        outputs = _scores(reference, picture, restored)
        if may_choose_floats(pipeline.request) and pictures.would_clamp_a_source(picture, restored, job.output):
            pipeline.request = with_floats(pipeline.request)
        written = files.write_picture(job.output, picture, restored, pipeline.request.dtype, memory, perform)
        progress.warn(*written.warnings)
        if pipeline.psf.estimate:
            save_psf(pipeline.psf, job.estimate, series.voxel)
            outputs["psf_estimate"] = pipeline.psf.estimate | {"file": job.estimate}
    except KeyboardInterrupt:
        if pipeline.tiling:
            write_log(job.log, log_of(job, loaded, pipeline, None))
        raise
    outputs |= {"dtype": written.dtype, "output_scale": written.factor, "output_offset": written.offset}
    log = log_of(job, loaded, pipeline, outputs | {"fingerprints": fingerprints | {"output": digest(job.output)}})
    write_log(job.log, log)
    if job.report:
        from restore_cli.jobs.report import draw_report

        draw_report(job.report, pipeline, restored, log)
    return log


def choose_for_file(job: Job, loaded: LoadedRequest, workers: Workers, progress: Progress) -> Request:
    """The request that `auto` would make of it."""
    return _chosen(job, loaded, workers, progress).request


def tune_file(job: Job, loaded: LoadedRequest, workers: Workers, progress: Progress) -> Tuned:
    """What the file would choose, under a request that shares one weight among its planes."""
    pipeline = _chosen(job, loaded, workers, progress)
    pipeline.plan()
    pipeline.calibrate()
    pipeline.fit_stars()
    pipeline.tune()
    return pipeline.tunings[0]


def _chosen(job: Job, loaded: LoadedRequest, workers: Workers, progress: Progress) -> Pipeline:
    picture = files.read_picture(job.input, workers.memory, loaded.request.axes)
    _, series, psf = open_picture(job.input, picture, loaded, workers.memory, progress.warn)
    pipeline = Pipeline(series, request_for(picture, loaded.request), psf, workers, workers.memory, progress)
    pipeline.inspect()
    pipeline.find_psf()
    pipeline.choose()
    return pipeline


def frames_of(jobs: Iterable[Job], axes: str | None, memory: int) -> Iterator[tuple[int, ...]]:
    """The size of each input. One that cannot be read is reported when its turn comes."""
    for job in jobs:
        with suppress(*FAILURES):
            yield files.read_picture(job.input, memory, axes).planes.shape[1:]


def finished_log(job: Job, loaded: LoadedRequest) -> Log | None:
    """The log, if it vouches for this very output, made from this very input and request."""
    log = read_log(job.log)
    if log is None or not (files.file_of(job.input).exists() and (job.output.is_file() or files.is_store(job.output))):
        return None
    if (job.report and not job.report.is_file()) or (job.reference and "psnr" not in log):
        return None
    if "psf_estimate" in log and not job.estimate.is_file():
        return None
    stored = log.get("fingerprints")
    if not isinstance(stored, dict) or not was_made_by(log, loaded):
        return None
    return log if (stored.get("input"), stored.get("output")) == (digest(job.input), digest(job.output)) else None


def _scores(reference: Reference | None, picture: Picture, result: Stack) -> Log:
    if not reference:
        return {}
    restored = Volume.of_all(result, Units(picture.full_scale))
    return {"input_psnr": reference.psnr(pictures.planes_of(picture)), "psnr": reference.psnr(restored)}
