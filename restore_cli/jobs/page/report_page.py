"""Gather the images of a run as they are finished, and then write the web page of `--report FILE.html`.

The page's size is limited, so each image gets an equal share of its bytes. An image's part is the piece of the page
that shows it, and is kept in a temporary file until the page is written. A preview is a PNG or JPEG within a part, and
an `Album` collects a part's previews. The constants are heuristics.
"""

import tempfile
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from restore_cli.files import ImageFile
from restore_cli.jobs import facts
from restore_cli.jobs.curves import charts_of_run
from restore_cli.jobs.failures import FAILURES, explain
from restore_cli.jobs.loaded_request import LoadedRequest
from restore_cli.jobs.log import Log
from restore_cli.jobs.naming import Job
from restore_cli.jobs.opening import Opened
from restore_cli.jobs.outcome import Outcome
from restore_cli.jobs.page.album import Album
from restore_cli.jobs.page.comparison import Comparison, compare_output
from restore_cli.jobs.page.document import MOST_IMAGE_BYTES, MOST_PAGE_BYTES, chart_data, write_document, write_part
from restore_cli.jobs.page.evidence import Figure, figures_of
from restore_cli.jobs.page.finished import read_finished
from restore_cli.jobs.page.methods import methods_of
from restore_cli.jobs.page.sections import encode_comparison
from restore_cli.jobs.saved_pixels import SavedPixels
from restore_cli.options.arguments import arguments_of
from restore_cli.pipeline.records import Result

# The least share of one image. In a large batch the shares exceed the page's limit, and the last images are left out.
_LEAST_IMAGE_BYTES = 150_000
_TEXT_BYTES = 15_000  # set aside for one image's words and curves
_ROW_BYTES = 500  # set aside for each row of the page's list of images
_ASSET_BYTES = 100_000  # set aside for the style and the scripts
_SMALLEST_FIGURE_SIDE = 128  # pixels, for an image with a small share of the page
_LARGEST_FIGURE_SIDE = 400  # pixels
_BYTES_PER_FIGURE_PIXEL = 12  # a figure may have one pixel for this many bytes of the image's share

_VERDICT_ORDER = ("doubtful", "failed", "unchanged", "improved", "not redone")  # of the list of images
_FROM_EARLIER_RUN = "An earlier run finished this image. It is shown from its files, which hold no residual."
_NOT_REDONE = "Its output already exists. Add --overwrite to replace it, or --resume to show it here."
_NO_ROOM = "The page has reached its size limit. To see this image, make a report of fewer files."


