"""Draws a sweep's sheet as a PNG, with Pillow: a panel for the input and for each trial, above the curves of all."""

import math
from collections.abc import Sequence
from functools import cache
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from restore_cli import files
from restore_cli.jobs.charts import caption
from restore_cli.jobs.curves import Chart, charts_of_trials, colour_of
from restore_cli.jobs.page.album import as_picture
from restore_cli.jobs.page.comparison import Comparison
from restore_cli.jobs.page.tone import Codes, survey
from restore_cli.jobs.trial import Trial, compare_trials

# Lengths, in pixels.
_MARGIN = 20
_LEAST_PANEL_WIDTH = 320  # a smaller region is enlarged by a whole factor
_LINE = 18
_TITLE_HEIGHT = 64
_CHART_WIDTH = 400
_CHART_HEIGHT = 260
_CHART_INSETS = (64, 28, 16, 44)  # left, top, right and bottom
_MOST_PIXELS = 16 * 10**6  # of all panels together; beyond that, each shows the most detailed part of the region
_MOST_SLICES = 200  # in an XZ section

_SHEET_ASPECT = 1.3  # the width of all the panels over their height, roughly, to suit a screen

_INK, _FAINT_INK, _RULE = "#1b1f24", "#59636e", "#d8dee4"
_VERDICT_COLOURS = {"improved": "#1a7f37", "doubtful": "#9a6700", "failed": "#cf222e"}

_Line = tuple[str, str]  # some text, and its colour


def write_sheet_image(path: Path, title: str, trials: Sequence[Trial]) -> None:
    comparison = compare_trials(trials)
    pictures, remark = _pictures(comparison) if comparison else ([], "Every trial failed.")
    width = max([_LEAST_PANEL_WIDTH, *(image_file.width for image_file in pictures)])
    picture_height = pictures[0].height if pictures else 0

    remaining = iter(pictures)
    panels: list[tuple[Image.Image | None, list[_Line], str | None]] = []
    if pictures:
        panels.append((next(remaining), [("Input", _INK)], None))
    for run, trial in enumerate(trials):
        panels.append((next(remaining) if trial.result else None, _words(run, trial, width), colour_of(run)))
    charts = charts_of_trials([trial.log for trial in trials])

    pitch = width + _MARGIN, picture_height + _LINE * max(len(lines) for _, lines, _ in panels) + 2 * _MARGIN
    across = min(len(panels), math.ceil(math.sqrt(_SHEET_ASPECT * len(panels) * pitch[1] / pitch[0])))
    across = math.ceil(len(panels) / math.ceil(len(panels) / across))  # as few as give the same number of rows
    sheet_width = max(across * pitch[0], 2 * _CHART_WIDTH) + _MARGIN
    charts_across = sheet_width // _CHART_WIDTH
    charts_top = _TITLE_HEIGHT + math.ceil(len(panels) / across) * pitch[1]
    sheet = Image.new(
        "RGB", (sheet_width, charts_top + math.ceil(len(charts) / charts_across) * _CHART_HEIGHT), "white"
    )
    draw = ImageDraw.Draw(sheet)
    draw.text((_MARGIN, 12), caption(title), _INK, _font(20))
    draw.text((_MARGIN, 38), remark, _FAINT_INK, _font())

    for place, (image_file, lines, colour) in enumerate(panels):
        left, top = _MARGIN + place % across * pitch[0], _TITLE_HEIGHT + place // across * pitch[1]
        if image_file:
            sheet.paste(image_file, (left, top))
        top += picture_height + 4
        if colour:
            draw.rectangle((left, top, left + width - 1, top + 3), colour)
        for number, (text, ink) in enumerate(lines):
            draw.text((left, top + 8 + number * _LINE), text, ink, _font())
    for place, chart in enumerate(charts):
        down, along = divmod(place, charts_across)
        _draw_chart(draw, chart, along * _CHART_WIDTH, charts_top + down * _CHART_HEIGHT)
    with files.atomic_path(path) as temporary:
        sheet.save(temporary, "PNG")


