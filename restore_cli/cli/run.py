"""Carries out a restoring command: options to a batch, and the batch's outcomes to words and an exit code."""

from contextlib import closing
from pathlib import Path

from restore_cli import files, kernels
from restore_cli.cli.display import reporting, showing
from restore_cli.cli.exits import ExitCode
from restore_cli.cli.options import RunOptions
from restore_cli.cli.status import counted
from restore_cli.cli.summary import summarise_batch, summarise_file
from restore_cli.cli.terminal import Terminal
from restore_cli.errors import UsageError
from restore_cli.jobs.batch import Batch, Existing
from restore_cli.jobs.image_job import plane_shapes_of
from restore_cli.jobs.loaded_request import LoadedRequest, companions_of
from restore_cli.jobs.log import read_log
from restore_cli.jobs.naming import Destination, Job, Plan, is_page_name, plan_jobs
from restore_cli.jobs.outcome import Outcome
from restore_cli.options import values
from restore_cli.options.request import Request
from restore_cli.pipeline.machine import usable_cores, usable_memory
from restore_cli.pipeline.memory import return_freed_memory
from restore_cli.pipeline.workers import Workers

# Resident memory, measured on Linux and rounded up: the interpreter with NumPy and one format's library, and what
# `--report` and `--scheduler` import on top of that.
_IDLE_BYTES = 100 * 10**6
_MATPLOTLIB_BYTES = 70 * 10**6
_DASK_BYTES = 50 * 10**6
_LEAST_BYTES = 20 * 10**6  # for the work itself; this inspects an image

# Keeping freed memory for reuse is quicker, but holds 64 MB or more. With less than this, that would break the limit.
_ROOMY_BYTES = 700 * 10**6


def run(request: Request, options: RunOptions) -> ExitCode:
    """Restore every input as the request asks, show the progress and the summary, and return the exit code."""
    terminal = Terminal(quiet=options.quiet, verbose=options.verbose)
    existing = _existing(options)
    cores = cores_for(options.jobs)
    memory = memory_for(request, _bytes_of_libraries(options))
    plan = _plan(request, options)
    loaded = LoadedRequest.read(request, plane_shapes_of(plan.jobs, request.axes, memory))
    terminal.warning(*loaded.warnings, *plan.warnings)
    last = plan.jobs[-1].input
    if len(options.inputs) == 2 and not options.output and not files.file_of(last).exists():
        terminal.warning(f"If {last} is meant for the output, put -o before it.")
    if plan.passed_over:
        terminal.note(f"Passing over {counted(plan.passed_over, 'earlier output')}.")

    def on_warning(job: Job, text: str) -> None:
        terminal.warning(f"{job.input}: {text}" if plan.is_batch and str(job.input) not in text else text)

    def on_outcome(outcome: Outcome) -> None:
        if outcome.error:
            terminal.error(outcome.figures["error"])
        if outcome.status == "skipped" and outcome.stopped_short:
            terminal.warning(f"{outcome.job.output} is kept from a run that stopped short of --tol. Its log says why.")
        if options.json:
            terminal.record(outcome.record())

    batch = Batch(plan.jobs, loaded, existing, on_warning, on_outcome)
    try:
        with (
            reporting(batch, plan, terminal),
            closing(_workers(options.scheduler, cores, memory)) as workers,
            showing(batch, terminal),
        ):
            batch.run(workers)
    except KeyboardInterrupt:
        terminal.warning(_interruption(batch))
        return ExitCode.INTERRUPTED
    _report_existing_outputs(batch.outcomes, terminal)
    if plan.is_batch:
        summarise_batch(batch.outcomes, batch.seconds, terminal, plan.page)
    else:
        summarise_file(batch.outcomes[0], terminal, plan.page)
    return _exit_code(batch.outcomes, strict=options.strict)


