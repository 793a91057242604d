"""Draw live progress bars with Rich. Every string is wrapped in a `Text`, so that no file name is read as markup."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import TextIO

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Column, Table
from rich.text import Text

from restore_cli.cli.status import Bar, bars_of, describe_latest_step, elapsed_and_left
from restore_cli.cli.terminal import Terminal, printable
from restore_cli.jobs.batch import Batch
from restore_cli.pipeline.progress import Progress

_FRAMES_PER_SECOND = 10
_MOST_FILES = 8  # the most files of a batch that have a bar at one time

# The layout of a line, in columns. These are heuristics that suit a screen 80 columns wide.
_SHORTEST_LABEL = 6
_LONGEST_LABEL = 24
_SHORTEST_BAR = 10
_LONGEST_BAR = 30
_ROOM_FOR_WORDS = 68  # for the label and the text; the bar grows only into what is left
_GAPS = 2  # one on each side of the bar


def live_bars(batch: Batch, terminal: Terminal) -> AbstractContextManager[None]:
    """Show the progress of a command's files for as long as the context lasts."""
    return drawing(partial(frame, batch), terminal)


@contextmanager
def drawing(frame_for: Callable[[int], RenderableType], terminal: Terminal) -> Iterator[None]:
    """Keep redrawing `frame_for(screen width)` below the terminal's messages, for as long as the context lasts."""
    console = Console(stderr=True)

    def print_above(line: str, stream: TextIO) -> bool:
        """Print a line above the bars and return True, or return False if its stream does not go to the screen."""
        shares_screen = stream.isatty()
        if shares_screen:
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
    """Return the display for a screen this many columns wide: a bar for each running file, or one file in detail."""
    running = batch.running
    clock = elapsed_and_left(batch.seconds, batch.seconds_left)
    if len(batch.jobs) > 1:
        overall = Bar("Files", batch.fraction, f"{len(batch.outcomes)} of {len(batch.jobs)} done in {clock}")
        file_bars = [_file_bar(job.input.name, progress) for job, progress in running[:_MOST_FILES]]
        return grid_of([overall, *file_bars], width)
    if not running:
        return Text("")
    job, progress = running[0]
    title = Text.assemble((printable(job.input), "bold"), f"  {clock}", no_wrap=True, overflow="ellipsis")
    return Group(title, grid_of(bars_of(progress), width), Text(describe_latest_step(progress), "dim"))


def _file_bar(name: str, progress: Progress) -> Bar:
    """Sum up one file of a batch in a single bar, labelled with its name."""
    first = bars_of(progress)[0]
    return Bar(name, first.fraction, first.phrase)


def grid_of(bars: list[Bar], width: int) -> Table:
    """Lay out bars with their labels and texts. On a narrow screen, the bars shrink first."""
    labels = [Text(printable(bar.label), "cyan") for bar in bars]
    label_width = min(max(_SHORTEST_LABEL, *(label.cell_len for label in labels)), _LONGEST_LABEL)
    bar_width = min(max(width - _ROOM_FOR_WORDS, _SHORTEST_BAR), _LONGEST_BAR)
    text_width = max(1, width - label_width - bar_width - _GAPS)
    columns = [Column(width=cells, no_wrap=True) for cells in (label_width, bar_width, text_width)]
    grid = Table.grid(*columns, padding=(0, 1))
    for label, bar in zip(labels, bars, strict=True):
        drawn = ProgressBar(total=1, completed=bar.fraction or 0, width=bar_width, pulse=bar.fraction is None)
        grid.add_row(label, drawn, Text(bar.text))
    return grid
