"""Shows a batch: while it runs, as live bars on a terminal or occasional plain lines; afterwards, as any web page."""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from restore_cli.cli.quoting import command_line
from restore_cli.cli.status import bars_of, figures_of, timing
from restore_cli.cli.terminal import Terminal
from restore_cli.jobs.batch import Batch
from restore_cli.jobs.naming import Plan

_FIRST_PAUSE, _LONGEST_PAUSE = 2.0, 60.0


@contextmanager
def showing(batch: Batch, terminal: Terminal) -> Iterator[None]:
    if terminal.quiet:
        yield
    elif sys.stderr.isatty() and os.environ.get("TERM") != "dumb":
        from restore_cli.cli.live import live_bars

        with live_bars(batch, terminal):
            yield
    else:
        finished = threading.Event()
        reporter = threading.Thread(target=_report_until, args=(finished, batch, terminal), daemon=True)
        reporter.start()
        try:
            yield
        finally:
            finished.set()
            reporter.join()


@contextmanager
def reporting(batch: Batch, plan: Plan, terminal: Terminal) -> Iterator[None]:
    """Gather the batch's images for the plan's web page, if it has one, and write that when the block has succeeded.

    An earlier page is left alone if this run has nothing to show: its only file failed, or every output was in the way.
    """
    if plan.page is None:
        yield
        return
    import tempfile

    from restore_cli.jobs.page.report_page import ReportPage  # which brings in Pillow

    with tempfile.TemporaryDirectory(prefix="restore-report-") as folder:
        batch.page = ReportPage(plan.page, batch.jobs, Path(folder), command_line)
        yield
        with_nothing_to_show = {"exists"} if plan.is_batch else {"exists", "failed"}
        if any(outcome.status not in with_nothing_to_show for outcome in batch.outcomes):
            terminal.warning(*batch.page.write(batch.outcomes))


def plain_line(batch: Batch) -> str:
    phrases = [f"{len(batch.outcomes)} of {len(batch.jobs)} files"] if len(batch.jobs) > 1 else []
    for job, progress in batch.running[:1]:
        bars = [bar.phrase for bar in bars_of(progress) if not bar.is_inner]
        phrases += [f"{job.input}: {'; '.join(bars)}", figures_of(progress)]
    return f"[{timing(batch.seconds, batch.seconds_left)}] {'; '.join(filter(None, phrases))}"


def _report_until(finished: threading.Event, batch: Batch, terminal: Terminal) -> None:
    """Ever more rarely, so that a long run does not flood a log file."""
    pause = _FIRST_PAUSE
    while not finished.wait(pause):
        terminal.note(plain_line(batch))
        pause = min(1.5 * pause, _LONGEST_PAUSE)
