"""Show a batch's progress, as live bars on a terminal or as plain lines elsewhere, and write its web report.

A `Plan` lists the files of one command, and a `Batch` restores them, even if there is only one.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from restore_cli.cli.quoting import command_line
from restore_cli.cli.status import bars_of, describe_latest_step, elapsed_and_left
from restore_cli.cli.terminal import Terminal, can_draw_bars
from restore_cli.jobs.batch import Batch
from restore_cli.jobs.naming import Plan

# The pauses between plain lines of progress grow, so that a long run does not flood a log file. These are heuristics.
_FIRST_PAUSE = 2.0  # seconds
_PAUSE_GROWTH = 1.5  # the factor from each pause to the next
_LONGEST_PAUSE = 60.0  # seconds


@contextmanager
def showing_progress(batch: Batch, terminal: Terminal) -> Iterator[None]:
    """Show the batch's progress for as long as the context lasts, except under `--quiet`."""
    if terminal.quiet:
        yield
    elif can_draw_bars():
        from restore_cli.cli.live import live_bars

        with live_bars(batch, terminal):
            yield
    else:
        finished = threading.Event()
        printer = threading.Thread(target=_print_until, args=(finished, batch, terminal), daemon=True)
        printer.start()
        try:
            yield
        finally:
            finished.set()
            printer.join()


@contextmanager
def writing_report(batch: Batch, plan: Plan, terminal: Terminal) -> Iterator[None]:
    """Gather the batch's images for the web report, if one was asked for, and write the report after the block.

    No report is written if the block raises, if the run's only file failed, or if every output already existed.
    """
    if plan.page is None:
        yield
        return
    import tempfile

    from restore_cli.jobs.page.report_page import ReportPage  # imported late, because it imports Pillow

    with tempfile.TemporaryDirectory(prefix="restore-report-") as folder:
        batch.page = ReportPage(plan.page, batch.jobs, Path(folder), command_line)
        yield
        # `plan.is_batch` means that the user named several inputs, or a directory.
        statuses_with_nothing_to_show = {"exists"} if plan.is_batch else {"exists", "failed"}
        if any(outcome.status not in statuses_with_nothing_to_show for outcome in batch.outcomes):
            warnings = batch.page.write(batch.outcomes)
            terminal.warning(*warnings)


def plain_line(batch: Batch) -> str:
    """Describe the batch's progress in one line: the time, the files done, and the state of the oldest running file."""
    phrases = []
    if len(batch.jobs) > 1:
        phrases.append(f"{len(batch.outcomes)} of {len(batch.jobs)} files")
    running = batch.running
    if running:
        job, progress = running[0]
        stages = [bar.phrase for bar in bars_of(progress) if not bar.is_inner]
        phrases.append(f"{job.input}: {'; '.join(stages)}")
        figures = describe_latest_step(progress)
        if figures:
            phrases.append(figures)
    return f"[{elapsed_and_left(batch.seconds, batch.seconds_left)}] {'; '.join(phrases)}"


def _print_until(finished: threading.Event, batch: Batch, terminal: Terminal) -> None:
    """Print a plain line of progress at growing intervals, until `finished` is set."""
    pause = _FIRST_PAUSE
    while not finished.wait(pause):
        terminal.note(plain_line(batch))
        pause = min(_PAUSE_GROWTH * pause, _LONGEST_PAUSE)