def _pictures(comparison: Comparison) -> tuple[list[Image.Image], str]:
    """Return a picture of each version at 100% or larger, and a remark on what they show."""
    found = survey(comparison, 0)
    rows, columns = found.square(math.isqrt(_MOST_PIXELS // len(comparison.versions)), comparison.shape)
    height, width = rows.stop - rows.start, columns.stop - columns.start
    zoom = math.ceil(_LEAST_PANEL_WIDTH / max(height, width))
    depth = comparison.image.depth

    def enlarged(codes: Codes) -> Codes:
        return codes.repeat(zoom, 1).repeat(zoom, 2)

    pictures = []
    for version in comparison.versions:
        greys = enlarged(found.tone.greys(version.read(comparison.planes(0, 0, found.z), rows, columns)))
        if depth > 1:
            side_height = min(max(1, round(depth * comparison.aspect)), _MOST_SLICES)
            row = slice(found.row, found.row + 1)
            slices = [line * depth // side_height for line in range(side_height)]
            side = np.concatenate([version.read(comparison.planes(0, 0, z), row, columns) for z in slices], axis=1)
            gap = np.full((len(greys), 4, greys.shape[2]), 255, np.uint8)
            greys = np.concatenate([greys, gap, enlarged(found.tone.greys(side))], axis=1)
        pictures.append(as_picture(greys))

    remarks = [f"At {zoom:.0%}"]
    if (height, width) != comparison.shape:
        remarks.append(f"the most detailed {width}x{height} pixels")
    if depth > 1:
        remarks.append(f"slice {found.z} above an XZ section")
    if comparison.channels > 1:
        remarks.append(f"channel {comparison.image.channel_numbers[0]}")
    if comparison.frames > 1:
        remarks.append("the first frame")
    if found.tone.stretch:
        remarks.append("asinh stretch")
    return pictures, ", ".join(remarks) + "."


def _words(run: int, trial: Trial, width: int) -> list[_Line]:
    """Return the lines under a trial's picture."""
    verdict = ", ".join([trial.verdict, *trial.figures])
    paragraphs = [(f"{run + 1}. {trial.label}", _INK), (verdict, _VERDICT_COLOURS.get(trial.verdict, _INK))]
    if trial.error:
        paragraphs.append((trial.error, _INK))
    if trial.command:
        paragraphs.append((trial.command, _FAINT_INK))
    return [(line, ink) for text, ink in paragraphs for line in _wrapped(caption(text), width)]


def _wrapped(text: str, width: int) -> list[str]:
    """Break text into lines of at most `width` pixels: between words, or within one that is longer than a line."""
    font, lines = _font(), [""]
    for word in text.split(" "):
        if lines[-1] and font.getlength(f"{lines[-1]} {word}") > width:
            lines.append("")
        for character in f" {word}" if lines[-1] else word:
            if font.getlength(lines[-1] + character) > width:
                lines.append("")
            lines[-1] += character
    return lines


def _draw_chart(draw: ImageDraw.ImageDraw, chart: Chart, left: int, top: int) -> None:
    """Draw a chart with this top left corner. Each curve ends in its trial's number, since the colours repeat."""
    x0, y1 = left + _CHART_INSETS[0], top + _CHART_INSETS[1]
    x1, y0 = left + _CHART_WIDTH - _CHART_INSETS[2], top + _CHART_HEIGHT - _CHART_INSETS[3]

    def across(value: float) -> float:
        return x0 + (x1 - x0) * chart.x.share(value)

    def down(value: float) -> float:
        return y0 + (y1 - y0) * chart.y.share(value)

    draw.text((x0, top), chart.title, _INK, _font())
    draw.text(((x0 + x1 - _font().getlength(chart.x_label)) / 2, y0 + 22), chart.x_label, _FAINT_INK, _font())
    for value, label in chart.x.ticks:
        draw.text((across(value) - _font().getlength(label) / 2, y0 + 4), label, _FAINT_INK, _font())
    for value, label in chart.y.ticks:
        draw.line((x0, down(value), x1, down(value)), _RULE)
        draw.text((x0 - 6 - _font().getlength(label), down(value) - 8), label, _FAINT_INK, _font())
    for curve in chart.curves:
        points = [(across(x), down(y)) for x, y in curve.points]
        draw.line(points, curve.colour, 2)
        for point in points:
            draw.circle(point, 2, curve.colour)
        draw.text((points[-1][0] + 4, points[-1][1] - 14), str(curve.run + 1), curve.colour, _font())


@cache
def _font(size: int = 13) -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    """Return the font that comes with Pillow."""
    return ImageFont.load_default(size)
