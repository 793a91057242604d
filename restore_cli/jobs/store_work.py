"""Manage the lock and the work folder of an OME-Zarr store while the store is written.

The hidden work folder holds the finished tiles, and a stamp of the input and request that they belong to. An
interrupted run can therefore be resumed tile by tile.
"""

import json
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from restore_cli import files
from restore_cli.jobs.log import Log
from restore_cli.jobs.naming import Job
from restore_cli.version import __version__


@contextmanager
def claim_output(job: Job, warn: files.Warn) -> Iterator[None]:
    """Keep other runs away from the job's output, if it is a store, from before the first tile until after the log.

    A failed write within the block, on this machine or on a cluster's worker, is reported as one to the output.
    An ordinary file needs none of this, since it is written under a name of its own and then renamed.
    """
    if not files.is_store_name(job.output):
        yield
        return
    files.require_file(job.input)
    if not job.named:
        job.output.parent.mkdir(parents=True, exist_ok=True)
    files.require_writable(job.output)
    work = files.work_folder(job.output)
    try:
        with files.store_lock(job.output) as is_locked:
            if not is_locked:
                warn(f"The file system of {job.output} has no locks. Make sure that no other run writes to it.")
            try:
                yield
            finally:
                _remove_if_useless(work)
    except OSError as error:
        if _is_about_output(error, work):
            raise files.unwritable(job.output, error) from error
        raise


def tile_folder(output: Path, fingerprints: Log, *, resumes: bool) -> Path:
    """Return the folder for the output's tiles. It is emptied, unless the run `resumes` with the same fingerprints."""
    work = files.work_folder(output)
    tiles = work / "tiles"
    stamp = json.dumps(fingerprints | {"version": __version__})
    with suppress(OSError, ValueError):
        if resumes and (work / "stamp").read_text() == stamp:
            return tiles
    shutil.rmtree(work, ignore_errors=True)
    tiles.mkdir(parents=True)
    (work / "stamp").write_text(stamp)
    return tiles


def _is_about_output(error: OSError, work: Path) -> bool:
    """Tell whether an error came from the output's work folder or lock.

    An error that names no file counts as the output's, because a failed `write` names none and the readers always do.
    """
    if isinstance(error, ConnectionError):  # a closed pipe on stdout or stderr
        return False
    if not isinstance(error.filename, str | os.PathLike):
        return True
    path = Path(error.filename)
    return path.is_relative_to(work) or path == work.with_suffix(".lock")


def _remove_if_useless(work: Path) -> None:
    """Remove the work folder of a run that has failed, unless it holds a finished tile or the replaced store."""
    if not any(work.glob("tiles/*.json")) and not (work / "old").exists():
        shutil.rmtree(work, ignore_errors=True)
