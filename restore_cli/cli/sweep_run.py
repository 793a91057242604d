"""Run `restore sweep`: carry out the trials, show their progress, and write the sheet that compares them.

A sweep restores one region under several settings. The sheet is a web page or a PNG. Each trial has three records:

    Variant   its settings
    Tried     its result or error
    Trial     its entry on the sheet
"""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from restore_cli import files
from restore_cli.cli.exits import ExitCode
from restore_cli.cli.quoting import command_line, restore_command
from restore_cli.cli.run import cores_for, memory_for
from restore_cli.cli.status import duration
from restore_cli.cli.sweep import SweepOptions
from restore_cli.cli.terminal import Terminal, can_draw_bars
from restore_cli.cli.variants import read_variants
from restore_cli.errors import UsageError
from restore_cli.jobs.facts import counted
from restore_cli.jobs.loaded_request import companions_of
from restore_cli.jobs.naming import Job
from restore_cli.jobs.overlaps import require_distinct
from restore_cli.jobs.sheet import Trial, check_sheet, write_sheet
from restore_cli.jobs.sweep import Sweep, Tried, Variant
from restore_cli.options.arguments import values_by_flag
from restore_cli.options.request import Request
from restore_cli.pipeline.workers import Workers


def run_sweep(base: Request, options: SweepOptions) -> ExitCode:
    """Run the trials, each a variant of the request `base`, and return the exit code.

    The sweep fails only if every trial fails.
    """
    terminal = Terminal(quiet=options.quiet)
    variants = read_variants(base, options.vary) if options.vary else None
    job = _job(base, variants or [], options)
    if base.crop:
        terminal.warning("--crop has no effect on a sweep, whose sheet shows only the region in any case.")
    trials: list[Trial] = []

    def on_trial(tried: Tried) -> None:
        trials.append(_for_sheet(tried, job.input))
        if tried.error:
            terminal.warning(f"The trial {tried.label} has failed: {tried.error}")
        else:
            figures = ", ".join([trials[-1].verdict, *trials[-1].figures])
            terminal.note(f"{tried.label}: {figures}", label=f"{len(trials)} of {sweep.total}")
        if options.json:
            terminal.record(tried.record())

    exit_code = ExitCode.DONE
    with closing(Workers(cores_for(options.jobs), memory_for(base))) as workers:
        sweep = Sweep(job, base, workers, terminal.warning)
        try:
            with _showing_progress(sweep, terminal):
                sweep.run(variants, on_trial)
        except KeyboardInterrupt:
            terminal.warning(f"Interrupted after {counted(len(trials), 'trial')}.")
            exit_code = ExitCode.INTERRUPTED
    if any(trial.result for trial in trials):
        _write_and_announce(sweep, job, trials, terminal, is_region_given=base.region is not None)
    elif exit_code == ExitCode.DONE:
        terminal.error("Every trial has failed, so no sheet is written.")
        exit_code = ExitCode.FAILED
    return exit_code


def _write_and_announce(
    sweep: Sweep, job: Job, trials: list[Trial], terminal: Terminal, *, is_region_given: bool
) -> None:
    """Write the sheet, and tell the user where it is and what to do next."""
    # `sweep.base` is the request with its region filled in, even if the sweep had to choose that region.
    region = command_line(["--region", str(values_by_flag(sweep.base)["--region"])])
    write_sheet(job.output, f"{job.input.name}, {region}", trials)
    seconds = sum(tried.seconds for tried in sweep.tried)
    terminal.note(f"{counted(len(trials), 'trial')} on {region} in {duration(seconds)}", label="tried")
    terminal.note(f"{job.output} to compare them. It has each one's command for the whole image.", label="open")
    if is_region_given:
        terminal.note(f"If only this part is blurred, add {region} to that command.")


def _job(base: Request, variants: list[Variant], options: SweepOptions) -> Job:
    """Return the sweep's input and sheet as a job. Check that the sheet can be written, and would replace no input."""
    source = Path(options.input)
    # A Zarr store is a directory, but counts as one image.
    if not options.input or (source.is_dir() and not files.is_store(source)):
        raise UsageError(f"A sweep takes one image, but {options.input!r} is not one. Name a file.")
    file = files.file_of(source)  # without any part in brackets, as in frame.fits[SCI]
    files.require_file(source)
    sheet = options.output or file.with_name(files.split_suffix(file)[0] + ".sweep.html")
    check_sheet(sheet)
    files_read = [source]
    if options.reference:
        files_read.append(options.reference)
    requests = [base, *(variant.request for variant in variants if variant.request)]
    for request in requests:
        files_read += companions_of(request)  # any mask, variance, background and region
        if request.psf:
            files_read.append(Path(request.psf))
    require_distinct([(sheet, "the sheet")], files_read)
    # A sweep writes no log, but a job must name one. `is_output_named` allows an earlier sheet to be replaced.
    return Job(input=source, output=sheet, log=sheet, is_output_named=True, reference=options.reference)


def _for_sheet(tried: Tried, source: Path) -> Trial:
    """Return a trial as the sheet shows it: its result and the command that repeats it, or else its error."""
    if tried.result is None:
        return Trial(tried.label, command="", error=tried.error)
    solved = tried.result.prepared.image
    assert solved.region is not None
    # The solved image is the region with a margin around it. Find the region in that image's coordinates.
    box = solved.region.box.seen_from(solved.origin)
    return Trial(tried.label, restore_command(tried.arguments, source), tried.result, tried.log, box=box)


@contextmanager
def _showing_progress(sweep: Sweep, terminal: Terminal) -> Iterator[None]:
    """Show live bars on a terminal. Anywhere else, the line for each finished trial is progress enough."""
    if terminal.quiet or not can_draw_bars():
        yield
        return
    from restore_cli.cli.live_sweep import live_sweep

    with live_sweep(sweep, terminal):
        yield
