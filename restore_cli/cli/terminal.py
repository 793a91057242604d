"""Print messages and results for the user.

File names and metadata pass through here, so every control code in a line is escaped before it reaches the terminal.
"""

import json
import os
import sys
import textwrap
import threading
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, TextIO

import typer

_INDENT = "  "
_NARROWEST_TEXT = 20  # columns; with less room than this, the terminal is left to break the lines


def printable(text: object) -> str:
    """Return the text with its control codes, direction overrides and undecodable bytes as visible escapes."""
    return "".join(
        character if character.isprintable() else character.encode("unicode_escape").decode() for character in str(text)
    )


def can_draw_bars() -> bool:
    """Tell whether stderr is a terminal that can redraw its lines."""
    return sys.stderr.isatty() and os.environ.get("TERM") != "dumb"


def styled(text: str, colour: str) -> str:
    """Return the text in bold colour, unless the environment variable NO_COLOR is set."""
    return text if os.environ.get("NO_COLOR") else typer.style(text, fg=colour, bold=True)


def table(rows: Sequence[Sequence[object]]) -> list[str]:
    """Return a line for each row, with the cells aligned in columns."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(width_of, column)) for column in zip(*cells, strict=True)]
    return ["  ".join(map(_padded, row, widths)).rstrip() for row in cells]


def width_of(text: str) -> int:
    """Count the columns that text takes. A Chinese or Japanese character takes two, and a combining accent none."""
    wide = sum(unicodedata.east_asian_width(character) in ("W", "F") for character in text)  # wide, full-width
    combining = sum(unicodedata.combining(character) > 0 for character in text)
    return len(text) + wide - combining


def _padded(text: str, width: int) -> str:
    return text + " " * (width - width_of(text))


def _wrapped(text: str, taken: int, indent: int) -> str:
    """Wrap text to the width of the terminal. If stderr is not a terminal, return the text as it is.

    The first line starts at column `taken`, and the other lines at column `indent`. A long word, such as a file's name,
    is never broken.
    """
    try:
        columns = os.get_terminal_size(sys.stderr.fileno()).columns
    except (OSError, ValueError):
        return text
    if columns - taken < _NARROWEST_TEXT:
        return text
    filled = textwrap.fill(
        text,
        columns,
        initial_indent=" " * taken,
        subsequent_indent=" " * indent,
        break_long_words=False,
        break_on_hyphens=False,
    )
    return filled[taken:]  # without the spaces that stood in for the columns already used


class Terminal:
    """The program's output: messages go to stderr, and results to stdout. Any thread may write.

    On a screen, messages are wrapped between words. In a pipe or a file each stays on one line, for scripts to search.
    """

    def __init__(self, *, quiet: bool = False, verbose: bool = False) -> None:
        self.quiet = quiet
        self.verbose = verbose
        self._lock = threading.Lock()
        self._diversion: Callable[[str, TextIO], bool] | None = None

    @contextmanager
    def diverted(self, diversion: Callable[[str, TextIO], bool]) -> Iterator[None]:
        """Within the block, offer each line to `diversion(line, stream)`, and print it only if that returns False."""
        self._diversion = diversion
        try:
            yield
        finally:
            self._diversion = None

    def note(self, *lines: str, label: str = "", colour: str = "green") -> None:
        """Print each line to stderr after a coloured `label`, unless the terminal is quiet."""
        if not self.quiet:
            self._messages(label, colour, lines)

    def rows(self, rows: Sequence[Sequence[str]]) -> None:
        """Show an indented table, in which a long last cell wraps within its own column."""
        # `table` strips trailing spaces. A "|" stands in for the last cell, so that the padding before it is kept.
        starts = table([[*row[:-1], "|"] for row in rows])
        for start, row in zip(starts, rows, strict=True):
            lead = _INDENT + start.removesuffix("|")
            self._show_unless_quiet(lead + _wrapped(printable(row[-1]), taken=len(lead), indent=len(lead)))

    def command(self, line: str) -> None:
        """Show a command, indented. It is never wrapped, so that it can be copied as one line."""
        self.unwrapped(_INDENT + line)

    def unwrapped(self, *lines: str) -> None:
        """Print each line to stderr without wrapping it, unless the terminal is quiet."""
        for line in lines:
            self._show_unless_quiet(printable(line))

    def warning(self, *texts: str) -> None:
        """Print each text to stderr as a warning, even if the terminal is quiet."""
        self._messages("warning:", "yellow", texts)

    def error(self, *texts: str) -> None:
        """Print each text to stderr as an error, even if the terminal is quiet."""
        self._messages("error:", "red", texts)

    def result(self, *lines: str) -> None:
        """Print each line to stdout."""
        for line in lines:
            self._write(printable(line), sys.stdout)

    def record(self, record: dict[str, Any]) -> None:
        """Print a record to stdout as one line of strict JSON, in which NaN and infinity are errors."""
        self._write(json.dumps(record, allow_nan=False), sys.stdout)

    def _messages(self, label: str, colour: str, texts: Sequence[str]) -> None:
        """Print each text to stderr after the coloured label, if there is one."""
        for text in texts:
            if label:
                body = _wrapped(printable(text), taken=len(label) + 1, indent=len(_INDENT))
                self._show(f"{styled(label, colour)} {body}".rstrip())
            else:
                self._show(_wrapped(printable(text), taken=0, indent=0))

    def _show_unless_quiet(self, text: str) -> None:
        if not self.quiet:
            self._show(text)

    def _show(self, text: str) -> None:
        with suppress(OSError):  # a closed terminal is no reason to lose the work
            self._write(text, sys.stderr)

    def _write(self, line: str, stream: TextIO) -> None:
        """Write one line, with escapes for any characters that the stream's encoding lacks."""
        encoding = stream.encoding or "utf-8"
        line = line.encode(encoding, "backslashreplace").decode(encoding)
        with self._lock:
            if not (self._diversion and self._diversion(line, stream)):
                typer.echo(line, stream)
