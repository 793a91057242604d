"""What a path says besides where a file is: a part of it in brackets, and suffixes of two words."""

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
    """`frame.fits[SCI,2]` is the file and the text in brackets, unless a file has that very name."""
    match = _PART.fullmatch(path.name)
    if match is None or match[1] == "." or os.path.lexists(path):
        return path, None
    file = path.with_name(match[1])
    return (file, match[2].strip()) if file.suffix or os.path.lexists(file) else (path, None)


def file_of(path: Path) -> Path:
    return split_part(path)[0]


def split_suffix(path: Path) -> tuple[str, str]:
    """The stem and the suffix, which may be double, as `.ome.tif` and `.fits.gz` are."""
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
    """Return the groups that a store is a member of, such as its well, row and plate, from the innermost outwards.

    One folder in between may lack metadata, as the rows of some plates do. A group that is farther off counts only if
    it is named `.zarr`, so that a stray `.zattrs` does not make a store of a home directory.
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
