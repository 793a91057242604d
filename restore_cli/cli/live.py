"""The live bars, drawn by Rich. Every string becomes a `Text`, so none is read as markup."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import TextIO

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Column, Table
from rich.text import Text

from restore_cli.cli.status import Bar, bars_of, figures_of, timing
from restore_cli.cli.terminal import Terminal, printable
from restore_cli.jobs.batch import Batch
from restore_cli.pipeline.progress import Progress

_FRAMES_PER_SECOND = 10
_MOST_FILES = 8
_LONGEST_LABEL = 24


def live_bars(batch: Batch, terminal: Terminal) -> AbstractContextManager[None]:
    """Show a batch's progress for as long as the context lasts."""
    return drawing(partial(frame, batch), terminal)


@contextmanager
def drawing(frame_for: Callable[[int], RenderableType], terminal: Terminal) -> Iterator[None]:
    """Keep drawing what `frame_for` returns for the screen's width, below whatever the terminal prints."""
    console = Console(stderr=True)

    def print_above(line: str, stream: TextIO) -> bool:
        if shares_screen := stream.isatty():
            console.print(Text.from_ansi(line), soft_wrap=True)
        return shares_screen

    live = Live(
        console=console,
        get_renderable=lambda: frame_for(console.width),
        refresh_per_second=_FRAMES_PER_SECOND,
        transient=True,
        redirect_stdout=False,
    )
    with live, terminal.diverted(print_above):
        yield


def frame(batch: Batch, width: int) -> RenderableType:
    running, clock = batch.running, timing(batch.seconds, batch.seconds_left)
    if len(batch.jobs) > 1:
        overall = Bar("Files", batch.fraction, f"{len(batch.outcomes)} of {len(batch.jobs)} done in {clock}")
        return grid_of(
            [overall, *(_file_bar(job.input.name, progress) for job, progress in running[:_MOST_FILES])], width
        )
    if not running:
        return Text("")
    job, progress = running[0]
    title = Text.assemble((printable(job.input), "bold"), f"  {clock}", no_wrap=True, overflow="ellipsis")
    return Group(title, grid_of(bars_of(progress), width), Text(figures_of(progress), "dim"))


def _file_bar(name: str, progress: Progress) -> Bar:
    first = bars_of(progress)[0]
    return Bar(name, first.fraction, first.phrase)


def grid_of(bars: list[Bar], width: int) -> Table:
    """Lay out bars with their labels and figures. On a narrow screen the bars give way to the figures."""
    labels = [Text(printable(bar.label), "cyan") for bar in bars]
    label_width = min(max(6, *(label.cell_len for label in labels)), _LONGEST_LABEL)
    bar_width = min(max(width - 68, 10), 30)
    widths = label_width, bar_width, max(1, width - label_width - bar_width - 2)
    grid = Table.grid(*(Column(width=cells, no_wrap=True) for cells in widths), padding=(0, 1))
    for label, bar in zip(labels, bars, strict=True):
        drawn = ProgressBar(1, bar.fraction or 0, bar_width, pulse=bar.fraction is None)
        grid.add_row(label, drawn, Text(bar.text))
    return grid
