"""Draw a sweep's sheet as a PNG: a panel for the input and for each trial, above their convergence curves.

A sweep restores one region under several settings, and each of those runs is a trial. A preview is the region as it is
drawn in a panel. The sheet is drawn with Pillow, so that a sweep needs no Matplotlib. The layout was chosen by eye.
"""

import math
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from restore_cli import files
from restore_cli.jobs.charts import printable
from restore_cli.jobs.curves import Chart, charts_of_trials, colour_of
from restore_cli.jobs.page.album import as_pillow_image
from restore_cli.jobs.page.comparison import Comparison, Planes
from restore_cli.jobs.page.overview import overview_of
from restore_cli.jobs.page.tone import Codes
from restore_cli.jobs.trial import Trial, compare_trials
from restore_cli.kernels import Array

# Lengths, in pixels.
_MARGIN = 20
_LEAST_PANEL_WIDTH = 320  # a smaller region is enlarged by a whole factor
_GAP = 4  # between the XY and XZ sections, and between a preview and its trial's colour bar
_BAR_HEIGHT = 4  # of that colour bar
_LINE_HEIGHT = 18
_TITLE_TOP = 12
_REMARK_TOP = 38
_HEADER_HEIGHT = 64  # which holds the title and the remark
_TITLE_FONT_SIZE = 20
_TEXT_FONT_SIZE = 13
_CHART_WIDTH = 400
_CHART_HEIGHT = 260
_CHART_INSETS = (64, 28, 16, 44)  # from a chart's edges to its axes: left, top, right and bottom

_MOST_PIXELS = 16 * 10**6  # in all previews together; a larger region is cropped to its most detailed part
_MOST_XZ_ROWS = 200  # in an XZ section, before it is enlarged
_SHEET_ASPECT = 1.3  # the width of all the panels over their height, roughly, to suit a screen

_INK = "#1b1f24"
_FAINT_INK = "#59636e"
_GRID_INK = "#d8dee4"
_VERDICT_COLOURS = {"improved": "#1a7f37", "doubtful": "#9a6700", "failed": "#cf222e"}

_Line = tuple[str, str]  # some text, and its colour


class _Panel(NamedTuple):
    """One cell of the sheet, for the input or for a trial."""

    preview: Image.Image | None  # None for a trial that failed
    lines: list[_Line]
    colour: str | None  # of the trial's curves


def write_sheet_image(path: Path, title: str, trials: Sequence[Trial]) -> None:
    """Save the sheet of these trials as a PNG."""
    comparison = compare_trials(trials)
    previews, remark = _previews(comparison) if comparison else ([], "Every trial failed.")
    panel_width = max([_LEAST_PANEL_WIDTH, *(preview.width for preview in previews)])
    preview_height = previews[0].height if previews else 0
    panels = _panels(trials, previews, panel_width)
    charts = charts_of_trials([trial.log for trial in trials])

    cell_width = panel_width + _MARGIN
    cell_height = preview_height + _LINE_HEIGHT * max(len(panel.lines) for panel in panels) + 2 * _MARGIN
    panel_rows, panel_columns = _grid_for(len(panels), cell_width, cell_height)
    sheet_width = max(panel_columns * cell_width, 2 * _CHART_WIDTH) + _MARGIN
    charts_top = _HEADER_HEIGHT + panel_rows * cell_height
    chart_columns = sheet_width // _CHART_WIDTH
    sheet_height = charts_top + math.ceil(len(charts) / chart_columns) * _CHART_HEIGHT

    sheet = Image.new("RGB", (sheet_width, sheet_height), "white")
    draw = ImageDraw.Draw(sheet)
    draw.text((_MARGIN, _TITLE_TOP), printable(title), _INK, _font(_TITLE_FONT_SIZE))
    draw.text((_MARGIN, _REMARK_TOP), remark, _FAINT_INK, _font())
    for index, panel in enumerate(panels):
        row, column = divmod(index, panel_columns)
        left = _MARGIN + column * cell_width
        top = _HEADER_HEIGHT + row * cell_height
        if panel.preview:
            sheet.paste(panel.preview, (left, top))
        _draw_caption(draw, panel, left, top + preview_height + _GAP, panel_width)
    for index, chart in enumerate(charts):
        row, column = divmod(index, chart_columns)
        _draw_chart(draw, chart, column * _CHART_WIDTH, charts_top + row * _CHART_HEIGHT)
    with files.atomic_path(path) as temporary:
        sheet.save(temporary, "PNG")


