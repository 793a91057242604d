"""Run `auto` or a method's subcommand: turn its options into a batch, and the outcomes into a summary and exit code.

A `Job` is one input with the paths of its outputs. A `Plan` lists a command's jobs, and a `Batch` runs them, even if
there is only one. Each job ends in an `Outcome`, whose `figures` are the fields of the job's line of `--json`.
The option `--jobs` is unrelated: it is a number of cores.
"""

from contextlib import closing
from pathlib import Path

from restore_cli import files, kernels
from restore_cli.cli.display import showing_progress, writing_report
from restore_cli.cli.exits import ExitCode
from restore_cli.cli.options import RunOptions
from restore_cli.cli.summary import summarise_batch, summarise_file
from restore_cli.cli.terminal import Terminal
from restore_cli.errors import UsageError
from restore_cli.jobs.batch import Batch, Existing
from restore_cli.jobs.facts import counted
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

_MEGABYTE = 10**6  # bytes

# Resident memory, measured on Linux and rounded up.
_IDLE_BYTES = 100 * _MEGABYTE  # the interpreter, with NumPy and the library of one file format
_MATPLOTLIB_BYTES = 70 * _MEGABYTE  # added by a `--report` that is a chart
_DASK_BYTES = 50 * _MEGABYTE  # added by `--scheduler`

# The least memory that must be left for the work itself. It is enough to inspect an image.
_LEAST_BYTES = 20 * _MEGABYTE

# The allocator is quicker if it keeps freed memory for reuse, but it then holds on to 64 MB or more. That is allowed
# only if the work has at least this much memory; a heuristic.
_ROOMY_BYTES = 700 * _MEGABYTE


def run(request: Request, options: RunOptions) -> ExitCode:
    """Restore every input as the request asks, show the progress and the summary, and return the exit code."""
    terminal = Terminal(quiet=options.quiet, verbose=options.verbose)
    existing = _policy_for_existing_outputs(options)
    cores = cores_for(options.jobs)
    memory = memory_for(request, _bytes_of_libraries(options))
    plan = _plan(request, options)
    has_many_inputs = plan.is_batch  # the user named several inputs, or a directory
    # Read the PSF once for all the files. A PSF such as disk:900 is refused if it fits in none of the inputs.
    loaded = LoadedRequest.read(request, plane_shapes_of(plan.jobs, request.axes, memory))
    terminal.warning(*loaded.warnings, *plan.warnings)
    _remark_on_inputs(plan, options, terminal)

    def on_warning(job: Job, text: str) -> None:
        if has_many_inputs and str(job.input) not in text:
            text = f"{job.input}: {text}"
        terminal.warning(text)

    def on_outcome(outcome: Outcome) -> None:
        if outcome.error:
            terminal.error(outcome.figures["error"])
        if outcome.status == "skipped" and outcome.stopped_short:  # --resume has kept an unconverged result
            terminal.warning(f"{outcome.job.output} is kept from a run that stopped short of --tol. Its log says why.")
        if options.json:
            terminal.record(outcome.record())

    batch = Batch(plan.jobs, loaded, existing, on_warning, on_outcome)
    try:
        with (
            writing_report(batch, plan, terminal),
            closing(_workers(options.scheduler, cores, memory)) as workers,
            showing_progress(batch, terminal),
        ):
            batch.run(workers)
    except KeyboardInterrupt:
        terminal.warning(_interruption_warning(batch))
        return ExitCode.INTERRUPTED
    _report_existing_outputs(batch.outcomes, terminal)
    if has_many_inputs:
        summarise_batch(batch.outcomes, batch.seconds, terminal, plan.page)
    else:
        summarise_file(batch.outcomes[0], terminal, plan.page)
    return _exit_code(batch.outcomes, strict=options.strict)


def _remark_on_inputs(plan: Plan, options: RunOptions, terminal: Terminal) -> None:
    """Warn about a forgotten -o, and say how many files in the input directories are skipped as earlier outputs."""
    # In `restore auto in.png out.png`, the missing file out.png was probably meant as the output.
    last_input = plan.jobs[-1].input
    if len(options.inputs) == 2 and not options.output and not files.file_of(last_input).exists():
        terminal.warning(f"If {last_input} is meant for the output, put -o before it.")
    if plan.earlier_output_count:
        terminal.note(f"Passing over {counted(plan.earlier_output_count, 'earlier output')}.")


def _report_existing_outputs(outcomes: list[Outcome], terminal: Terminal) -> None:
    """Print one error for all the files that were not restored because their outputs already exist."""
    existing = [outcome.job.output for outcome in outcomes if outcome.status == "exists"]
    if not existing:
        return
    if len(existing) == 1:
        cause = f"{existing[0]} exists"
    else:
        cause = f"{existing[0]} and {counted(len(existing) - 1, 'other output')} exist"
    terminal.error(f"{cause}. Add --overwrite to replace earlier outputs, or --resume to redo only the unfinished.")


