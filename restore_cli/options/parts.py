"""Bare names in brackets, such as [DQ], which stand for that part of each input.

A request keeps such a value as its text, and the name of a file as a `Path`.
"""

import os
import re
from pathlib import Path

from restore_cli.errors import UsageError
from restore_cli.options import values

AND_AUTO = "+auto"

_BARE_PART = re.compile(r"\s*\[\s*([^\[\]]*?)\s*\]\s*(\+\s*auto\s*)?", re.IGNORECASE)


def bare_part(flag: str, text: str) -> str | None:
    """Read [NAME] or [NAME]+auto in its usual spelling, or return None if the text is a file's name."""
    found = _BARE_PART.fullmatch(text)
    if not found or os.path.lexists(text):
        return None
    if not found[1] or re.search(r"[/\\]", found[1]):
        raise UsageError(f"{flag} needs the name of a part of the input in its brackets, such as '[DQ]' or '[VAR]'.")
    return f"[{found[1]}]" + (AND_AUTO if found[2] else "")


def variance(flag: str, text: str) -> Path | str:
    """Read the name of a file, or of a part of each input."""
    part = bare_part(flag, text)
    if part and part.endswith(AND_AUTO):
        raise UsageError(f"{flag} cannot be {text!r}, as {AND_AUTO} is for --mask. Leave that out.")
    return part or values.file(flag, text)


def name_in(value: object) -> str | None:
    """Return the name of the part that an option's value stands for, if it stands for one."""
    found = _BARE_PART.fullmatch(value) if isinstance(value, str) else None
    return found[1] if found else None
