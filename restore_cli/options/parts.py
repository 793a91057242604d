"""Read option values that name a part of each input file, such as `--mask '[DQ]'` for a FITS extension.

Such a value is a "bare part": a name in brackets with no file name before it. A request keeps a bare part as a string,
and the name of a file as a `Path`.
"""

import os
import re
from pathlib import Path

from restore_cli.errors import UsageError
from restore_cli.options import values

AND_AUTO = "+auto"  # as in --mask '[DQ]+auto', which also masks the pixels that --mask auto would

_BARE_PART = re.compile(r"\s*\[\s*(?P<name>[^\[\]]*?)\s*\]\s*(?P<auto>\+\s*auto\s*)?", re.IGNORECASE)


def bare_part(flag: str, text: str) -> str | None:
    """Return [NAME] or [NAME]+auto without padding, or None if the text has another form or a file has that name."""
    found = _BARE_PART.fullmatch(text)
    if not found or os.path.lexists(text):
        return None
    if not found["name"] or re.search(r"[/\\]", found["name"]):
        raise UsageError(f"{flag} needs the name of a part of the input in its brackets, such as '[DQ]' or '[VAR]'.")
    part = f"[{found['name']}]"
    return part + AND_AUTO if found["auto"] else part


def mask(flag: str, text: str) -> Path | str:
    """Read `--mask`: a bare part, the name of a file, "auto" or "none"."""
    return bare_part(flag, text) or values.mask(flag, text)


def variance(flag: str, text: str) -> Path | str:
    """Read `--variance`: a bare part, or the name of a file."""
    part = bare_part(flag, text)
    if part and part.endswith(AND_AUTO):
        raise UsageError(f"{flag} cannot be {text!r}, as {AND_AUTO} is for --mask. Leave that out.")
    return part or values.file(flag, text)


def name_in(value: object) -> str | None:
    """Return the name within the brackets of a bare part, or None for any other value."""
    found = _BARE_PART.fullmatch(value) if isinstance(value, str) else None
    return found["name"] if found else None
