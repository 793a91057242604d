"""A table of numbers as people save it: from a spreadsheet, a script or an editor, in any locale."""

import codecs
import csv
import re

import numpy as np

from restore_cli.errors import DataError
from restore_cli.kernels import Array
from restore_cli.model.psf import LONGEST_SIDE

Row = tuple[int, list[str]]  # the line's number, and its cells

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_MOST_LABELS = 100  # lines of titles, or columns of names
_LINE = re.compile(r"([^\r\n\v\f\x85\u2028\u2029]*)(?:\r\n|.|\Z)", re.DOTALL)
_NUMBER = re.compile(r"[+-]?(?:(?:\d+(?:[.,]\d+)*\.?|[.,]\d+)(?:[ed][+-]?\d+)?|nan|inf(?:inity)?)", re.IGNORECASE)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
# A spreadsheet's #DIV/0! or #N/A is no comment: leaving it out would leave out its row.
_COMMENT = re.compile(r"^\s*(?:%|//|```|\"?sep=).*|#(?![A-Z/0]+[!?]|N/?[AV]\b).*")
_PLAIN = str.maketrans({"\N{MINUS SIGN}": "-", "\N{NO-BREAK SPACE}": " ", "\x1a": "", "\ufeff": "", "\u200b": ""})


def parse_table(data: bytes) -> tuple[Array, list[str]]:
    """The numbers, and any warning. Errors are sentences that lack their subject, the file's name."""
    lines = _lines(data)
    separator = _separator([line for _, line in lines[-2:]])
    if lines:  # before the cells are split, which is the slow part
        _require_size(len(_cells(lines[-1][1], separator)), "columns")
    rows = [(number, _cells(line, separator)) for number, line in lines]
    while rows and not _is_data(rows[0][1]):
        del rows[0]  # titles and headings
    if not rows:
        raise DataError("holds no table of numbers, and is no image either. Save rows of numbers, or an image.")
    rows, warnings = _without_labels(rows)
    for number, cells in rows:
        if len(cells) != len(rows[0][1]):
            raise DataError(
                f"has {len(cells)} values in line {number} and {len(rows[0][1])} in line {rows[0][0]}. "
                "Give every row as many."
            )
    _require_one_decimal_mark(rows)
    return np.array([np.array([_value(cell, number) for cell in cells]) for number, cells in rows]), warnings


def _lines(data: bytes) -> list[tuple[int, str]]:
    """Those that hold something, with their numbers."""
    text = re.sub(r"\]\s*[,;]?[ \t]*\[", "\n", _decoded(data).translate(_PLAIN))
    lines = []
    for number, found in enumerate(_LINE.finditer(text.replace("[", "").replace("]", "")), 1):
        if (line := _COMMENT.sub("", found[1])).strip(' \t,;|"'):
            lines.append((number, line))
            _require_size(len(lines), "rows")
    return lines


def _require_size(count: int, what: str) -> None:
    if count > LONGEST_SIDE + _MOST_LABELS:
        raise DataError(f"has more {what} than the limit of {LONGEST_SIDE} a side. Crop it.")


def _decoded(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:  # only the titles can differ between the old code pages
        return data.decode("latin-1")


def _separator(lines: list[str]) -> str | None:
    """None for spaces."""
    text = "\n".join(lines)
    for mark in ";|\t":
        if mark in text.strip() and not re.search(r",\s*\t|\t\s*,\s", text):
            return mark
    words = text.replace('"', " ").split()
    is_spaced = any(len(line.split()) > 1 for line in lines) and all(
        _NUMBER.fullmatch(word) and word.count(",") < 2 and word[0] != "," for word in words
    )
    return None if is_spaced or "," not in text else ","


def _cells(line: str, separator: str | None) -> list[str]:
    if separator is None:
        return line.replace('"', " ").split()
    try:
        cells = [cell.strip(" \t'") for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
    except csv.Error:
        return [line]
    while cells and not cells[-1]:
        cells.pop()
    if separator == ";" and len(cells) == 1 and len(cells[0].split()) > 1:  # MATLAB ends its rows so
        return _cells(cells[0], _separator(cells))
    return cells


def _is_data(cells: list[str]) -> bool:
    """A first row with a slip in it is still data, and is reported as such."""
    return 2 * sum(bool(_NUMBER.fullmatch(cell)) for cell in cells) > sum(map(bool, cells))


def _without_labels(rows: list[Row]) -> tuple[list[Row], list[str]]:
    """Without empty or named first columns, and without the numbering of rows and columns that data frames add."""
    warnings = []
    heading = rows[0][1]
    if len(rows) > 2 and _counts(heading[1:] if heading[0] == "" else heading):
        rows = rows[1:]
        warnings.append("is taken to have numbered columns, so its first row is left out.")
    while all(len(cells) > 1 and not _NUMBER.fullmatch(cells[0]) for _, cells in rows):
        rows = [(number, cells[1:]) for number, cells in rows]
    if len(rows[0][1]) > 2 and _counts([cells[0] for _, cells in rows if cells]):
        rows = [(number, cells[1:]) for number, cells in rows]
        warnings.append("is taken to have numbered rows, so its first column is left out.")
    return rows, warnings


def _counts(cells: list[str]) -> bool:
    """Whether they run 0, 1, 2... or 1, 2, 3..., which no edge of a PSF does."""
    return len(cells) >= 3 and any(cells == list(map(str, range(first, first + len(cells)))) for first in (0, 1))


def _require_one_decimal_mark(rows: list[Row]) -> None:
    commas = [(number, cell) for number, cells in rows for cell in cells if "," in cell and _NUMBER.fullmatch(cell)]
    has_points = any("." in cell for _, cells in rows for cell in cells)
    if commas and (has_points or all(_GROUPED.fullmatch(cell) for _, cell in commas)):
        raise DataError(
            f"has {commas[0][1]!r} in line {commas[0][0]}, whose comma may mark decimals or thousands. "
            "Save it with decimal points and no thousands separators."
        )


def _value(cell: str, line: int) -> float:
    try:
        return float(cell.lower().replace(",", ".").replace("d", "e") if _NUMBER.fullmatch(cell) else "")
    except ValueError:
        raise DataError(f"has {cell[:40]!r} in line {line}, where a number belongs. Correct that cell.") from None
