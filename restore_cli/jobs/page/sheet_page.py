"""Write a sweep's sheet: a web page that shows the result of each trial, with one zoom and position for them all.

A sweep restores one image with several settings, and a trial is one of those runs.
"""

import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from restore_cli.jobs.curves import charts_of_trials, colour_of
from restore_cli.jobs.page.album import Album
from restore_cli.jobs.page.document import MOST_PAGE_BYTES, chart_data, write_document, write_part
from restore_cli.jobs.page.sections import encode_comparison
from restore_cli.jobs.trial import Trial, compare_trials

_TEXT_BYTES = 2 * 10**6  # set aside for the scripts, the words, the curves and the positions of the images' tiles
_METRES_PER_MICROMETRE = 1e-6


def write_sheet_page(path: Path, title: str, trials: Sequence[Trial]) -> None:
    """Save the sheet of these trials as one HTML file."""
    charts = [chart_data(chart) for chart in charts_of_trials([trial.log for trial in trials])]
    data: dict[str, Any] = {}
    comparison = compare_trials(trials)
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile() as previews:
        if comparison:
            voxel = comparison.image.voxel  # its sizes along z, y and x, in micrometres
            data["comparison"] = encode_comparison(comparison, Album(previews), MOST_PAGE_BYTES - _TEXT_BYTES)
            data["pixelSize"] = {"width": voxel[2] * _METRES_PER_MICROMETRE, "unit": "m"} if voxel else None
        part = Path(folder, "part.html")
        write_part(part, number=0, data=data, previews=previews)
        write_document(path, "sheet", {"title": title, "trials": _cards(trials), "charts": charts}, [part])


def _cards(trials: Sequence[Trial]) -> list[dict[str, Any]]:
    """Describe each trial for `sheet.js`. "version" numbers the results from 1, and is None for a failed trial."""
    cards = []
    version = 0  # the input is version 0
    for run, trial in enumerate(trials):
        if trial.result:
            version += 1
        card = {
            "label": trial.label,
            "verdict": trial.verdict,
            "reason": trial.reason,
            "figures": trial.figures,
            "command": trial.command,
            "colour": colour_of(run),
            "version": version if trial.result else None,
        }
        cards.append(card)
    return cards
