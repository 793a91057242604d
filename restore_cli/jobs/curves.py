"""Take the convergence curves from logs, and lay out their axes. The web pages and the sweep's PNG draw them.

A log lists a solve for each tile (piece) of each image plane, and each solve lists its outer steps: see docs/log.md.
`restore sweep` restores one region under several settings, and each of those runs is a trial. The objective is the
function that a solve minimises, and the residual is the solve's distance from optimality.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from restore_cli.jobs.log import Log

Point = tuple[float, float]
Steps = list[dict[str, Any]]  # the `iterations` of one solve in a log

# The palette of Okabe and Ito, "Color Universal Design". Two of Paul Tol's colours replace its yellow and black.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#882255", "#999933")

_MOST_SOLVES = 12  # drawn from one log
_MOST_POINTS = 60  # of one curve, which is about 300 pixels wide
_MOST_TICKS = 5  # on one axis, roughly
_LEAST_LOGARITHMIC_RATIO = 10  # an axis may be logarithmic only if max / min exceeds this
_FLAT_RANGE = 1e-9  # a range with high - low <= this * |high| is treated as a single value


class Curve(NamedTuple):
    """The points of one line. `trial` counts from 0 and sets the line's colour. Outside a sweep it is always 0."""

    trial: int
    points: list[Point]

    @property
    def colour(self) -> str:
        """The line's colour, as `#rrggbb`."""
        return colour_of(self.trial)


@dataclass(frozen=True)
class ChartAxis:
    """A range of values and its ticks. If it `is_logarithmic`, `low` and `high` are exponents of ten."""

    low: float
    high: float
    ticks: list[tuple[float, str]]  # each value, and its label
    is_logarithmic: bool = False

    def fraction_at(self, value: float) -> float:
        """Return how far along the axis a value lies, from 0 to 1."""
        place = math.log10(value) if self.is_logarithmic else value
        return (place - self.low) / (self.high - self.low)


@dataclass(frozen=True)
class Chart:
    """A chart that is laid out and ready to draw. Its title also names the quantity on the y axis."""

    title: str
    x_label: str
    curves: list[Curve]
    x: ChartAxis
    y: ChartAxis


def colour_of(trial: int) -> str:
    """Return the colour of a sweep's trial, as `#rrggbb`. The colours repeat after eight trials."""
    return COLOURS[trial % len(COLOURS)]


def charts_of_run(log: Log) -> list[Chart]:
    """Chart each quantity of one run against the outer step, with a line for each solve."""
    solves = _steps_by_solve(log)[:_MOST_SOLVES]

    def against_step(title: str, key: str, *, may_be_logarithmic: bool = False) -> Chart | None:
        curves = [Curve(0, _points(steps, "iteration", key)) for steps in solves]
        return _chart(title, "outer step", curves, may_be_logarithmic=may_be_logarithmic)

    charts = [
        against_step("Objective", "objective", may_be_logarithmic=True),
        against_step("Residual", "residual", may_be_logarithmic=True),
        _chart("Inner iterations", "outer step", [Curve(0, _inner_iterations(steps)) for steps in solves]),
        against_step("PSNR (dB)", "psnr"),
    ]
    return [chart for chart in charts if chart]


def charts_of_trials(logs: Sequence[Log | None]) -> list[Chart]:
    """Chart the first solve of each trial, on axes that different methods can share.

    The methods have different objectives, so each curve shows |f - f_last| / |f_last|, where f_last is that trial's
    last objective. Their steps also differ in cost, so most of the charts are plotted against time.
    """
    first_solves = {trial: _steps_by_solve(log)[0] for trial, log in enumerate(logs) if log and _steps_by_solve(log)}

    def curves(points_of: Callable[[Steps], list[Point]]) -> list[Curve]:
        return [Curve(trial, points_of(steps)) for trial, steps in first_solves.items()]

    residuals = curves(lambda steps: _points(steps, "seconds", "residual"))
    charts = [
        _chart(
            "Objective above its last value, relative", "seconds", curves(_objective_excess), may_be_logarithmic=True
        ),
        _chart("Residual, to which --tol applies", "seconds", residuals, may_be_logarithmic=True),
        _chart("Inner iterations", "outer step", curves(_inner_iterations)),
        _chart("PSNR (dB)", "seconds", curves(lambda steps: _points(steps, "seconds", "psnr"))),
    ]
    return [chart for chart in charts if chart]


