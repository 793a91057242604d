"""Parse paths: double suffixes such as .ome.tif, parts in brackets, and Zarr stores.

A part is one of several arrays in a file, as in frame.fits[SCI]. A store is an image that is a folder of chunks.
"""

import os
import re
from pathlib import Path

# The files in which Zarr 2 and Zarr 3 describe a group or an array.
METADATA_NAMES = (".zgroup", ".zarray", ".zattrs", "zarr.json")

_PART = re.compile(r"(.+)\[([^\[\]]*)\]", re.DOTALL)
_DOUBLE_SUFFIX = re.compile(
    r"(?<=.)(\.ome\.(tiff?|btf|zarr)|(\.ome)?\.zarr\.zip|\.(fits?|fts)\.[fg]z)\Z", re.IGNORECASE
)


def split_part(path: Path) -> tuple[Path, str | None]:
    """Split `frame.fits[SCI,2]` into the file's path and the text in brackets, which is None if there are none.

    If a file exists whose own name has the brackets, the path means that file.
    """
    match = _PART.fullmatch(path.name)
    if match is None or match[1] == "." or os.path.lexists(path):
        return path, None
    file = path.with_name(match[1])
    if not (file.suffix or os.path.lexists(file)):  # in a name such as scan[2], the brackets belong to the name
        return path, None
    return file, match[2].strip()


def file_of(path: Path) -> Path:
    """Return the path without any part in brackets."""
    return split_part(path)[0]


def split_suffix(path: Path) -> tuple[str, str]:
    """Return a path's stem and its suffix, which may be double, as `.ome.tif` and `.fits.gz` are."""
    match = _DOUBLE_SUFFIX.search(path.name)
    return (path.name[: match.start()], match[0]) if match else (path.stem, path.suffix)


def is_store(path: Path) -> bool:
    """Tell whether the path is a Zarr folder, whatever its name. It is one input, and not a folder of inputs."""
    metadata_files = (path / name for name in METADATA_NAMES)
    return any(map(os.path.isfile, metadata_files))


def is_zipped_store_name(path: Path) -> bool:
    """Tell whether the name is that of a store in a zip archive."""
    return path.name.lower().endswith((".ozx", ".zarr.zip"))


def enclosing_stores(store: Path) -> list[Path]:
    """Return the Zarr groups (folders with Zarr's metadata) that enclose a store, from the innermost outwards.

    In a multi-well plate, these are the well, the row and the plate. The search passes over one plain folder (without
    metadata), because the rows of some plates are plain. Above two or more plain folders in succession, a group counts
    only if its name ends in `.zarr`. Otherwise a stray `.zattrs` in a home directory would make that a group.
    """
    groups = []
    plain_folders = 0
    for folder in Path(os.path.abspath(store)).parents:  # noqa: PTH100 (`resolve` would follow links)
        if is_store(folder) and (plain_folders <= 1 or folder.suffix.lower() == ".zarr"):
            groups.append(folder)
            plain_folders = 0
        else:
            plain_folders += 1
    return groups
