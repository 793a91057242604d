"""Convergence curves from logs. Matplotlib is an extra, and loads only when something is drawn."""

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

Against = Literal["iteration", "seconds"]

CHART_FORMATS = (".png", ".svg", ".pdf")
_MOST_CURVES = 12  # of one log, which has one for every plane and tile
_TITLES = {
    "objective": "objective",
    "residual": "residual or gap",
    "inner_iterations": "inner iterations",
    "psnr": "PSNR (dB)",
}


def check_chart(path: Path) -> None:
    """Refuse now what could not be drawn later."""
    if path.suffix.lower() not in CHART_FORMATS:
        raise UsageError(f"A chart cannot be saved as {path.name}. End its name with {', '.join(CHART_FORMATS)}.")
    if not importlib.util.find_spec("matplotlib"):
        raise UsageError('Charts need Matplotlib. In the checkout of restore, run: pip install ".[plot]"')
    files.require_writable(path)


@contextmanager
def sheet(path: Path, width: float, height: float) -> Iterator["Figure"]:
    """A figure of this size in inches, saved when the block ends."""
    import matplotlib
    from matplotlib.figure import Figure

    # A file's name is neither mathematics nor sure to be in the font.
    style: Any = {"text.parse_math": False, "font.size": 9, "axes.formatter.useoffset": False}
    with matplotlib.rc_context(style), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        figure = Figure((width, height), 110, layout="constrained")
        yield figure
        with files.atomic_path(path) as temporary:
            figure.savefig(temporary, format=path.suffix[1:].lower())


def plot_logs(paths: Sequence[Path], output: Path, against: Against) -> None:
    check_chart(output)
    runs = [(_label(path, log := _drawable_log(path)), log) for path in paths]
    keys = [key for key in _TITLES if any(key in step for _, log in runs for steps in _curves(log) for step in steps)]
    with sheet(output, 3.9 * len(keys), 3.6 + 0.2 * len(runs)) as figure:
        for place, key in enumerate(keys, 1):
            axes = figure.add_subplot(1, len(keys), place)
            draw_curves(axes, [log for _, log in runs], key, against)
        handles = [axes.plot([], [], f"C{index}")[0] for index in range(len(runs))]
        figure.legend(handles, [label for label, _ in runs], loc="outside lower center", frameon=False)


def draw_curves(axes: "Axes", logs: Sequence[Log], key: str, against: Against = "iteration") -> None:
    """One colour for each log, and one line for each of its solves."""
    from matplotlib.ticker import LogFormatter, MaxNLocator

    drawn = []
    for index, log in enumerate(logs):
        for steps in _curves(log):
            points = [(step[against], step[key]) for step in steps if isinstance(step.get(key), int | float)]
            axes.plot(*zip(*points, strict=True), color=f"C{index}", marker=".", linewidth=1.2)
            drawn += [value for _, value in points]
    positive = [value for value in drawn if value > 0]
    if key in ("objective", "residual") and positive and max(positive) > 10 * min(positive):
        axes.set_yscale("log", nonpositive="mask")
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter(LogFormatter())
    if against == "iteration":
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.set(title=_TITLES[key], xlabel=against)
    axes.grid(alpha=0.3)


def caption(text: object) -> str:
    """Fonts cannot draw control codes or undecodable bytes."""
    return "".join(character if character.isprintable() else "?" for character in str(text))


def _curves(log: Log) -> list[list[dict[str, Any]]]:
    return [solve["iterations"] for solve in log["solves"] if solve["iterations"]][:_MOST_CURVES]


def _label(path: Path, log: Log) -> str:
    return caption(f"{path}: {log.get('method')}, {log.get('algorithm')}, {log.get('preconditioner')}")


def _drawable_log(path: Path) -> Log:
    log = read_log(path)
    if log is None:
        raise DataError(f"{path} is not a log of restore. Name the .json file that lies beside a restored image.")
    try:
        seconds = [float(step["seconds"]) + step["iteration"] for steps in _curves(log) for step in steps]
    except (KeyError, TypeError, ValueError):
        raise DataError(f"{path} is damaged: its solves are not as restore writes them. Run the solve again.") from None
    if not seconds:
        raise DataError(f"{path} has no iteration to draw, as its run took no step. Leave it out.")
    return log