def _policy_for_existing_outputs(options: RunOptions) -> Existing:
    """Return what to do with outputs that already exist."""
    if options.overwrite and options.resume:
        raise UsageError("--overwrite redoes every file and --resume only the unfinished. Give one of them.")
    if options.overwrite:
        return "overwrite"
    return "resume" if options.resume else "keep"


def cores_for(requested: int | None) -> int:
    """Return how many cores to use: as many as `--jobs` asks for, but no more than are available."""
    if requested is not None and requested < 1:
        raise UsageError(f"--jobs must be 1 or more, not {requested}.")
    cores = usable_cores()
    return min(requested or cores, cores)


def _bytes_of_libraries(options: RunOptions) -> int:
    """Return the memory that is taken by the libraries which these options import."""
    taken = 0
    if options.report and not is_page_name(options.report):
        taken += _MATPLOTLIB_BYTES
    if options.scheduler:
        taken += _DASK_BYTES
    return taken


def memory_for(request: Request, library_bytes: int = 0) -> int:
    """Return the bytes that `--memory` leaves for the work, and set up the allocator for that amount."""
    limit = values.memory("--memory", request.memory)
    program_bytes = _IDLE_BYTES + library_bytes
    if limit is not None and limit < program_bytes + _LEAST_BYTES:
        least = (program_bytes + _LEAST_BYTES) // _MEGABYTE
        raise UsageError(f"--memory {request.memory} is less than the program itself takes. Give {least}MB or more.")
    memory = usable_memory() if limit is None else limit - program_bytes
    if memory >= _ROOMY_BYTES:
        kernels.reuse_freed_memory()  # tells the allocator to keep freed blocks for reuse
    else:
        return_freed_memory()  # tells the allocator to hand freed blocks back to the operating system
    return memory


def _plan(request: Request, options: RunOptions) -> Plan:
    """Find the inputs, and name their outputs."""
    destination = Destination(
        output=options.output,
        suffix=_suffix_of(options.format),
        log=options.log,
        report=options.report,
        catalog=options.catalog,
        starless=options.starless,
    )
    # Companions are files that are read but not restored. The plan must not take them for inputs, or overwrite them.
    companions = companions_of(request)  # the files of any mask, variance, background and region
    if request.psf:
        companions.append(Path(request.psf))  # harmless for a specification such as gaussian:2, which matches no file
    return plan_jobs(
        options.inputs, destination, recursive=options.recursive, reference=options.reference, companions=companions
    )


def _suffix_of(format_name: str | None) -> str | None:
    """Check the value of `--format`, and return it as a suffix such as ".tif" or ".ome.zarr"."""
    if format_name is None:
        return None
    suffix = "." + format_name.lstrip(".").lower()
    is_plain = suffix.replace(".", "").isalnum()
    if not (is_plain and files.is_image_name(Path("image" + suffix))):
        raise UsageError(f"--format {format_name!r} is not an image format. Give one such as png, tif, fits or npy.")
    return suffix


def _workers(scheduler: str | None, cores: int, memory: int) -> Workers:
    """Return this machine's workers, or those of the Dask cluster at the address `scheduler`."""
    if scheduler is None:
        return Workers(cores, memory)
    from restore_cli.jobs.cluster import Cluster

    return Cluster(scheduler, cores, memory)


def _interruption_warning(batch: Batch) -> str:
    """Return the warning for an interrupted run, which says what is kept and how to continue."""
    if len(batch.jobs) > 1:
        return f"Interrupted after {len(batch.outcomes)} of {len(batch.jobs)} files. Add --resume to go on from here."
    job = batch.jobs[0]
    log = read_log(job.log) or {}
    if log.get("status") != "interrupted":
        return "Interrupted."
    warning = f"Interrupted. The log so far is in {job.log}."
    if files.is_store_name(job.output):  # a Zarr store, which is written tile by tile
        warning += " Add --resume to keep the finished tiles."
    return warning


def _exit_code(outcomes: list[Outcome], *, strict: bool) -> ExitCode:
    """Return the code for the most serious outcome. A usage error gives BAD_USAGE only if every file had one."""
    if all(isinstance(outcome.error, UsageError) for outcome in outcomes):
        return ExitCode.BAD_USAGE
    if any(outcome.status in ("failed", "exists") for outcome in outcomes):
        return ExitCode.FAILED
    if any(outcome.is_withheld for outcome in outcomes):  # not saved, under --if-doubtful fail
        return ExitCode.DOUBTFUL
    if strict and any(outcome.stopped_short for outcome in outcomes):
        return ExitCode.STOPPED_SHORT
    return ExitCode.DONE
