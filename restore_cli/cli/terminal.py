"""Lines for the user. File names and metadata pass through here, so nothing in a line is taken as a control code."""

import json
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, TextIO

import typer


def printable(text: object) -> str:
    """Control codes, direction overrides and undecodable bytes become visible escapes."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in str(text))


def styled(text: str, colour: str) -> str:
    return text if os.environ.get("NO_COLOR") else typer.style(text, fg=colour, bold=True)


def table(rows: Sequence[Sequence[object]]) -> list[str]:
    """Lines with the cells in aligned columns."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]


class Terminal:
    """Messages go to stderr and results to stdout. Any thread may write."""

    def __init__(self, *, quiet: bool = False) -> None:
        self.quiet = quiet
        self._lock = threading.Lock()
        self._diversion: Callable[[str, TextIO], bool] | None = None

    @contextmanager
    def diverted(self, diversion: Callable[[str, TextIO], bool]) -> Iterator[None]:
        """Offer each line to a live display first, which says whether it has printed it."""
        self._diversion = diversion
        try:
            yield
        finally:
            self._diversion = None

    def note(self, *lines: str, label: str = "", colour: str = "green") -> None:
        if not self.quiet:
            self._messages(label, colour, lines)

    def warning(self, *texts: str) -> None:
        self._messages("warning:", "yellow", texts)

    def error(self, *texts: str) -> None:
        self._messages("error:", "red", texts)

    def result(self, *lines: str) -> None:
        for line in lines:
            self._write(printable(line), sys.stdout)

    def record(self, record: dict[str, Any]) -> None:
        self._write(json.dumps(record, allow_nan=False), sys.stdout)

    def _messages(self, label: str, colour: str, texts: Sequence[str]) -> None:
        with suppress(OSError):  # a closed terminal is no reason to lose the work
            for text in texts:
                self._write(
                    f"{styled(label, colour)} {printable(text)}".rstrip() if label else printable(text), sys.stderr
                )

    def _write(self, line: str, stream: TextIO) -> None:
        encoding = stream.encoding or "utf-8"
        line = line.encode(encoding, "backslashreplace").decode(encoding)
        with self._lock:
            if not (self._diversion and self._diversion(line, stream)):
                typer.echo(line, stream)
