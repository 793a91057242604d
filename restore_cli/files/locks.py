"""Keep two runs from writing one OME-Zarr store (an image that is a folder of chunks) at the same time.

The lock is an operating-system lock on a hidden file beside the store, so it is released even if the process is killed.
The file's existence does not mean that the store is locked. If a killed run leaves the file behind, the next run locks
it and later removes it.
"""

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from restore_cli.errors import DataError

# What flock(2), and _locking on Windows, report when the lock is held elsewhere.
_HELD_ELSEWHERE = (errno.EAGAIN, errno.EACCES)

_held_by_this_thread: ContextVar[frozenset[Path]] = ContextVar("held_locks", default=frozenset())


@contextmanager
def store_lock(store: Path) -> Iterator[bool]:
    """Hold the lock of an output store, or raise `DataError` at once if another run holds it.

    It yields whether the lock is in force, which is false on a file system that has no locks, such as Lustre without
    its `flock` option. A thread that holds the lock may take it again.
    """
    target = store.resolve()
    lock_file = target.with_name(f".{target.name}.lock")
    held = _held_by_this_thread.get()
    if lock_file in held:
        yield True
        return
    descriptor, is_locked = _acquire(lock_file, store)
    token = _held_by_this_thread.set(held | {lock_file})
    try:
        yield is_locked
    finally:
        _held_by_this_thread.reset(token)
        _release(descriptor, lock_file)


def _acquire(lock_file: Path, store: Path) -> tuple[int, bool]:
    """Open and lock the file. Return its descriptor, and whether the file system could lock it."""
    while True:
        descriptor = _open(lock_file)
        try:
            _lock_without_waiting(descriptor)
        except OSError as error:
            if error.errno not in _HELD_ELSEWHERE:
                return descriptor, False
            os.close(descriptor)
            raise DataError(
                f"{store} is being written by another run. Wait for that run to end, or choose another output."
            ) from None
        # The previous holder may have removed the file since it was opened here. A lock on a removed file excludes
        # nobody, so try again unless the path still leads to the file that was locked.
        with suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(descriptor), lock_file.stat()):
                return descriptor, True
        os.close(descriptor)


def _open(lock_file: Path) -> int:
    """Open the file for writing, which locking on NFS requires. If it is another user's, open it for reading."""
    try:
        return os.open(lock_file, os.O_RDWR | os.O_CREAT, 0o666)
    except PermissionError:
        if not lock_file.exists():
            raise
        return os.open(lock_file, os.O_RDONLY)


if sys.platform == "win32":
    import msvcrt

    def _lock_without_waiting(descriptor: int) -> None:
        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)

    def _release(descriptor: int, lock_file: Path) -> None:
        """Close the file and then remove it. Windows refuses the removal if another run has opened it meanwhile."""
        with suppress(OSError):
            msvcrt.locking(descriptor, msvcrt.LK_UNLCK, 1)
        os.close(descriptor)
        with suppress(OSError):
            lock_file.unlink()

else:
    import fcntl

    def _lock_without_waiting(descriptor: int) -> None:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)

    def _release(descriptor: int, lock_file: Path) -> None:
        """Remove the file and then unlock it. The other order could remove a file that another run has just locked."""
        with suppress(OSError):
            lock_file.unlink()
        os.close(descriptor)
