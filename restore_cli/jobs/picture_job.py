"""One file, from reading it to writing its log."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import asdict, replace

from restore_cli import files, kernels
from restore_cli.engine.engine import Engine
from restore_cli.engine.progress import Progress
from restore_cli.engine.records import newton_steps
from restore_cli.engine.workers import Workers
from restore_cli.files import Picture
from restore_cli.jobs import pictures
from restore_cli.jobs.arguments import arguments_of
from restore_cli.jobs.failures import FAILURES
from restore_cli.jobs.fingerprint import fingerprint, was_made_by
from restore_cli.jobs.log import SCHEMA, Log, digest, read_log, write_log
from restore_cli.jobs.naming import Job
from restore_cli.jobs.opening import open_subject
from restore_cli.jobs.request import Request
from restore_cli.jobs.tools import save_psf
from restore_cli.methods.outcome import Status
from restore_cli.pixels.quality import Reference
from restore_cli.pixels.stack import Stack
from restore_cli.pixels.units import Units
from restore_cli.pixels.volume import Volume
from restore_cli.tuning import Tuned
from restore_cli.version import __version__


def restore_file(job: Job, request: Request, workers: Workers, memory: int, progress: Progress) -> Log:
    """An interruption leaves the log so far, and no image."""
    picture, input_digest = files.read_picture(job.input, memory, request.axes), digest(job.input)
    if not job.named:
        job.output.parent.mkdir(parents=True, exist_ok=True)
    files.check_output(job.output, picture, request.dtype, memory)
    files.require_writable(job.log)
    opened = open_subject(job.input, picture, request, memory, progress)
    picture, subject, conditions = opened.picture, opened.subject, opened.subject.conditions
    asked, request = fingerprint(request), opened.request
    if job.reference:
        subject = replace(subject, reference=pictures.reference_for(picture, job.reference, memory, progress.warn))
    progress.warn(*picture.warnings, *opened.psf.warnings, *(request.settings.unused() if request.choices else []))

    result, is_share = pictures.blank_result(picture, request.dtype, memory), memory < workers.memory
    sharp = subject.reference.planes.stack if subject.reference else None
    held = picture.planes, result, sharp, conditions.mask, conditions.variance, conditions.background
    left = pictures.memory_left(memory, *held, is_share=is_share)
    engine = Engine(subject, workers, left, progress, is_share, wants_exhibit=job.report is not None)
    try:
        engine.run(request.settings, request.tile, result)
        progress.enter("writing")
        scores = _scores(subject.reference, picture, result)
        written = files.write_picture(job.output, picture, result, request.dtype, memory)
        progress.warn(*written.warnings)
        if opened.psf.estimate:
            save_psf(opened.psf.kernels, job.estimate, conditions.voxel or subject.series.voxel)
    except KeyboardInterrupt:
        write_log(job.log, _log(job, request, engine, Status.INTERRUPTED, {}))
        raise
    fingerprints = {"input": input_digest, "settings": asked, "output": digest(job.output)}
    stored = {"dtype": written.dtype, "output_scale": written.factor, "output_offset": written.offset}
    estimate = {"psf_estimate": opened.psf.estimate | {"file": job.estimate}} if opened.psf.estimate else {}
    log = _log(job, request, engine, engine.status, estimate | stored | scores | {"fingerprints": fingerprints})
    write_log(job.log, log)
    if job.report:
        from restore_cli.jobs.report import draw_report

        draw_report(job.report, engine, result, log)
    return log


def choose_for_file(job: Job, request: Request, workers: Workers, progress: Progress) -> Request:
    """The request that `auto` would make of it."""
    picture = files.read_picture(job.input, workers.memory, request.axes)
    return open_subject(job.input, picture, request, workers.memory, progress).request


def tune_file(job: Job, request: Request, workers: Workers, progress: Progress) -> Tuned:
    """What the file would choose, under a request that shares one weight among its planes."""
    picture = files.read_picture(job.input, workers.memory, request.axes)
    opened = open_subject(job.input, picture, request, workers.memory, progress)
    engine = Engine(opened.subject, workers, workers.memory, progress)
    engine.tune(opened.request.settings)
    return engine.tunings[0]


def frames_of(jobs: Iterable[Job], axes: str | None, memory: int) -> Iterator[tuple[int, ...]]:
    """The size of each input. One that cannot be read is reported when its turn comes."""
    for job in jobs:
        with suppress(*FAILURES):
            yield files.read_picture(job.input, memory, axes).planes.shape[1:]


def finished_log(job: Job, request: Request) -> Log | None:
    """The log, if it vouches for this very output, made from this very input and request."""
    log = read_log(job.log)
    if log is None or not (files.file_of(job.input).is_file() and job.output.is_file()):
        return None
    if (job.report and not job.report.is_file()) or (job.reference and "psnr" not in log):
        return None
    if "psf_estimate" in log and not job.estimate.is_file():
        return None
    stored = log.get("fingerprints")
    if not isinstance(stored, dict) or not was_made_by(log, request):
        return None
    return log if (stored.get("input"), stored.get("output")) == (digest(job.input), digest(job.output)) else None


def _scores(reference: Reference | None, picture: Picture, result: Stack) -> Log:
    if not reference:
        return {}
    restored = Volume.of_all(result, Units(picture.full_scale))
    return {"input_psnr": reference.psnr(pictures.planes_of(picture)), "psnr": reference.psnr(restored)}


def _choices(request: Request) -> Log:
    choices = [choice._asdict() for choice in request.choices]
    return {"auto": {"choices": choices, "arguments": arguments_of(request)}} if choices else {}


def _findings(engine: Engine) -> Log:
    """What the inspection has found, where it has looked."""
    subject, cameras = engine.subject, engine.inspection.cameras
    findings: Log = {"camera": cameras[0]} if cameras else {}
    if len(cameras) > 1:
        findings["cameras"] = cameras
    if subject.conditions.finds_flaws:
        findings["flaws"] = dict(engine.flaws)
    if subject.conditions.finds_background and engine.inspection.backgrounds:
        findings["background_levels"] = engine.inspection.backgrounds
    if subject.series.depth > 1:
        findings["voxel_size"] = subject.conditions.voxel or subject.series.voxel
    return findings


def _log(job: Job, request: Request, engine: Engine, status: Status, extras: Log) -> Log:
    settings, subject = request.settings, engine.subject
    searches = [
        {"planes": [plane for index in group for plane in subject.sources[index].volume.planes.ravel()]} | tuned.search
        for group, tuned in zip(subject.groups, engine.tunings, strict=False)
        if tuned.search
    ]
    has_newton_steps = newton_steps(engine.solves) > 0
    is_first_order = not has_newton_steps and any(solve["iterations"] for solve in engine.solves)
    algorithm = "first-order" if is_first_order else settings.resolved(subject.sources[0].shape[1] > 1).algorithm
    return {
        "schema": SCHEMA,
        "version": __version__,
        "kernels": kernels.backend(),
        "method": settings.name,
        "algorithm": algorithm,
        "preconditioner": settings.preconditioner if has_newton_steps else "none",
        "boundary": request.boundary,
        "input": job.input,
        "output": job.output,
        "shape": list(subject.series.stack.shape),
        "psf": request.psf.spec,
        "gamma": request.gamma,
        "mask": request.mask,
        "saturation": request.saturation,
        "variance": request.variance,
        "background": request.background,
        "settings": asdict(settings),
        **_choices(request),
        **_findings(engine),
        "status": status.value,
        "seconds": engine.progress.seconds,
        "warnings": [*request.warnings, *engine.progress.warnings],
        **extras,
        "searches": [*request.shared_searches, *searches],
        "solves": engine.solves,
    }