def _panels(trials: Sequence[Trial], previews: Sequence[Image.Image], width: int) -> list[_Panel]:
    """Make the panels. `previews` are those of the input and then of each trial that has a result."""
    remaining = iter(previews)
    panels = [_Panel(next(remaining), [("Input", _INK)], None)] if previews else []
    for index, trial in enumerate(trials):
        preview = next(remaining) if trial.result else None
        panels.append(_Panel(preview, _caption_lines(index, trial, width), colour_of(index)))
    return panels


def _grid_for(count: int, cell_width: int, cell_height: int) -> tuple[int, int]:
    """Return the rows and columns of a grid of `count` cells whose width over height is near `_SHEET_ASPECT`."""
    # With rows = count / columns, solve (columns * cell_width) / (rows * cell_height) = _SHEET_ASPECT for the columns.
    most_columns = min(count, math.ceil(math.sqrt(_SHEET_ASPECT * count * cell_height / cell_width)))
    rows = math.ceil(count / most_columns)
    return rows, math.ceil(count / rows)  # the fewest columns that suffice for these rows


def _draw_caption(draw: ImageDraw.ImageDraw, panel: _Panel, left: int, top: int, width: int) -> None:
    """Draw a panel's colour bar with this top left corner, and its lines of text below the bar."""
    if panel.colour:
        draw.rectangle((left, top, left + width - 1, top + _BAR_HEIGHT - 1), panel.colour)
    text_top = top + _BAR_HEIGHT + _GAP
    for number, (text, ink) in enumerate(panel.lines):
        draw.text((left, text_top + number * _LINE_HEIGHT), text, ink, _font())


