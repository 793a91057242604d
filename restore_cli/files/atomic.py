"""Write a file or an OME-Zarr store whole or not at all, and check beforehand that it can be written.

A store is a folder that holds an image in chunks, or a zip archive of such a folder.

An output is made under a hidden name beside its destination, and is renamed once it is complete. A failed or killed run
therefore leaves any earlier output as it was.
"""

import itertools
import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from restore_cli.errors import DataError, cause_of
from restore_cli.files.locks import store_lock
from restore_cli.files.names import is_store, is_zipped_store_name
from restore_cli.files.store_contents import files_beside_image

_MOST_FILES_NAMED = 3  # in the error that refuses to replace a store with other files in it


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Yield a hidden path to write to, which takes the place of `path` if the block succeeds.

    A device or a pipe is written directly.
    """
    if is_special(path):
        yield path
        return
    target = path.resolve()  # replace the file that a symbolic link points to, and not the link
    temporary = target.with_name(f".restore-{os.urandom(6).hex()}.part")
    try:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written)
        with suppress(OSError):
            shutil.copymode(target, temporary)  # keep the permissions of any earlier file
        temporary.replace(target)
    except OSError as error:
        raise unwritable(path, error) from error
    finally:
        with suppress(OSError):
            temporary.unlink()


def is_special(path: Path) -> bool:
    """Tell whether the path is a device or a pipe, which would be destroyed if a file were renamed over it."""
    return path.exists() and not (path.is_file() or path.is_dir())


def require_writable(path: Path, size: int = 0) -> None:
    """Raise `DataError` unless `size` bytes can be written to `path`. Call this before the solve, to fail early."""
    if path.is_dir() and not (is_store(path) and path.suffix.lower() == ".zarr"):
        raise DataError(f"{path} is a directory. Name a file.")
    if is_special(path):
        return
    folder = path.resolve().parent
    if not folder.is_dir():
        raise DataError(f"{path} cannot be written, as its directory does not exist. Create it first.")
    if not os.access(folder, os.W_OK | os.X_OK):
        raise DataError(f"{path} cannot be written, as its directory is read-only. Choose another.")
    disk = shutil.disk_usage(folder)
    if disk.total and disk.free <= size:  # a total of zero means that the file system does not report its size
        raise DataError(
            f"{path} cannot be written, as its disk has only {disk.free / 1e6:,.1f} MB free. "
            "Free some space or choose another place."
        )
    if path.suffix.lower() == ".zarr" or is_zipped_store_name(path):
        try:
            with store_lock(path):
                _require_only_an_image(path)
        except OSError as error:
            raise unwritable(path, error) from error


def work_folder(store: Path) -> Path:
    """Return the hidden folder, beside a store, in which that store is assembled.

    A large image is restored in tiles, and each finished tile is saved in this folder too. The folder outlasts a killed
    run, so that --resume can use those tiles.
    """
    store = store.resolve()
    return store.with_name(f".{store.name}.part")


@contextmanager
def atomic_store(path: Path, pack: Callable[[Path, Path], None] | None = None) -> Iterator[Path]:
    """Yield a hidden folder to write a store to. If the block succeeds, that store takes the place of `path`.

    For a zipped store, `pack(folder, file)` makes the archive. Success removes the whole `work_folder`. After a
    failure, the finished tiles stay in the work folder, and any earlier store stays at `path`.
    """
    work = work_folder(path)
    new = work / "new"  # the store that is being written
    old = work / "old"  # any earlier store, while the two are swapped
    try:
        with store_lock(path):
            try:
                shutil.rmtree(new, ignore_errors=True)
                shutil.rmtree(old, ignore_errors=True)
                new.mkdir(parents=True)
                yield new
                _require_only_an_image(path)  # again, since a file may have been added during the run
                if pack:
                    with atomic_path(path) as archive:
                        pack(new, archive)
                else:
                    _swap_in(new, path.resolve(), old)
            except BaseException:
                shutil.rmtree(new, ignore_errors=True)
                with suppress(OSError):
                    work.rmdir()  # this fails, as it should, if the folder holds finished tiles
                raise
            shutil.rmtree(work, ignore_errors=True)
    except OSError as error:
        raise unwritable(path, error) from error


def _swap_in(new: Path, target: Path, old: Path) -> None:
    """Rename `new` to `target`. A folder cannot be renamed over another, so `target` moves to `old` first."""
    if target.exists():
        target.rename(old)
    try:
        new.rename(target)
    except BaseException:
        if old.exists():
            old.rename(target)
        raise


def _require_only_an_image(store: Path) -> None:
    """Refuse to replace a store that holds anything besides one image."""
    if not store.exists() or is_special(store):
        return
    others = list(itertools.islice(files_beside_image(store), _MOST_FILES_NAMED + 1))
    if others:
        named = ", ".join(sorted(others[:_MOST_FILES_NAMED]))
        more = " and more" if len(others) > _MOST_FILES_NAMED else ""
        raise DataError(
            f"{store} holds files that are no part of its image ({named}{more}), and replacing it would delete them. "
            "Move them out of it, or choose another output."
        )


def unwritable(path: Path, error: OSError) -> DataError:
    """Return the error for a failed write to the output `path`."""
    # `strerror` is None when NumPy could write only a part of an array, so the cause must then be guessed.
    cause = error.strerror or f"{cause_of(error)}; the disk is probably full, or a quota is reached"
    return DataError(
        f"{path} cannot be written ({cause}). Free some space or choose another place; any earlier file is untouched."
    )
