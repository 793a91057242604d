"""Write the sheet of `restore sweep`, as a web page or a PNG.

A sweep restores one region under several settings, and each of those runs is a trial. The sheet shows the input beside
every trial's result.
"""

from collections.abc import Sequence
from pathlib import Path

from restore_cli import files
from restore_cli.errors import UsageError
from restore_cli.jobs.page.sheet_page import write_sheet_page
from restore_cli.jobs.sheet_image import write_sheet_image
from restore_cli.jobs.trial import Trial

__all__ = ["Trial", "check_sheet", "write_sheet"]


def check_sheet(path: Path) -> None:
    """Refuse, before any work, a sheet that could not be written."""
    if path.suffix.lower() not in (".html", ".png"):
        raise UsageError(f"A sweep's sheet cannot be saved as {path.name}. End its name with .html or .png.")
    files.require_writable(path)


def write_sheet(path: Path, title: str, trials: Sequence[Trial]) -> None:
    """Write the sheet as a web page if the path ends in .html, and otherwise as a PNG."""
    if path.suffix.lower() == ".html":
        write_sheet_page(path, title, trials)
    else:
        write_sheet_image(path, title, trials)