def _steps_by_solve(log: Log) -> list[Steps]:
    """Return a list of steps for each solve. Solves that took no step are left out."""
    return [solve["iterations"] for solve in log["solves"] if solve["iterations"]]


def _points(steps: Steps, x_key: str, y_key: str) -> list[Point]:
    """Return a point for each step that has a finite value of `y_key`."""
    pairs = [(step[x_key], step.get(y_key)) for step in steps]
    return [(float(x), float(y)) for x, y in pairs if y is not None and math.isfinite(y)]


def _inner_iterations(steps: Steps) -> list[Point]:
    """Return a point for each Newton step, with the iterations of its linear solver.

    If there are no Newton steps, return a point for each logged group of first-order steps, with the size of the group.
    """
    newton = [step for step in steps if step.get("kind") != "first-order"]
    if newton:
        return _points(newton, "iteration", "inner_iterations")
    return _points(steps, "iteration", "first_order_iterations")


def _objective_excess(steps: Steps) -> list[Point]:
    """Return the points (seconds, |f - f_last| / |f_last|), where f is the objective after each step."""
    points = _points(steps, "seconds", "objective")
    last = points[-1][1] if points else 0.0
    return [(seconds, abs(value - last) / abs(last)) for seconds, value in points if last and value != last]


def _chart(title: str, x_label: str, curves: list[Curve], *, may_be_logarithmic: bool = False) -> Chart | None:
    """Lay out a chart, or return None if there is nothing to draw.

    The y axis is logarithmic if it `may_be_logarithmic` and the values span more than a decade.
    """
    positive = [y for curve in curves for _, y in curve.points if y > 0]
    is_logarithmic = may_be_logarithmic and bool(positive) and max(positive) > _LEAST_LOGARITHMIC_RATIO * min(positive)
    if is_logarithmic:
        curves = [Curve(trial, [(x, y) for x, y in points if y > 0]) for trial, points in curves]
    curves = [Curve(trial, _thinned(points)) for trial, points in curves if points]
    if not curves:
        return None
    xs = [x for curve in curves for x, _ in curve.points]
    ys = [y for curve in curves for _, y in curve.points]
    x_axis = _linear_axis(0, max(xs), least_step=0 if x_label == "seconds" else 1)
    if is_logarithmic:
        y_axis = _logarithmic_axis(min(ys), max(ys))
    elif all(y.is_integer() for y in ys):  # counts
        y_axis = _linear_axis(0, max(ys), least_step=1)
    else:
        y_axis = _linear_axis(min(ys), max(ys))
    return Chart(title, x_label, curves, x_axis, y_axis)


def _thinned(points: list[Point]) -> list[Point]:
    """Keep at most `_MOST_POINTS` evenly spaced points, and always the last point too."""
    stride = math.ceil(len(points) / _MOST_POINTS)
    return [*points[:-1:stride], points[-1]]


def _linear_axis(low: float, high: float, least_step: float = 0) -> ChartAxis:
    """Cover a range with ticks whose step is 1, 2 or 5 times a power of ten."""
    if high - low <= _FLAT_RANGE * abs(high):
        margin = abs(high) / 10 or 1.0
        high += margin
        if low:  # an axis that starts at zero stays there
            low -= margin
    rough_step = max((high - low) / (_MOST_TICKS - 1), least_step)
    power = 10.0 ** math.floor(math.log10(rough_step))
    step = next(factor * power for factor in (1, 2, 5, 10) if factor * power >= rough_step)
    first = math.floor(low / step)  # the first tick is at first * step
    last = math.ceil(high / step)
    index_digits = len(str(max(abs(first), abs(last))))
    digits = max(4, index_digits + 1)  # enough significant digits to tell neighbouring ticks apart
    ticks = [(index * step, f"{index * step:.{digits}g}") for index in range(first, last + 1)]
    return ChartAxis(first * step, last * step, ticks)


def _logarithmic_axis(low: float, high: float) -> ChartAxis:
    """Cover a range of positive values with ticks at powers of ten."""
    first = math.floor(math.log10(low))
    last = math.ceil(math.log10(high))
    stride = math.ceil((last - first + 1) / _MOST_TICKS)
    ticks = [(10.0**exponent, f"{10.0**exponent:.4g}") for exponent in range(last, first - 1, -stride)]
    return ChartAxis(first, last, ticks, is_logarithmic=True)
