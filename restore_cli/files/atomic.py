"""Writes a file whole or not at all."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from restore_cli.errors import DataError, cause_of
from restore_cli.files.names import is_store


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """A hidden name to write to, which takes the place of `path` if the block succeeds."""
    if is_special(path):
        yield path
        return
    target = path.resolve()  # a link keeps pointing where it did
    temporary = target.with_name(f".restore-{os.urandom(6).hex()}.part")
    try:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written)
        with suppress(OSError):
            shutil.copymode(target, temporary)
        temporary.replace(target)
    except OSError as error:
        raise unwritable(path, error) from error
    finally:
        with suppress(OSError):
            temporary.unlink()


def is_special(path: Path) -> bool:
    """A device or a pipe, which renaming a file over it would destroy."""
    return path.exists() and not (path.is_file() or path.is_dir())


def require_writable(path: Path, size: int = 0) -> None:
    """Find out now, and not after the solve, whether `size` bytes can go there."""
    if path.is_dir() and not (is_store(path) and path.suffix.lower() == ".zarr"):
        raise DataError(f"{path} is a directory. Name a file.")
    if is_special(path):
        return
    folder = path.resolve().parent
    if not folder.is_dir():
        raise DataError(f"{path} cannot be written, as its directory does not exist. Create it first.")
    if not os.access(folder, os.W_OK | os.X_OK):
        raise DataError(f"{path} cannot be written, as its directory is read-only. Choose another.")
    if (disk := shutil.disk_usage(folder)).total and disk.free <= size:
        raise DataError(
            f"{path} cannot be written, as its disk has only {disk.free / 1e6:,.1f} MB free. "
            "Free some space or choose another place."
        )


def work_folder(store: Path) -> Path:
    """The hidden place beside a store where it is made. It outlasts a run that is killed, and is itself no store."""
    store = store.resolve()
    return store.with_name(f".{store.name}.part")


@contextmanager
def atomic_store(path: Path, *, replaces: bool) -> Iterator[Path]:
    """A folder to write to. If the block succeeds, it `replaces` any store at `path`, and the work folder goes."""
    work = work_folder(path)
    try:
        for stale in (new := work / "new", old := work / "old"):
            shutil.rmtree(stale, ignore_errors=True)
        new.mkdir(parents=True)
        yield new
        if replaces:
            if path.exists():
                path.resolve().rename(old)
            new.rename(path.resolve())
    except OSError as error:
        raise unwritable(path, error) from error
    shutil.rmtree(work, ignore_errors=True)


def unwritable(path: Path, error: OSError) -> DataError:
    """Return the error for a failed write to the output `path`."""
    # NumPy reports a short write with its counts of bytes, and without the system's reason.
    cause = error.strerror or f"{cause_of(error)}; the disk is probably full, or a quota is reached"
    return DataError(
        f"{path} cannot be written ({cause}). Free some space or choose another place; any earlier file is untouched."
    )
