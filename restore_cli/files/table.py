"""Parse a PSF that is a text table of numbers, as people save one from a spreadsheet, a script or an editor.

The encoding, the separator and the decimal mark are detected. Comments, brackets, titles, and the names or numbers of
rows and columns are skipped. What is ambiguous is refused. Errors and warnings start with their verb, as in "has more
rows", and the caller adds the subject.
"""

import codecs
import csv
import re
from contextlib import suppress

import numpy as np

from restore_cli.errors import DataError
from restore_cli.kernels import Array
from restore_cli.model.psf import LONGEST_SIDE

Row = tuple[int, list[str]]  # the line's number, and its cells

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_MOST_LABELS = 100  # a table may exceed the largest PSF by this many lines of titles, or columns of names
_FEWEST_NUMBERED = 3  # it takes at least this many cells, such as 0, 1, 2, to count as row or column numbers

# The end of one row and the start of the next in a nested list, as in [[1, 2], [3, 4]].
_ROW_BREAK = re.compile(r"\]\s*[,;]?[ \t]*\[")
# One line's text, and then its ending, which may be any of these line breaks.
_LINE = re.compile(r"([^\r\n\v\f\x85\u2028\u2029]*)(?:\r\n|.|\Z)", re.DOTALL)
# A number with a point or a comma as its decimal mark. Fortran writes the exponent with a "d".
_NUMBER = re.compile(r"[+-]?(?:(?:\d+(?:[.,]\d+)*\.?|[.,]\d+)(?:[ed][+-]?\d+)?|nan|inf(?:inity)?)", re.IGNORECASE)
# A number such as 1,234, whose comma could equally well separate thousands.
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
# A comment: a line that starts with %, //, ``` or Excel's sep=, or the rest of a line from #. A spreadsheet's error
# value, such as #DIV/0! or #N/A, does not match, so that it is reported and its row is not silently lost.
_COMMENT = re.compile(r"^\s*(?:%|//|```|\"?sep=).*|#(?![A-Z/0]+[!?]|N/?[AV]\b).*")
# Typographic characters become ASCII, and invisible ones are removed.
_TO_PLAIN_TEXT = str.maketrans(
    {"\N{MINUS SIGN}": "-", "\N{NO-BREAK SPACE}": " ", "\x1a": "", "\ufeff": "", "\u200b": ""}
)


def parse_table(data: bytes) -> tuple[Array, list[str]]:
    """Return a table's numbers as an array of (rows, columns), and warnings about anything that was skipped."""
    lines = _lines(data)
    separator = _separator([line for _, line in lines[-2:]])  # the last lines, as the first may be titles
    if lines:  # check the width before all the lines are split, which is the slow part
        _require_size(len(_cells(lines[-1][1], separator)), "columns")
    rows = [(number, _cells(line, separator)) for number, line in lines]
    while rows and not _is_data(rows[0][1]):
        del rows[0]  # titles and headings
    if not rows:
        raise DataError("holds no table of numbers, and is no image either. Save rows of numbers, or an image.")
    rows, warnings = _without_labels(rows)
    _require_equal_lengths(rows)
    _require_one_decimal_mark(rows)
    values = [np.array([_value(cell, number) for cell in cells]) for number, cells in rows]
    return np.array(values), warnings


def _lines(data: bytes) -> list[tuple[int, str]]:
    """Return the number and the text of each line that holds more than a comment, brackets and separators."""
    text = _ROW_BREAK.sub("\n", _decoded(data).translate(_TO_PLAIN_TEXT))
    text = text.replace("[", "").replace("]", "")
    lines = []
    for number, found in enumerate(_LINE.finditer(text), start=1):
        line = _COMMENT.sub("", found[1])
        if line.strip(' \t,;|"'):
            lines.append((number, line))
            _require_size(len(lines), "rows")
    return lines


def _require_size(count: int, what: str) -> None:
    """Refuse a count of "rows" or "columns" that is too large for a PSF."""
    if count > LONGEST_SIDE + _MOST_LABELS:
        raise DataError(f"has more {what} than the limit of {LONGEST_SIDE} a side. Crop it.")


def _decoded(data: bytes) -> str:
    """Decode text in UTF-8, UTF-16 or UTF-32, or failing that in Latin-1."""
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:
        # In UTF-16 without a byte-order mark, one byte of an ASCII character is zero.
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:  # it is some old code page, and digits are the same in all of those
        return data.decode("latin-1")


