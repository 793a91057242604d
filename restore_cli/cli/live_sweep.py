"""The live bars of `restore sweep`: one bar counts the trials, and the bars below it follow the current trial."""

from contextlib import AbstractContextManager

from rich.console import RenderableType

from restore_cli.cli.live import drawing, grid_of
from restore_cli.cli.status import Bar, bars_of
from restore_cli.cli.terminal import Terminal, printable
from restore_cli.jobs.sweep import Sweep


def live_sweep(sweep: Sweep, terminal: Terminal) -> AbstractContextManager[None]:
    """Show a sweep's progress for as long as the context lasts."""

    def frame(width: int) -> RenderableType:
        bars = bars_of(sweep.progress)
        if sweep.total:  # the number of trials, which is 0 until they have been planned
            done = len(sweep.tried)
            text = f"{min(done + 1, sweep.total)} of {sweep.total}: {printable(sweep.label)}"
            bars = [Bar("Trials", done / sweep.total, text), *bars]
        return grid_of(bars, width)

    return drawing(frame, terminal)
