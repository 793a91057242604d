"""Writes a sweep's sheet as a web page, on which all the trials zoom and pan together."""

import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from restore_cli.jobs.curves import charts_of_trials, colour_of
from restore_cli.jobs.page.album import Album
from restore_cli.jobs.page.document import MOST_PAGE_BYTES, chart_data, write_document, write_part
from restore_cli.jobs.page.sections import encode_comparison
from restore_cli.jobs.trial import Trial, compare_trials

_TEXT_BYTES = 2 * 10**6  # set aside for the scripts, the words, the curves and the lists of tiles


def write_sheet_page(path: Path, title: str, trials: Sequence[Trial]) -> None:
    cards, version = [], 0  # the input is version 0
    for run, trial in enumerate(trials):
        version += trial.result is not None
        cards.append(
            {
                "label": trial.label,
                "verdict": trial.verdict,
                "reason": trial.reason,
                "figures": trial.figures,
                "command": trial.command,
                "colour": colour_of(run),
                "version": version if trial.result else None,
            }
        )
    charts = [chart_data(chart) for chart in charts_of_trials([trial.log for trial in trials])]
    data: dict[str, Any] = {}
    comparison = compare_trials(trials)
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile() as pictures:
        if comparison:
            voxel = comparison.image.voxel
            data["comparison"] = encode_comparison(comparison, Album(pictures), MOST_PAGE_BYTES - _TEXT_BYTES)
            data["pixelSize"] = voxel and {"width": voxel[2] * 1e-6, "unit": "m"}
        part = Path(folder, "part.html")
        write_part(part, 0, data, pictures)
        write_document(path, "sheet", {"title": title, "trials": cards, "charts": charts}, [part])
