"""One trial of `restore sweep`, as its sheet shows it."""

from dataclasses import dataclass

from restore_cli.jobs.log import Log
from restore_cli.pipeline.records import Result


@dataclass(frozen=True)
class Trial:
    """One combination of a sweep's values. A trial that failed has only a `label`, a `command` and an `error`."""

    label: str
    command: str  # repeats the trial on the whole image
    result: Result | None = None
    log: Log | None = None
    error: str | None = None
    box: tuple[slice, slice] | None = None  # the rows and columns of the result's planes to show, or None for all

    @property
    def verdict(self) -> str:
        return str(self.log["review"]["verdict"]) if self.log else "failed"

    @property
    def figures(self) -> str:
        """The verdict, any PSNR and the time, as one phrase."""
        if not self.log:
            return self.verdict
        phrases = [self.verdict]
        if self.log.get("psnr") is not None:
            phrases.append(f"PSNR {self.log['psnr']:.2f} dB")
        return ", ".join([*phrases, f"{self.log['seconds']:.2f} s"])
