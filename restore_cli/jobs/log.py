"""Read and write the JSON log that lies beside each output, and hash the files that it refers to.

The log is written after the image, so it also marks the image as finished. docs/log.md describes its keys.
"""

import hashlib
import json
import math
import os
from pathlib import Path
from typing import Any

from restore_cli import files

SCHEMA = 1  # the version of the log's format; adding a key does not change it

_MOST_BYTES_HASHED_FOR_A_CROP = 10**8  # hashing this much takes about a tenth of a second

Log = dict[str, Any]


def log_path(output: Path) -> Path:
    """Return the default path of an output's log: `out.png` gives `out.png.json`."""
    return output.with_name(output.name + ".json")


def write_log(path: Path, log: Log) -> None:
    """Write a log as strict JSON. The file appears only once it is complete."""
    text = json.dumps(json_safe(log), indent=1, allow_nan=False) + "\n"
    with files.atomic_path(path) as destination:
        destination.write_text(text, encoding="utf-8")


def read_log(path: Path) -> Log | None:
    """Read a log, or return None if the file is missing, unreadable or not a log of this program."""
    try:
        log = json.loads(path.read_bytes()) if path.is_file() else None
    except (OSError, ValueError, RecursionError):
        return None
    return log if isinstance(log, dict) and log.get("schema") == SCHEMA and "solves" in log else None


def json_safe(value: Any) -> Any:
    """Convert a value for strict JSON: NumPy numbers to Python's, paths to strings, and NaN and infinities to None."""
    if isinstance(value, dict):
        return {key: json_safe(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [json_safe(item) for item in value]
    if isinstance(value, Path):
        return str(value)
    if hasattr(value, "item"):
        value = value.item()
    return None if isinstance(value, float) and not math.isfinite(value) else value


def digest(path: Path, *, is_cropped: bool = False) -> str:
    """Return the SHA-256 of a file or of an OME-Zarr store, which is a folder.

    If the path names one image within a file, as `m13.fits[SCI]` does, `[SCI]` is appended to the hash.

    If only a region is restored and saved (`is_cropped`), a large file is hashed by its size and modification time,
    because reading all of it would take longer than the restoration.
    """
    path, part = files.split_part(path)
    if path.is_dir():
        hashed = _listing_hash(path)
    elif is_cropped and path.stat().st_size > _MOST_BYTES_HASHED_FOR_A_CROP:
        hashed = hashlib.sha256(repr((path.stat().st_size, path.stat().st_mtime_ns)).encode()).hexdigest()
    else:
        with path.open("rb") as file:
            hashed = hashlib.file_digest(file, "sha256").hexdigest()
    return hashed + ("" if part is None else f"[{part}]")


def _listing_hash(store: Path) -> str:
    """Hash the names, sizes and modification times of a store's files. Reading their contents could take hours."""
    hashed = hashlib.sha256()
    for folder, folders, names in os.walk(store):
        folders.sort()
        for path in (Path(folder, name) for name in sorted(names)):
            status = path.stat()
            hashed.update(repr((path.relative_to(store).parts, status.st_size, status.st_mtime_ns)).encode())
    return hashed.hexdigest()
