"""Shows a batch's progress while it runs: live bars on a terminal, and an occasional plain line anywhere else."""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from restore_cli.cli.status import bars_of, figures_of, timing
from restore_cli.cli.terminal import Terminal
from restore_cli.jobs.batch import Batch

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


def plain_line(batch: Batch) -> str:
    phrases = [f"{len(batch.outcomes)} of {len(batch.jobs)} files"] if len(batch.jobs) > 1 else []
    for job, progress in batch.running[:1]:
        bars = [f"{bar.label} {bar.text}".strip() for bar in bars_of(progress) if bar.label != "inner"]
        phrases += [f"{job.input}: {'; '.join(bars)}", figures_of(progress)]
    return f"[{timing(batch.seconds, batch.seconds_left)}] {'; '.join(filter(None, phrases))}"


def _report_until(finished: threading.Event, batch: Batch, terminal: Terminal) -> None:
    """Ever more rarely, so that a long run does not flood a log file."""
    pause = _FIRST_PAUSE
    while not finished.wait(pause):
        terminal.note(plain_line(batch))
        pause = min(1.5 * pause, _LONGEST_PAUSE)
