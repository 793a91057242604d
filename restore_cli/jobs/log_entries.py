"""What the log says of a run."""

from dataclasses import asdict

from restore_cli import kernels
from restore_cli.engine.records import newton_steps, worst_status
from restore_cli.jobs.arguments import arguments_of
from restore_cli.jobs.loaded_request import LoadedRequest
from restore_cli.jobs.log import SCHEMA, Log
from restore_cli.jobs.naming import Job
from restore_cli.methods.outcome import Status
from restore_cli.pipeline import Pipeline
from restore_cli.version import __version__


def log_of(job: Job, loaded: LoadedRequest, pipeline: Pipeline, outputs: Log | None) -> Log:
    """`outputs` describe what was written. There are none if the run was interrupted."""
    request, subject = pipeline.request, pipeline.subject
    settings, solves = request.settings, pipeline.solver.solves if pipeline.solver else []
    searches = [
        {"planes": [plane for index in group for plane in subject.sources[index].volume.planes.ravel()]} | tuned.search
        for group, tuned in zip(subject.groups, pipeline.tunings, strict=False)
        if tuned.search
    ]
    has_newton_steps = newton_steps(solves) > 0
    is_first_order = not has_newton_steps and any(solve["iterations"] for solve in solves)
    choices = [choice._asdict() for choice in request.choices]
    return {
        "schema": SCHEMA,
        "version": __version__,
        "kernels": kernels.backend(),
        "method": settings.name,
        "algorithm": "first-order" if is_first_order else settings.resolved(pipeline.psf.is_volume).algorithm,
        "preconditioner": settings.preconditioner if has_newton_steps else "none",
        "boundary": request.boundary,
        "input": job.input,
        "output": job.output,
        "shape": list(subject.series.stack.shape),
        "psf": request.psf,
        **pipeline.psf.facts,
        "psf_error": max(source.psf_error for source in pipeline.calibration.sources or subject.sources),
        "gamma": request.gamma,
        "mask": request.mask,
        "saturation": request.saturation,
        "variance": request.variance,
        "background": request.background,
        "settings": asdict(settings),
        **({"auto": {"choices": choices, "arguments": arguments_of(request)}} if choices else {}),
        **_findings(pipeline),
        "status": (worst_status(solves) if outputs else Status.INTERRUPTED).value,
        "seconds": pipeline.progress.seconds,
        "warnings": list(dict.fromkeys([*loaded.warnings, *pipeline.progress.warnings])),
        **({"review": pipeline.review.entry(), **outputs} if outputs else {}),
        "searches": [*loaded.shared_searches, *searches],
        "solves": solves,
    }


def _findings(pipeline: Pipeline) -> Log:
    """What has been measured, where it has been looked for."""
    cameras, backgrounds = pipeline.calibration.cameras, pipeline.calibration.backgrounds
    findings: Log = {"camera": cameras[0]} if cameras else {}
    findings["noise"] = [
        {"level": own.noise.level, "correlation": own.noise.correlation, "doubt": own.noise.doubt}
        for own in pipeline.findings
    ]
    if len(cameras) > 1:
        findings["cameras"] = cameras
    if pipeline.request.mask == "auto":
        findings["flaws"] = dict(pipeline.solver.flaws) if pipeline.solver else {}
    if stars := [len(source.stars.fluxes) for source in pipeline.calibration.sources if source.stars]:
        findings["stars"] = stars
    if backgrounds:
        findings["background_levels"] = backgrounds
    if pipeline.subject.series.depth > 1:
        findings["voxel_size"] = pipeline.series.voxel
    return findings