def _previews(comparison: Comparison) -> tuple[list[Image.Image], str]:
    """Render the input and each result at 100% or larger. Return the previews, and a remark on what they show."""
    # The overview holds the curve from values to greys (`tone`), and the slice, row and column with the most detail.
    overview = overview_of(comparison, channel=0)
    longest_side = math.isqrt(_MOST_PIXELS // len(comparison.versions))  # the versions are the input and the results
    rows, columns = overview.square(longest_side, comparison.shape)
    height = rows.stop - rows.start
    width = columns.stop - columns.start
    zoom = math.ceil(_LEAST_PANEL_WIDTH / max(height, width))
    depth = comparison.image.depth

    def planes_at(z: int) -> Planes:
        """Return the indices of the planes that show one slice of the first channel and frame."""
        return comparison.planes(channel=0, frame=0, z=z)

    def render(values: Array) -> Codes:
        """Convert values of the shape (channels, rows, columns) to 8 bits, and enlarge them."""
        return overview.tone.greys(values).repeat(zoom, 1).repeat(zoom, 2)

    previews = []
    for version in comparison.versions:
        greys = render(version.read(planes_at(overview.z), rows, columns))
        if depth > 1:
            # `aspect` is a voxel's depth over its width. The XZ section has true proportions, up to `_MOST_XZ_ROWS`.
            xz_height = min(max(1, round(depth * comparison.aspect)), _MOST_XZ_ROWS)
            row = slice(overview.row, overview.row + 1)
            slices = [line * depth // xz_height for line in range(xz_height)]  # the z of each row of the section
            xz = np.concatenate([version.read(planes_at(z), row, columns) for z in slices], axis=1)
            white_gap = np.full((len(greys), _GAP, greys.shape[2]), 255, np.uint8)
            greys = np.concatenate([greys, white_gap, render(xz)], axis=1)
        previews.append(as_pillow_image(greys))
    remarks = [f"At {zoom:.0%}"]
    if (height, width) != comparison.shape:
        remarks.append(f"the most detailed {width}x{height} pixels")
    if depth > 1:
        remarks.append(f"slice {overview.z} above an XZ section")
    if comparison.channels > 1:
        remarks.append(f"channel {comparison.image.channel_numbers[0]}")
    if comparison.frames > 1:
        remarks.append("the first frame")
    if overview.tone.stretch:
        remarks.append("asinh stretch")
    return previews, ", ".join(remarks) + "."


def _caption_lines(index: int, trial: Trial, width: int) -> list[_Line]:
    """Return the lines under a trial's preview, wrapped to `width` pixels. `index` counts the trials from 0."""
    verdict = ", ".join([trial.verdict, *trial.figures])
    paragraphs = [(f"{index + 1}. {trial.label}", _INK), (verdict, _VERDICT_COLOURS.get(trial.verdict, _INK))]
    if trial.error:
        paragraphs.append((trial.error, _INK))
    if trial.command:
        paragraphs.append((trial.command, _FAINT_INK))
    return [(line, ink) for text, ink in paragraphs for line in _wrapped(printable(text), width)]


def _wrapped(text: str, width: int) -> list[str]:
    """Break text into lines of at most `width` pixels: between words, or within one that is longer than a line."""
    font = _font()
    lines = [""]
    for word in text.split(" "):
        if lines[-1] and font.getlength(f"{lines[-1]} {word}") > width:
            lines.append("")
        addition = f" {word}" if lines[-1] else word
        for character in addition:
            if font.getlength(lines[-1] + character) > width:
                lines.append("")
            lines[-1] += character
    return lines


def _draw_chart(draw: ImageDraw.ImageDraw, chart: Chart, left: int, top: int) -> None:
    """Draw a chart with this top left corner. Colours repeat, so each curve also shows its trial's number."""
    left_inset, top_inset, right_inset, bottom_inset = _CHART_INSETS
    plot_left = left + left_inset
    plot_top = top + top_inset
    plot_right = left + _CHART_WIDTH - right_inset
    plot_bottom = top + _CHART_HEIGHT - bottom_inset
    font = _font()

    def pixel_x(value: float) -> float:
        return plot_left + (plot_right - plot_left) * chart.x.fraction_at(value)

    def pixel_y(value: float) -> float:
        return plot_bottom + (plot_top - plot_bottom) * chart.y.fraction_at(value)

    # The small offsets, in pixels, keep each label clear of what it labels.
    draw.text((plot_left, top), chart.title, _INK, font)
    label_left = (plot_left + plot_right - font.getlength(chart.x_label)) / 2
    draw.text((label_left, plot_bottom + 22), chart.x_label, _FAINT_INK, font)
    for value, label in chart.x.ticks:
        draw.text((pixel_x(value) - font.getlength(label) / 2, plot_bottom + 4), label, _FAINT_INK, font)
    for value, label in chart.y.ticks:
        draw.line((plot_left, pixel_y(value), plot_right, pixel_y(value)), _GRID_INK)
        draw.text((plot_left - 6 - font.getlength(label), pixel_y(value) - 8), label, _FAINT_INK, font)
    for curve in chart.curves:
        points = [(pixel_x(x), pixel_y(y)) for x, y in curve.points]
        draw.line(points, curve.colour, width=2)
        for point in points:
            draw.circle(point, radius=2, fill=curve.colour)
        last_x, last_y = points[-1]
        draw.text((last_x + 4, last_y - 14), str(curve.trial + 1), curve.colour, font)


@cache
def _font(size: int = _TEXT_FONT_SIZE) -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    """Return the font that comes with Pillow."""
    return ImageFont.load_default(size)
