"""One file, from reading it to writing its log."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import asdict, replace

from restore_cli import files, kernels
from restore_cli.api.engine import Engine, Subject
from restore_cli.api.planes import DataPlane, Stack, Units
from restore_cli.api.progress import Progress
from restore_cli.api.records import newton_steps
from restore_cli.api.workers import Workers
from restore_cli.files import Picture
from restore_cli.jobs import pictures
from restore_cli.jobs.failures import FAILURES
from restore_cli.jobs.log import SCHEMA, Log, digest, read_log, write_log
from restore_cli.jobs.naming import Job
from restore_cli.jobs.request import Request
from restore_cli.methods.outcome import Status
from restore_cli.tuning import Tuned
from restore_cli.version import __version__


def restore_file(job: Job, request: Request, workers: Workers, memory: int, progress: Progress) -> Log:
    """An interruption leaves the log so far, and no image."""
    picture = files.read_picture(job.input, memory, request.axes)
    input_digest = digest(job.input)
    subject = _subject(picture, request, memory)
    if job.reference:
        subject = replace(subject, reference=pictures.reference_for(picture, job.reference, request.axes, memory))
    if not job.named:
        job.output.parent.mkdir(parents=True, exist_ok=True)
    files.check_output(job.output, picture, request.dtype, memory)
    files.require_writable(job.log)
    progress.warn(*picture.warnings, *request.psf.warnings_for(picture))

    result = pictures.blank_result(picture, request.dtype, memory)
    sharp = subject.reference.planes[0].stack if subject.reference else None
    is_share = memory < workers.memory
    left = pictures.memory_left(memory, picture.planes, result, sharp, subject.planes[0].mask, is_share=is_share)
    engine = Engine(subject, workers, left, progress, is_share)
    try:
        engine.run(request.settings, request.tile, result)
        progress.enter("writing")
        scores = _scores(subject, picture, result)
        written = files.write_picture(job.output, picture, result, request.dtype, memory)
        progress.warn(*written.warnings)
    except KeyboardInterrupt:
        write_log(job.log, _log(job, request, engine, Status.INTERRUPTED, {}))
        raise
    fingerprints = {"input": input_digest, "settings": request.fingerprint, "output": digest(job.output)}
    stored = {"dtype": written.dtype, "output_scale": written.factor, "output_offset": written.offset}
    log = _log(job, request, engine, engine.status, stored | scores | {"fingerprints": fingerprints})
    write_log(job.log, log)
    if job.report:
        from restore_cli.jobs.report import draw_report

        draw_report(job.report, subject, picture.groups[0], result, log)
    return log


def tune_file(job: Job, request: Request, workers: Workers, progress: Progress) -> Tuned:
    """What the file would choose, under a request that shares one weight among its planes."""
    picture = files.read_picture(job.input, workers.memory, request.axes)
    engine = Engine(_subject(picture, request, workers.memory), workers, workers.memory, progress)
    engine.tune(request.settings)
    return engine.tunings[0]


def frames_of(jobs: Iterable[Job], axes: str | None, memory: int) -> Iterator[tuple[int, ...]]:
    """The size of each input. One that cannot be read is reported when its turn comes."""
    for job in jobs:
        with suppress(*FAILURES):
            yield files.read_picture(job.input, memory, axes).planes.shape[1:]


def is_finished(job: Job, request: Request) -> bool:
    """Whether the log vouches for this very output, made from this very input and request."""
    log = read_log(job.log)
    if log is None or not (job.input.is_file() and job.output.is_file()):
        return False
    if (job.report and not job.report.is_file()) or (job.reference and "psnr" not in log):
        return False
    return log.get("fingerprints") == {
        "input": digest(job.input),
        "settings": request.fingerprint,
        "output": digest(job.output),
    }


def _subject(picture: Picture, request: Request, memory: int) -> Subject:
    mask = files.read_mask(request.mask, picture, memory) if request.mask else None
    return Subject(
        planes=pictures.planes_of(picture, request.gamma, mask, request.saturation),
        psfs=request.psf.for_each_plane(picture),
        groups=[range(len(picture.planes))] if request.shared_weight else picture.groups,
        boundary=request.boundary,
    )


def _scores(subject: Subject, picture: Picture, result: Stack) -> Log:
    if not subject.reference:
        return {}
    restored = [DataPlane(result, index, Units(picture.full_scale)) for index in range(len(result))]
    return {"input_psnr": subject.reference.psnr(pictures.planes_of(picture)), "psnr": subject.reference.psnr(restored)}


def _log(job: Job, request: Request, engine: Engine, status: Status, extras: Log) -> Log:
    settings, subject = request.settings, engine.subject
    tunings = zip(subject.groups, engine.tunings, strict=False)
    searches = [{"planes": list(group)} | tuned.search for group, tuned in tunings if tuned.search]
    return {
        "schema": SCHEMA,
        "version": __version__,
        "kernels": kernels.backend(),
        "method": settings.name,
        "algorithm": settings.algorithm,
        "preconditioner": settings.preconditioner if newton_steps(engine.solves) else "none",
        "boundary": request.boundary,
        "input": job.input,
        "output": job.output,
        "shape": [len(subject.planes), *subject.planes[0].shape],
        "psf": request.psf.spec,
        "gamma": request.gamma,
        "mask": request.mask,
        "saturation": request.saturation,
        "settings": asdict(settings),
        "status": status.value,
        "seconds": engine.progress.seconds,
        "warnings": [*request.warnings, *engine.progress.warnings],
        **extras,
        "searches": [*request.shared_searches, *searches],
        "solves": engine.solves,
    }
