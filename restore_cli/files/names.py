"""What a path says besides where a file is: a part of it in brackets, and suffixes of two words."""

import os
import re
from pathlib import Path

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
    """A directory that is one image, and not a batch of them."""
    marks = (path / name for name in (".zgroup", ".zarray", ".zattrs", "zarr.json"))
    return any(map(os.path.isfile, marks))
