"""The JSON log beside each image. It is written last, so it also marks the image as finished."""

import hashlib
import json
import math
import os
from pathlib import Path
from typing import Any

from restore_cli import files

SCHEMA = 1

_MOST_BYTES_HASHED_FOR_A_CROP = 10**8  # about a tenth of a second's work

Log = dict[str, Any]


def log_path(output: Path) -> Path:
    return output.with_name(output.name + ".json")


def write_log(path: Path, log: Log) -> None:
    text = json.dumps(strict(log), indent=1, allow_nan=False) + "\n"
    with files.atomic_path(path) as destination:
        destination.write_text(text, encoding="utf-8")


def read_log(path: Path) -> Log | None:
    """None if the file is missing, or is not one of these logs."""
    try:
        log = json.loads(path.read_bytes()) if path.is_file() else None
    except (OSError, ValueError, RecursionError):
        return None
    return log if isinstance(log, dict) and log.get("schema") == SCHEMA and "solves" in log else None


def strict(value: Any) -> Any:
    """As JSON can hold it: NumPy's numbers become Python's, paths strings, and NaN and infinities null."""
    if isinstance(value, dict):
        return {key: strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict(item) for item in value]
    if isinstance(value, Path):
        return str(value)
    if hasattr(value, "item"):
        value = value.item()
    return None if isinstance(value, float) and not math.isfinite(value) else value


def digest(path: Path, *, is_cropped: bool = False) -> str:
    """Hash a file or a store, and the name of the part that is read.

    A large file that `is_cropped` counts by its size and time, since reading all of it would outlast the restoration.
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
    """Of its files' names, sizes and times, since reading a store whole may take hours."""
    hashed = hashlib.sha256()
    for folder, folders, names in os.walk(store):
        folders.sort()
        for path in (Path(folder, name) for name in sorted(names)):
            status = path.stat()
            hashed.update(repr((path.relative_to(store).parts, status.st_size, status.st_mtime_ns)).encode())
    return hashed.hexdigest()
