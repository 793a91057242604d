"""Quote a command so that the user can paste it into their shell.

Bash and Zsh are assumed everywhere but on Windows. There, cmd.exe and PowerShell both take a double-quoted word as it
is, unless the word holds something that one of them expands, such as %NAME% or $name. Only then must we find out which
of the two shells is in use.
"""

import os
import re
import shlex
import sys
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

# A flag, or a word in which neither Windows shell sees any syntax. PowerShell splits "a,b" and "-a.b" in two.
_PLAIN_ON_WINDOWS = re.compile(r"--?[\w-]+|[\w./][\w./:=+-]*")
# PowerShell takes typographic quotation marks for plain ones (its language specification, section 2.3.5.2).
_POWERSHELL_SINGLE_QUOTES = "'\u2018\u2019\u201a\u201b"
_POWERSHELL_DOUBLE_QUOTES = '"\u201c\u201d\u201e'
# Within double quotes, cmd.exe expands %NAME%, and PowerShell expands $name and escapes that start with a backtick.
_SPECIAL_IN_DOUBLE_QUOTES = re.compile(f"%.+%|[$`{_POWERSHELL_DOUBLE_QUOTES}]")


def command_line(words: Iterable[str]) -> str:
    """Join a program's name and its arguments into one line for the user's shell."""
    quote = quote_for_windows if sys.platform == "win32" else quote_for_posix
    return " ".join(quote(word) for word in words)


def quote_for_posix(word: str) -> str:
    """Quote a word for Bash and Zsh. A word with control codes is spelt byte by byte."""
    if word.isprintable():
        return shlex.quote(word)
    return "$'" + "".join(f"\\x{byte:02x}" for byte in os.fsencode(word)) + "'"


def quote_for_windows(word: str) -> str:
    """Quote a word for both cmd.exe and PowerShell if one spelling suits both, or else for the one in use."""
    if _PLAIN_ON_WINDOWS.fullmatch(word):
        return word
    if not _SPECIAL_IN_DOUBLE_QUOTES.search(word):
        return _in_double_quotes(word)
    if _was_started_from_cmd():
        # Quote the pieces between the percent signs: a%B%c becomes "a"%"B"%"c". No variable's name has quotation marks,
        # so cmd.exe expands nothing.
        return "%".join(_in_double_quotes(part) if part else "" for part in word.split("%"))
    # PowerShell expands nothing within single quotes, and reads a doubled single quote as one.
    with_quotes_doubled = re.sub(f"[{_POWERSHELL_SINGLE_QUOTES}]", r"\g<0>\g<0>", word)
    return f"'{with_quotes_doubled}'"


def _in_double_quotes(word: str) -> str:
    """Quote a word by the rules of Microsoft's C library, which doubles a quotation mark and backslashes before it."""
    escaped = re.sub(r'(\\+)(?="|\Z)', r"\1\1", word).replace('"', '""')
    return f'"{escaped}"'


def _was_started_from_cmd() -> bool:
    """Say whether the nearest shell among this process's ancestors is cmd.exe. PowerShell is assumed if in doubt."""
    import psutil

    with suppress(psutil.Error):
        for ancestor in psutil.Process().parents():
            name: str = ancestor.name().lower()
            if name in ("cmd.exe", "powershell.exe", "pwsh.exe"):
                return name == "cmd.exe"
    return False


def restore_command(arguments: Sequence[str], source: Path) -> str:
    """Return the command line that restores the file `source` with these arguments."""
    name = str(source)
    if name.startswith("-"):
        name = f"./{name}"  # so that it is not read as an option
    return command_line(["restore", *arguments, name])