def _separator(lines: list[str]) -> str | None:
    """Return the character that separates the cells of these lines, or None if white space does."""
    text = "\n".join(lines)
    tabs_pad_commas = re.search(r",\s*\t|\t\s*,\s", text)  # as in "1,<tab>2", where the comma is the separator
    for mark in ";|\t":
        if mark in text.strip() and not tabs_pad_commas:
            return mark
    if "," not in text:
        return None
    # The commas are decimal marks if white space alone splits the lines into numbers, as in "0,1 0,5 0,1".
    words = text.replace('"', " ").split()
    has_several_words = any(len(line.split()) > 1 for line in lines)
    are_numbers = all(_NUMBER.fullmatch(word) and word.count(",") < 2 and word[0] != "," for word in words)
    return None if has_several_words and are_numbers else ","


def _cells(line: str, separator: str | None) -> list[str]:
    """Split a line into its cells, without their quotation marks and without empty cells at the end."""
    if separator is None:
        return line.replace('"', " ").split()
    try:
        cells = [cell.strip(" \t'") for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
    except csv.Error:
        return [line]
    while cells and not cells[-1]:
        cells.pop()
    if separator == ";" and len(cells) == 1 and len(cells[0].split()) > 1:
        # The semicolon only ended the row, as in MATLAB's "1 2 3;". Split the row again, by its real separator.
        return _cells(cells[0], _separator(cells))
    return cells


def _is_data(cells: list[str]) -> bool:
    """Tell whether most non-empty cells are numbers. A row with a typo is thus kept, and its typo reported later."""
    non_empty = [cell for cell in cells if cell]
    numbers = [cell for cell in non_empty if _NUMBER.fullmatch(cell)]
    return 2 * len(numbers) > len(non_empty)


def _without_labels(rows: list[Row]) -> tuple[list[Row], list[str]]:
    """Remove leading columns of blanks or names, and row and column numbers such as pandas adds.

    Return the remaining rows, and a warning for each numbering that was removed.
    """
    warnings = []
    heading = rows[0][1]
    if heading[0] == "":  # the empty top left cell, above a column of row labels
        heading = heading[1:]
    if len(rows) > 2 and _is_numbering(heading):
        rows = rows[1:]
        warnings.append("is taken to have numbered columns, so its first row is left out.")
    # Drop the first column for as long as it holds no numbers.
    while all(len(cells) > 1 and not _NUMBER.fullmatch(cells[0]) for _, cells in rows):
        rows = [(number, cells[1:]) for number, cells in rows]
    if len(rows[0][1]) > 2 and _is_numbering([cells[0] for _, cells in rows if cells]):
        rows = [(number, cells[1:]) for number, cells in rows]
        warnings.append("is taken to have numbered rows, so its first column is left out.")
    return rows, warnings


def _is_numbering(cells: list[str]) -> bool:
    """Tell whether the cells run 0, 1, 2... or 1, 2, 3..., which the edge of a PSF is unlikely to do."""
    if len(cells) < _FEWEST_NUMBERED:
        return False
    return any(cells == [str(first + step) for step in range(len(cells))] for first in (0, 1))


def _require_equal_lengths(rows: list[Row]) -> None:
    """Refuse a table whose rows differ in length."""
    first_number, first_cells = rows[0]
    for number, cells in rows:
        if len(cells) != len(first_cells):
            raise DataError(
                f"has {len(cells)} values in line {number} and {len(first_cells)} in line {first_number}. "
                "Give every row the same number of values."
            )


def _require_one_decimal_mark(rows: list[Row]) -> None:
    """Refuse a table in which the commas within numbers might separate thousands."""
    commas = [(number, cell) for number, cells in rows for cell in cells if "," in cell and _NUMBER.fullmatch(cell)]
    has_points = any("." in cell for _, cells in rows for cell in cells)
    if commas and (has_points or all(_MAYBE_THOUSANDS.fullmatch(cell) for _, cell in commas)):
        number, cell = commas[0]
        raise DataError(
            f"has {cell!r} in line {number}, whose comma may mark decimals or thousands. "
            "Save it with decimal points and no thousands separators."
        )


def _value(cell: str, line: int) -> float:
    """Return the number in a cell. `line` is for the error."""
    if _NUMBER.fullmatch(cell):
        with suppress(ValueError):  # the pattern also lets through several marks, as in 1.2.3
            return float(cell.lower().replace(",", ".").replace("d", "e"))
    raise DataError(f"has {cell[:40]!r} in line {line}, where a number belongs. Correct that cell.")
