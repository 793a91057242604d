"""Draw convergence curves from logs with Matplotlib, for `restore plot` and for the static chart of `--report`.

A log lists a solve for each tile (piece) of each image plane, and each solve lists its steps: see docs/log.md.

Matplotlib is an optional extra, and is imported only when something is drawn.
"""

import importlib.util
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from restore_cli import files
from restore_cli.errors import DataError, UsageError
from restore_cli.jobs.log import Log, read_log

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Against = Literal["iteration", "seconds"]  # the key of a log's steps that goes on the x axis

CHART_FORMATS = (".png", ".svg", ".pdf")
_MOST_CURVES = 12  # drawn from one log, at one curve for each solve
_DOTS_PER_INCH = 110
_PANEL_WIDTH = 3.9  # inches, for each quantity that `restore plot` draws
_PANEL_HEIGHT = 3.6  # inches
_LEGEND_LINE_HEIGHT = 0.2  # inches, for each log
_LEAST_LOGARITHMIC_RATIO = 10  # an axis may be logarithmic only if max / min exceeds this
# The keys of a log's steps that can be drawn, with the titles of their panels.
_TITLES = {
    "objective": "objective",
    "residual": "residual or gap",
    "inner_iterations": "inner iterations",
    "psnr": "PSNR (dB)",
}


def check_chart(path: Path) -> None:
    """Refuse, before any work, a chart that could not be drawn or saved at this path."""
    if path.suffix.lower() not in CHART_FORMATS:
        raise UsageError(f"A chart cannot be saved as {path.name}. End its name with {', '.join(CHART_FORMATS)}.")
    if not importlib.util.find_spec("matplotlib"):
        raise UsageError('Charts need Matplotlib. In the checkout of restore, run: pip install ".[plot]"')
    files.require_writable(path)


@contextmanager
def saved_figure(path: Path, width: float, height: float) -> Iterator["Figure"]:
    """Yield a Matplotlib figure of this size in inches, and save it when the block ends."""
    import matplotlib
    from matplotlib.figure import Figure

    # Labels hold file names. So `$` must not start a formula, and a character that the font lacks must not warn.
    style: Any = {"text.parse_math": False, "font.size": 9, "axes.formatter.useoffset": False}
    with matplotlib.rc_context(style), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        figure = Figure((width, height), _DOTS_PER_INCH, layout="constrained")
        yield figure
        with files.atomic_path(path) as temporary:
            figure.savefig(temporary, format=path.suffix[1:].lower())


def plot_logs(paths: Sequence[Path], output: Path, against: Against) -> None:
    """Save a chart that compares the logs at `paths`, with a panel for each quantity that any of them records."""
    check_chart(output)
    logs = [_drawable_log(path) for path in paths]
    labels = [_label(path, log) for path, log in zip(paths, logs, strict=True)]
    every_step = [step for log in logs for steps in _steps_by_solve(log) for step in steps]
    keys = [key for key in _TITLES if any(key in step for step in every_step)]
    with saved_figure(output, _PANEL_WIDTH * len(keys), _PANEL_HEIGHT + _LEGEND_LINE_HEIGHT * len(logs)) as figure:
        for panel, key in enumerate(keys, 1):
            axes = figure.add_subplot(1, len(keys), panel)
            draw_curves(axes, logs, key, against)
        # The legend gets one empty line for each log. "C0", "C1", ... are Matplotlib's default colours.
        handles = [axes.plot([], [], f"C{index}")[0] for index in range(len(logs))]
        figure.legend(handles, labels, loc="outside lower center", frameon=False)


def draw_curves(axes: "Axes", logs: Sequence[Log], key: str, against: Against = "iteration") -> None:
    """Draw one `key` of the logs' steps, with a colour for each log and a line for each of its solves."""
    from matplotlib.ticker import LogFormatter, MaxNLocator

    drawn = []
    for index, log in enumerate(logs):
        for steps in _steps_by_solve(log):
            points = [(step[against], step[key]) for step in steps if isinstance(step.get(key), int | float)]
            axes.plot(*zip(*points, strict=True), color=f"C{index}", marker=".", linewidth=1.2)
            drawn += [value for _, value in points]
    positive = [value for value in drawn if value > 0]
    if key in ("objective", "residual") and positive and max(positive) > _LEAST_LOGARITHMIC_RATIO * min(positive):
        axes.set_yscale("log", nonpositive="mask")
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter(LogFormatter())
    if against == "iteration":
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.set(title=_TITLES[key], xlabel=against)
    axes.grid(alpha=0.3)


def printable(text: object) -> str:
    """Return the text with `?` in place of control codes and undecodable bytes, which fonts cannot draw."""
    return "".join(character if character.isprintable() else "?" for character in str(text))


def _steps_by_solve(log: Log) -> list[list[dict[str, Any]]]:
    """Return a list of steps for each of the first few solves. Solves that took no step are left out."""
    return [solve["iterations"] for solve in log["solves"] if solve["iterations"]][:_MOST_CURVES]


def _label(path: Path, log: Log) -> str:
    return printable(f"{path}: {log.get('method')}, {log.get('algorithm')}, {log.get('preconditioner')}")


def _drawable_log(path: Path) -> Log:
    """Read a log, and raise `DataError` unless it has steps that can be drawn."""
    log = read_log(path)
    if log is None:
        raise DataError(f"{path} is not a log of restore. Name the .json file that lies beside a restored image.")
    try:
        steps = [step for solve_steps in _steps_by_solve(log) for step in solve_steps]
        for step in steps:
            _ = float(step["seconds"]) + step["iteration"]  # raises unless both keys hold numbers
    except (KeyError, TypeError, ValueError):
        raise DataError(f"{path} is damaged: its solves are not as restore writes them. Run the solve again.") from None
    if not steps:
        raise DataError(f"{path} has no iteration to draw, as its run took no step. Leave it out.")
    return log
