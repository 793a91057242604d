"""Writes a file whole or not at all."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from restore_cli.errors import DataError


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
        raise DataError(
            f"{path} cannot be written ({error.strerror or error}). Free some space or choose another place; "
            "any earlier file is untouched."
        ) from error
    finally:
        with suppress(OSError):
            temporary.unlink()


def is_special(path: Path) -> bool:
    """A device or a pipe, which renaming a file over it would destroy."""
    return path.exists() and not (path.is_file() or path.is_dir())


def require_writable(path: Path, size: int = 0) -> None:
    """Find out now, and not after the solve, whether `size` bytes can go there."""
    if path.is_dir():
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
