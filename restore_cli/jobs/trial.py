"""Describe a trial of `restore sweep` for its sheet, and line up the trials' results with the input.

A sweep restores one region under several settings. A trial is one of those runs, and the sheet is the page or image
that shows them all. The review is the final check of a result.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from restore_cli.jobs.log import Log
from restore_cli.jobs.page.comparison import Comparison, compare_results
from restore_cli.pipeline.records import Result


@dataclass(frozen=True)
class Trial:
    """The run of one combination of a sweep's values. A trial that failed has an `error`, and no result or log."""

    label: str
    command: str  # the command line that repeats the trial on the whole image
    result: Result | None = None
    log: Log | None = None
    error: str | None = None
    box: tuple[slice, slice] | None = None  # the rows and columns of the result's planes to show, or None for all

    @property
    def verdict(self) -> str:
        """The review's verdict, or "failed"."""
        return str(self.log["review"]["verdict"]) if self.log else "failed"

    @property
    def reason(self) -> str:
        """The grounds for the verdict, or the error."""
        return str(self.log["review"]["reason"] if self.log else self.error)

    @property
    def figures(self) -> list[str]:
        """The PSNR, if there is a reference, and the time, each as a short text."""
        if not self.log:
            return []
        seconds = f"{self.log['seconds']:.2f} s"
        return [seconds] if self.log.get("psnr") is None else [f"PSNR {self.log['psnr']:.2f} dB", seconds]


def compare_trials(trials: Sequence[Trial]) -> Comparison | None:
    """Line up the input with the results of the trials that have one. If none has, return None."""
    results = [trial.result for trial in trials if trial.result]
    boxes = [trial.box for trial in trials if trial.result]
    return compare_results(results, boxes) if results else None
