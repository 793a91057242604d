"""The folder in which the tiles of a store are kept until all are done."""

import json
import shutil
from contextlib import suppress
from pathlib import Path

from restore_cli import files
from restore_cli.jobs.log import Log
from restore_cli.version import __version__


def tile_folder(output: Path, fingerprints: Log, *, resumes: bool) -> Path:
    """Empty, unless it `resumes` a run of the same request on the same input."""
    work, stamp = files.work_folder(output), json.dumps(fingerprints | {"version": __version__})
    with suppress(OSError, ValueError):
        if resumes and (work / "stamp").read_text() == stamp:
            return work / "tiles"
    shutil.rmtree(work, ignore_errors=True)
    (work / "tiles").mkdir(parents=True)
    (work / "stamp").write_text(stamp)
    return work / "tiles"
