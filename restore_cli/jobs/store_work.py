"""Manage the lock and the work folder of an OME-Zarr store while the store is written.

A store is an OME-Zarr image, which is a folder. The hidden work folder beside it holds the finished tiles, which are
the parts of the image that are solved separately. It also holds a stamp: the program's version, and the fingerprints
(hashes) of the input and the settings. An interrupted run can be resumed tile by tile if its stamp still matches.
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
    """Lock the job's output against other runs, if it is a store. Solve the image and write its log within the block.

    A failed write within the block, on this machine or on a cluster's worker, is reported as a failure to write the
    output. An ordinary file needs none of this, since it is written under a temporary name and then renamed.
    """
    if not files.is_store_name(job.output):
        yield
        return
    files.require_file(job.input)
    if not job.is_output_named:  # the output's name was derived from the input's, so its folder may not exist yet
        job.output.parent.mkdir(parents=True, exist_ok=True)
    files.require_writable(job.output)
    work = files.work_folder(job.output)
    try:
        with files.store_lock(job.output) as is_locked:
            if not is_locked:  # a lock that another run holds raises an error instead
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

    An error that names no file counts as the output's: a failed write names no file, whereas a failed read names one.
    """
    if isinstance(error, ConnectionError):  # a closed pipe on stdout or stderr
        return False
    if not isinstance(error.filename, str | os.PathLike):
        return True
    path = Path(error.filename)
    return path.is_relative_to(work) or path == work.with_suffix(".lock")


def _remove_if_useless(work: Path) -> None:
    """Remove the work folder, unless it holds a finished tile or the store that was being replaced.

    Each finished tile has a .json file in `tiles`. A store that is being replaced is moved to `old`.
    """
    if not any(work.glob("tiles/*.json")) and not (work / "old").exists():
        shutil.rmtree(work, ignore_errors=True)
