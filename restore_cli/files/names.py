"""Take paths apart: a part of a file in brackets, double suffixes such as .ome.tif, and the folders of Zarr stores."""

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
    return (file, match[2].strip()) if file.suffix or os.path.lexists(file) else (path, None)


def file_of(path: Path) -> Path:
    """Return the path without any part in brackets."""
    return split_part(path)[0]


def split_suffix(path: Path) -> tuple[str, str]:
    """Return a path's stem and its suffix, which may be double, as `.ome.tif` and `.fits.gz` are."""
    match = _DOUBLE_SUFFIX.search(path.name)
    return (path.name[: match.start()], match[0]) if match else (path.stem, path.suffix)


def is_store(path: Path) -> bool:
    """Tell whether the path is a Zarr folder, whatever its name. Such a folder is one image, and not a batch."""
    marks = (path / name for name in METADATA_NAMES)
    return any(map(os.path.isfile, marks))


def is_zipped_store_name(path: Path) -> bool:
    """Tell whether the name is that of a store in a zip archive."""
    return path.name.lower().endswith((".ozx", ".zarr.zip"))


def enclosing_stores(store: Path) -> list[Path]:
    """Return the Zarr groups (folders with Zarr's metadata) that enclose a store, from the innermost outwards.

    In a multi-well plate, these are the well, the row and the plate. One folder in between may lack metadata, as the
    rows of some plates do. Beyond two or more such folders, a group counts only if its name ends in `.zarr`. A stray
    `.zattrs` would otherwise make a store of a home directory.
    """
    groups = []
    plain_folders = 0
    for folder in Path(os.path.abspath(store)).parents:  # noqa: PTH100 (links keep their own names)
        if is_store(folder) and (plain_folders <= 1 or folder.suffix.lower() == ".zarr"):
            groups.append(folder)
            plain_folders = 0
        else:
            plain_folders += 1
    return groups
