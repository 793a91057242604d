"""Refuse a run that would write over, or into, anything that it reads.

Paths are compared by the files that they lead to, so links and other spellings cannot hide a clash. A store is an
OME-Zarr image, which is a folder of arrays and of groups (subfolders) of arrays. While a store is written, its finished
pieces are kept in a hidden work folder beside it.
"""

import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path

from restore_cli import files
from restore_cli.errors import UsageError

LOG_ROLE = "the log"  # how messages name the log, which is the only output that may be a device or a pipe

_Identify = Callable[[Path], object]  # `identity_of`, with a cache


def require_distinct(written: Sequence[tuple[Path, str]], read: Sequence[Path]) -> None:
    """Raise `UsageError` if a path is written twice, or if writing it would change anything that is read.

    Each written path comes with its role, such as "the output". Because a store is a folder, two more cases are
    refused: writing inside a store that is read, and replacing a store that has an input inside it.
    """
    identify = cache(identity_of)  # a batch's files share most of their folders
    read_files = {identify(path) for path in read}
    read_stores = {identify(store): store for path in read for store in _stores_read_through(path)}
    input_by_folder = {identify(folder): path for path in read for folder in _folders_holding(path)}
    roles: dict[object, str] = {}
    for path, role in written:
        identity = identify(path)
        if files.is_special(path) and not role.startswith(LOG_ROLE):
            raise UsageError(f"{path} is a device or a pipe, but {role} must be an ordinary file. Name one.")
        if identity in read_files or identity in read_stores:
            raise UsageError(f"{path} is read by this run, and is never written to. Give {role} another name.")
        _require_outside(path, role, read_stores, identify)
        _require_holds_no_input(path, role, input_by_folder, identify)
        if identity in roles:
            raise UsageError(f"{path} would be both {roles[identity]} and {role}. Rename one, or run them apart.")
        roles[identity] = role


def identity_of(path: Path) -> object:
    """Return a value that is equal for two names of one file, whether or not the file exists yet."""
    path = files.file_of(path)
    try:
        status = path.stat()
    except OSError:  # the file does not exist yet
        name = os.path.realpath(path)
        return name if sys.platform == "linux" else name.casefold()  # macOS and Windows usually ignore case
    return status.st_dev, status.st_ino


def _require_outside(path: Path, role: str, read_stores: dict[object, Path], identify: _Identify) -> None:
    """Raise `UsageError` if a written path lies inside a store that is read. `read_stores` is keyed by identity."""
    if not read_stores:
        return
    for folder in _folders_above(path):
        store = read_stores.get(identify(folder))
        if store:
            raise UsageError(
                f"{path} lies inside the store {store}, which is read by this run and is never written to. "
                f"Put {role} somewhere else."
            )


def _require_holds_no_input(path: Path, role: str, input_by_folder: dict[object, Path], identify: _Identify) -> None:
    """Raise `UsageError` if replacing a store, or its work folder, would delete something that is read.

    `input_by_folder` maps the identity of each folder that holds an input to that input.
    """
    if not files.is_store_name(path):
        return
    for deleted in (path, files.work_folder(path)):
        held = input_by_folder.get(identify(deleted))
        if held:
            raise UsageError(
                f"{deleted} holds {held}, which is read by this run and is never written to. Give {role} another name."
            )


def _stores_read_through(path: Path) -> Iterator[Path]:
    """If the path is a store, yield it, the stores that enclose it, and any of its members that are links."""
    store = files.file_of(path)
    if files.is_store(store):
        yield store
        yield from files.enclosing_stores(store)
        yield from files.enclosing_stores(_resolved(store))
        yield from _linked_members(store)


def _folders_holding(path: Path) -> Iterator[Path]:
    """Yield every folder whose removal would delete this input, or a linked part of it."""
    file = files.file_of(path)
    yield from _folders_above(file)
    if files.is_store(file):
        for member in _linked_members(file):
            yield from _folders_above(member)


def _linked_members(group: Path) -> Iterator[Path]:
    """Yield the groups and arrays of a store that are symbolic links, for example to another store's arrays."""
    if os.path.isfile(group / ".zarray"):  # noqa: PTH113 (Path.is_file can raise)
        return  # an array holds only chunks, which may be very many
    with suppress(OSError):  # the reader reports a store that cannot be listed
        for member in group.iterdir():
            if not files.is_store(member):
                continue
            if member.is_symlink():
                yield member
            else:
                yield from _linked_members(member)


def _folders_above(path: Path) -> list[Path]:
    """Return every folder above a path, with links resolved. For a link, add the folders above its target."""
    parent = _resolved(path.parent)
    return [parent, *parent.parents, *_resolved(path).parents]


def _resolved(path: Path) -> Path:
    """Follow all links. Unlike `Path.resolve`, this does not raise on a loop of them."""
    return Path(os.path.realpath(path))
