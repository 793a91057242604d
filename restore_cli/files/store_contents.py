"""Separate the files that make up an OME-Zarr store's image from whatever else lies in the store.

A store is a folder, or a zip archive of one, so people keep other things in it: labels, tables, notes, further images.
Replacing the image must not delete those. Only names and JSON are read here, so the zarr package is not needed.

In Zarr, an array is a folder of chunks, and a group is a folder of arrays or further groups. An image is a group with
an array for each level of its pyramid. The levels are copies of the image at full size and at smaller sizes.
"""

import json
import os
import posixpath
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

from restore_cli.files.names import METADATA_NAMES

OME_XML = "OME/METADATA.ome.xml"

# The root attribute in which an output of several stage positions records how many images it consists of.
POSITIONS_ATTRIBUTE = "restore.positions"

# Zarr's cache of its metadata (.zmetadata), and the files that file managers leave in folders. All can be made again.
_DISPOSABLE_NAMES = (".zmetadata", ".DS_Store", "Thumbs.db", "desktop.ini")

# A chunk's key within its array: "0.1.2" or "0/1/2" in Zarr 2, and "c/0/1/2" or "c.0.1.2" in Zarr 3.
_CHUNK_KEY = re.compile(r"(c|[0-9]+)([./][0-9]+)*")

_ReadFile = Callable[[str], bytes]


def ome_part(attributes: Any) -> dict[str, Any]:
    """Return the OME attributes of a group. OME-Zarr 0.5 nests them under "ome", and earlier versions do not."""
    ome: dict[str, Any] = attributes.get("ome", attributes)
    return ome


def is_disposable(name: str) -> bool:
    """Tell whether a file of this name can be deleted without loss. macOS keeps file attributes in "._" files."""
    return name in _DISPOSABLE_NAMES or name.startswith("._")


def zipped_root(names: Iterable[str]) -> str:
    """Return the folder of an archive that holds the store, with a closing slash, or "" for the archive's root."""
    metadata_files = (name for name in names if posixpath.basename(name) in METADATA_NAMES)
    shallowest = min(metadata_files, key=lambda name: name.count("/"), default="")
    return shallowest[: shallowest.rfind("/") + 1]


def members_of(store: Path, group: str) -> set[str]:
    """Return the names of the files and folders that lie directly in a group. The root group is ""."""
    if store.is_dir():
        return {path.name for path in (store / group).iterdir()}
    with zipfile.ZipFile(store) as archive:
        names = archive.namelist()
    prefix = posixpath.join(zipped_root(names), group, "")
    return {name.removeprefix(prefix).partition("/")[0] for name in names if name.startswith(prefix)} - {""}


def files_beside_image(store: Path) -> Iterator[str]:
    """Yield the files in a store that are neither the chunks nor the metadata of its image."""
    if store.is_dir():
        yield from _files_beside_image(_files_under(store), lambda name: (store / name).read_bytes(), root="")
        return
    try:
        archive = zipfile.ZipFile(store)
    except zipfile.BadZipFile:
        return  # it is an ordinary file, and is replaced like one
    with archive:
        names = [name for name in archive.namelist() if not name.endswith("/")]
        yield from _files_beside_image(names, archive.read, zipped_root(names))


def _files_beside_image(names: Iterable[str], read: _ReadFile, root: str) -> Iterator[str]:
    """Yield those of the `names` that are no part of the image, whose root group lies in the folder `root`."""
    # Joining "" adds a closing slash.
    arrays = [posixpath.join(array, "") for array in _arrays_of_image(lambda name: read(root + name))]
    for name in names:
        if is_disposable(posixpath.basename(name)):
            continue
        if not (name.startswith(root) and _belongs_to_image(name.removeprefix(root), arrays)):
            yield name


def _belongs_to_image(name: str, arrays: list[str]) -> bool:
    """Tell whether a file is part of the image whose arrays lie in these folders, each given with a closing slash."""
    folder, file = posixpath.split(name)
    if file in METADATA_NAMES:  # Zarr's JSON files, such as zarr.json and .zattrs
        # These belong to the image if they describe the root, the OME group, an array, or a group above an array.
        return folder in ("", "OME") or any(array.startswith(folder + "/") for array in arrays)
    if name == OME_XML:
        return True
    return any(name.startswith(array) and _CHUNK_KEY.fullmatch(name.removeprefix(array)) for array in arrays)


def _arrays_of_image(read: _ReadFile) -> list[str]:
    """Return the paths of the pyramid's levels, as far as the metadata can be read.

    If the store is a single array with no group around it, the result is [""].
    """
    document = partial(_document, read)
    if document(".zarray") or document("zarr.json").get("node_type") == "array":
        return [""]

    def attributes_of(group: str) -> Any:
        version_3 = document(posixpath.join(group, "zarr.json"))
        return version_3.get("attributes") or document(posixpath.join(group, ".zattrs"))

    arrays = []
    try:
        root = attributes_of("")
        # The root is the image if it has "multiscales". Otherwise the layout is that of the converter bioformats2raw,
        # in which the images are the groups 0, 1, 2 and so on.
        numbered_groups = map(str, range(root.get(POSITIONS_ATTRIBUTE, 1)))
        groups = [""] if "multiscales" in ome_part(root) else numbered_groups
        for group in groups:
            levels = ome_part(attributes_of(group))["multiscales"][0]["datasets"]
            arrays += [posixpath.normpath(posixpath.join(group, level["path"].strip("/"))) for level in levels]
    except (LookupError, TypeError, AttributeError):
        pass  # the metadata are damaged, so any further arrays count as files beside the image
    return arrays


def _document(read: _ReadFile, name: str) -> dict[str, Any]:
    """Return a JSON file's object, which is empty if the file is missing or damaged."""
    try:
        document = json.loads(read(name))
    except (OSError, KeyError, ValueError, RecursionError, zipfile.BadZipFile):
        return {}
    return document if isinstance(document, dict) else {}


def _files_under(folder: Path, prefix: str = "") -> Iterator[str]:
    """Yield the relative name of every file and link.

    Links are not followed, because deleting the store would not delete what they point to.
    """
    with os.scandir(folder) as entries:
        for entry in entries:
            if entry.is_dir(follow_symlinks=False):
                yield from _files_under(Path(entry.path), f"{prefix}{entry.name}/")
            else:
                yield prefix + entry.name