def _report_existing_outputs(outcomes: list[Outcome], terminal: Terminal) -> None:
    kept = [outcome.job.output for outcome in outcomes if outcome.status == "exists"]
    if not kept:
        return
    which = f"{kept[0]} exists" if len(kept) == 1 else f"{kept[0]} and {counted(len(kept) - 1, 'other output')} exist"
    terminal.error(f"{which}. Add --overwrite to replace earlier outputs, or --resume to redo only the unfinished.")


def _existing(options: RunOptions) -> Existing:
    """Say what is to become of outputs that are already there."""
    if options.overwrite and options.resume:
        raise UsageError("--overwrite redoes every file and --resume only the unfinished. Give one of them.")
    if options.overwrite:
        return "overwrite"
    return "resume" if options.resume else "keep"


def cores_for(jobs: int | None) -> int:
    """Return how many cores to use. More threads than cores would only take turns."""
    if jobs is not None and jobs < 1:
        raise UsageError(f"--jobs must be 1 or more, not {jobs}.")
    cores = usable_cores()
    return min(jobs or cores, cores)


def _bytes_of_libraries(options: RunOptions) -> int:
    """Return the memory that is taken by the libraries which these options import."""
    taken = 0
    if options.report and not is_page_name(options.report):
        taken += _MATPLOTLIB_BYTES
    if options.scheduler:
        taken += _DASK_BYTES
    return taken


def memory_for(request: Request, library_bytes: int = 0) -> int:
    """Return the bytes that `--memory` leaves for the work, and set up the allocator to suit them."""
    limit = values.memory("--memory", request.memory)
    program = _IDLE_BYTES + library_bytes
    if limit is not None and limit < program + _LEAST_BYTES:
        least = (program + _LEAST_BYTES) // 10**6
        raise UsageError(f"--memory {request.memory} is less than the program itself takes. Give {least}MB or more.")
    memory = usable_memory() if limit is None else limit - program
    if memory >= _ROOMY_BYTES:
        kernels.reuse_freed_memory()
    else:
        return_freed_memory()
    return memory


def _plan(request: Request, options: RunOptions) -> Plan:
    """Find the inputs, and name their outputs."""
    suffix = None if options.format is None else "." + options.format.lstrip(".").lower()
    if suffix and not (suffix[1:].replace(".", "").isalnum() and files.is_image_name(Path("image" + suffix))):
        raise UsageError(f"--format {options.format!r} is not an image format. Give one such as png, tif, fits or npy.")
    to = Destination(
        output=options.output,
        suffix=suffix,
        log=options.log,
        report=options.report,
        catalog=options.catalog,
        starless=options.starless,
    )
    helpers = companions_of(request)
    if request.psf:
        helpers.append(Path(request.psf))
    return plan_jobs(options.inputs, to, recursive=options.recursive, reference=options.reference, helpers=helpers)


def _workers(scheduler: str | None, cores: int, memory: int) -> Workers:
    if scheduler is None:
        return Workers(cores, memory)
    from restore_cli.jobs.cluster import Cluster

    return Cluster(scheduler, cores, memory)


def _interruption(batch: Batch) -> str:
    if len(batch.jobs) > 1:
        return f"Interrupted after {len(batch.outcomes)} of {len(batch.jobs)} files. Add --resume to go on from here."
    path = batch.jobs[0].log
    kept = (read_log(path) or {}).get("status") == "interrupted"
    advice = " Add --resume to keep the finished tiles." * files.is_store_name(batch.jobs[0].output)
    return f"Interrupted. The log so far is in {path}.{advice}" if kept else "Interrupted."


def _exit_code(outcomes: list[Outcome], *, strict: bool) -> ExitCode:
    statuses = {outcome.status for outcome in outcomes}
    if all(isinstance(outcome.error, UsageError) for outcome in outcomes):
        return ExitCode.BAD_USAGE
    if statuses & {"failed", "exists"}:
        return ExitCode.FAILED
    if any(outcome.figures.get("withheld") for outcome in outcomes):
        return ExitCode.DOUBTFUL
    return ExitCode.STOPPED_SHORT if strict and any(outcome.stopped_short for outcome in outcomes) else ExitCode.DONE