class ReportPage:
    """The report of one command. Any thread may add an image, which is encoded at once into a file in `folder`.

    A job is one input with the paths of its outputs. `spell` quotes and joins a command's words for the user's shell.
    """

    def __init__(self, path: Path, jobs: Sequence[Job], folder: Path, spell: Callable[[Iterable[str]], str]) -> None:
        self._path = path
        self._numbers = {job: number for number, job in enumerate(jobs)}
        self._folder = folder
        self._spell = spell
        self._room = MOST_PAGE_BYTES - _ASSET_BYTES - _ROW_BYTES * len(jobs)  # bytes for all the images
        self._share = min(max(self._room // len(jobs), _LEAST_IMAGE_BYTES), MOST_IMAGE_BYTES)  # bytes for one image
        self._reviews: dict[Job, dict[str, str]] = {}  # each added image's "verdict" and its "reason"
        self._problems: dict[Job, str] = {}  # why an image could not be drawn

    def add_result(self, job: Job, loaded: LoadedRequest, opened: Opened, result: Result, log: Log) -> None:
        """Add an image that has just been restored."""
        with self._adding(job, log):
            figures = figures_of(result, self._figure_side)
            comparison = compare_output(opened.image, result)
            self._write_part(job, loaded, log, opened.image_file, comparison, figures, notes=[])

    def add_finished(self, job: Job, loaded: LoadedRequest, log: Log, memory: int) -> None:
        """Add an image that `--resume` has found finished, from its input, its output and its log."""
        with self._adding(job, log):
            image_file, comparison, figures = read_finished(job, loaded, log, memory, self._figure_side)
            self._write_part(job, loaded, log, image_file, comparison, figures, notes=[_FROM_EARLIER_RUN])

    def write(self, outcomes: Sequence[Outcome]) -> list[str]:
        """Write the page, with the doubtful images first. Return a warning for each image that could not be drawn."""
        rows = [self._row(outcome) for outcome in outcomes]
        rows.sort(key=lambda row: (_VERDICT_ORDER.index(row["verdict"]), row["number"]))
        parts = []
        room = self._room
        for row in rows:
            if "absence" not in row:  # the image has previews; see `_row`
                part = self._part_path(row["number"])
                room -= part.stat().st_size
                if room >= 0:
                    parts.append(part)
                else:
                    row["absence"] = _NO_ROOM
        counts = Counter(row["verdict"] for row in rows)
        title = rows[0]["name"] if len(rows) == 1 else f"{len(rows)} images"
        self._path.parent.mkdir(parents=True, exist_ok=True)
        write_document(self._path, "report", {"title": title, "counts": list(counts.items()), "rows": rows}, parts)
        return [f"{job.input}: {problem}" for job, problem in self._problems.items()]

    @property
    def _figure_side(self) -> int:
        """The greatest side in pixels of a small figure, which grows with an image's share of the page."""
        affordable = int((self._share / _BYTES_PER_FIGURE_PIXEL) ** 0.5)
        return min(max(affordable, _SMALLEST_FIGURE_SIDE), _LARGEST_FIGURE_SIDE)

    @contextmanager
    def _adding(self, job: Job, log: Log) -> Iterator[None]:
        """Record an image's verdict, and turn a failure within the `with` block into a warning.

        The restored image has already been saved, so a failure to draw it must not fail the job.
        """
        self._reviews[job] = log["review"]
        try:
            yield
        except FAILURES as error:
            self._problems[job] = f"The report cannot show this image. {explain(error)}"

    def _write_part(
        self,
        job: Job,
        loaded: LoadedRequest,
        log: Log,
        image_file: ImageFile,
        comparison: Comparison,
        figures: Iterable[Figure],
        notes: list[str],
    ) -> None:
        """Encode an image's words, figures and comparison for `report.js`, into the file of its part of the page."""
        outcome = Outcome.of_log(job, log)
        arguments = log["auto"]["arguments"] if "auto" in log else arguments_of(loaded.request)
        paragraph, references = methods_of(log)
        pixel_size = image_file.metadata.pixel_size
        # If --if-doubtful rejected the result, the page still shows it, with the label "not saved". The label is left
        # off if the pixels were read back from the output file.
        is_read_from_output = isinstance(comparison.versions[1].stack, SavedPixels)  # version 1 is the result
        is_result_rejected = bool(facts.if_doubtful_sentences(outcome))
        data: dict[str, Any] = {
            "notes": [*facts.if_doubtful_sentences(outcome), *notes],
            "warnings": log["warnings"],
            "facts": [("size", image_file.summary), *facts.every_row(outcome)],
            "choices": facts.choices_of(outcome),
            "charts": [chart_data(chart) for chart in charts_of_run(log)],
            "command": self._spell(job.command(arguments)),
            "methods": paragraph,
            "references": references,
            "pixelSize": {"width": pixel_size.width, "unit": pixel_size.unit} if pixel_size else None,
            "corner": comparison.corner[::-1],  # as x and y
            "isSaved": is_read_from_output or not is_result_rejected,
        }
        with tempfile.TemporaryFile(dir=self._folder) as previews:
            album = Album(previews)
            data["figures"] = [
                {
                    "title": figure.title,
                    "caption": figure.caption,
                    "scale": figure.scale,
                    "preview": album.add(figure.codes),
                }
                for figure in figures
            ]
            budget = max(self._share - _TEXT_BYTES - album.size, self._share // 4)  # the viewer gets a quarter at least
            data["comparison"] = encode_comparison(comparison, album, budget)
            write_part(self._part_path(self._numbers[job]), self._numbers[job], data, previews)

    def _part_path(self, number: int) -> Path:
        return self._folder / f"{number}.html"

    def _row(self, outcome: Outcome) -> dict[str, Any]:
        """Describe an image for the page's list.

        The row has the key "absence" only if the image has no previews. Its value is the explanation, or "" if the
        row's "reason" already explains it.
        """
        job = outcome.job
        row = {"number": self._numbers[job], "name": job.input.name, "path": str(job.input)}
        if outcome.error:
            return row | {"verdict": "failed", "reason": outcome.figures["error"], "absence": ""}
        if job not in self._reviews:
            return row | {"verdict": "not redone", "reason": _NOT_REDONE, "absence": ""}
        row |= self._reviews[job]
        if job in self._problems:
            row["absence"] = self._problems[job]
        return row
