"""Read option values from the text that is typed, and check their ranges.

A reader takes the option's flag and the text, and returns the value. A check takes the flag and the value. Both raise
`UsageError` with a message that names the flag.
"""

import math
import os
import re
from collections.abc import Callable
from numbers import Integral, Real
from pathlib import Path
from typing import Any, Literal, get_args

from restore_cli.errors import UsageError
from restore_cli.settings import grid_error, require_grid

Check = Callable[[str, Any], None]

WEIGHT_HELP = (
    "Set the strength of the penalty. A larger weight gives a smoother result, and a smaller one a sharper and "
    "noisier result. Give a number, 'auto', or a multiple of the automatic weight such as 2x."
)

_BOX_HELP = "Give X,Y,WIDTH,HEIGHT in whole pixels, counted from 0, as in 100,50,400,300; or the file of a mask."

_MEMORY_SIZE = re.compile(r"(?P<count>\d+\.?\d*|\.\d+)\s*(?:(?P<prefix>[kmgt])(?P<binary>i?))?b?", re.IGNORECASE)
_SEPARATOR = re.compile(r"\s*[,x\s]\s*")  # a comma, an x or a space, as in "3,4", "3x4" or "3 4"
_WHOLE_NUMBER = re.compile(r"[0-9]{1,9}")  # nine digits always fit in 32 bits
_MEMORY_PREFIX_POWERS = {"": 0, "k": 1, "m": 2, "g": 3, "t": 4}
_TEBIBYTE = 2**40  # bytes; the largest unit of `--memory`
_TIMES_SIGNS = ("x", "X", "\N{MULTIPLICATION SIGN}")

# Scale factors and voxel sizes outside this range can only be typing errors. Resampling a PSF by such a ratio could
# need an impossibly large array.
_SMALLEST_FACTOR = 1e-6
_LARGEST_FACTOR = 1e6


def number(flag: str, text: str) -> float:
    """Read a finite number."""
    try:
        value = float(text)
    except ValueError:
        raise UsageError(f"{flag} must be a number, not {text!r}.") from None
    require_within({flag: value})  # with no bounds, this refuses only NaN and infinity
    return value


def number_or_auto(flag: str, text: str) -> float | None:
    """Read a number, or return None for "auto"."""
    if _is_word(text, "auto"):
        return None
    try:
        return float(text)
    except ValueError:
        raise UsageError(f"{flag} must be a number or auto, not {text!r}.") from None


def number_or_literal_auto(flag: str, text: str) -> float | Literal["auto"]:
    """Read a number as `number_or_auto` does, but return the word "auto" itself in place of None.

    This is for an option where typing auto differs from leaving the option out.
    """
    value = number_or_auto(flag, text)
    return "auto" if value is None else value


def weight(flag: str, text: str) -> float | None:
    """Read a number from `--weight`, or return None for "auto" and for a multiple such as 2x."""
    if _is_multiple(text) or _is_word(text, "auto"):
        return None
    try:
        return float(text)
    except ValueError:
        raise UsageError(f"{flag} must be a number or auto, or a multiple such as 2x, not {text!r}.") from None


def weight_factor(flag: str, text: str) -> float | None:
    """Read the factor from a `--weight` such as 2x, or return None for any other kind of weight."""
    if not _is_multiple(text):
        return None
    try:
        return float(text.strip()[:-1])
    except ValueError:
        raise UsageError(f"{flag} must have a number before its x, as in 2x or 0.5x, not {text!r}.") from None


def bandwidth(flag: str, text: str) -> tuple[int, int] | None:
    """Read how many rows (P) and columns (Q) the preconditioner's sparsity pattern reaches.

    The text is P,Q, or P alone for the same reach in both directions. Return None for "auto".
    """
    if _is_word(text, "auto"):
        return None
    match = re.fullmatch(r"\s*(\d{1,9})\s*(?:,\s*(\d{1,9})\s*)?", text)
    if not match:
        raise UsageError(f"{flag} must be auto, P or P,Q with whole numbers, not {text!r}.")
    down = int(match[1])
    across = int(match[2]) if match[2] else down
    return down, across


def psf_scale(flag: str, text: str) -> tuple[float, ...]:
    """Read one scale factor, or one for each axis."""
    return _positive_numbers(flag, text, (1, 2, 3), "a positive factor, or one for each axis")


def voxel_size(flag: str, text: str) -> tuple[float, ...]:
    """Read the three sides of a voxel, Z,Y,X, in micrometres."""
    return _positive_numbers(flag, text, (3,), "three positive sizes Z,Y,X in micrometres, such as 0.25,0.1,0.1")


def channel_list(flag: str, text: str) -> tuple[int, ...]:
    """Read a list of channel indices, and return them sorted and without repeats."""
    words = _SEPARATOR.split(text.strip())
    if not all(_WHOLE_NUMBER.fullmatch(word) for word in words):
        raise UsageError(f"{flag} must list channels by their numbers from 0, such as 0,2, not {text!r}.")
    return tuple(sorted({int(word) for word in words}))


def psf_grid(flag: str, text: str) -> tuple[int, ...] | Literal["auto"]:
    """Read ROWS,COLUMNS or DEPTHS,ROWS,COLUMNS or "auto"."""
    if _is_word(text, "auto"):
        return "auto"
    words = _SEPARATOR.split(text.strip())
    are_counts = all(_WHOLE_NUMBER.fullmatch(word) and int(word) > 0 for word in words)
    if not are_counts or len(words) == 1:
        raise grid_error(text)
    grid = tuple(map(int, words))
    require_grid(grid)
    return grid


def file(flag: str, text: str) -> Path:
    """Read the name of a file."""
    return Path(text)


def file_or_auto(flag: str, text: str) -> Path | Literal["auto"]:
    """Read the name of a file, or "auto". If a file named auto exists, that file is meant."""
    if _is_word(text, "auto") and not _is_file(text):
        return "auto"
    return Path(text)


def mask(flag: str, text: str) -> Path | Literal["auto", "none"]:
    """Read the name of a file, "auto" or "none"."""
    if _is_word(text, "none") and not _is_file(text):
        return "none"
    return file_or_auto(flag, text)


def region(flag: str, text: str) -> Path | tuple[int, ...]:
    """Read X,Y,WIDTH,HEIGHT, or the name of a mask's file."""
    words = _SEPARATOR.split(text.strip())
    if _is_file(text):
        return Path(text)
    looks_numeric = all(re.fullmatch(r"[-+.0-9]*", word) for word in words)
    if not looks_numeric:
        file_name = text.partition("[")[0]  # frame.fits[DQ] names a part of the file frame.fits
        if not os.path.exists(file_name):  # noqa: PTH110 (Path.exists can raise)
            raise UsageError(f"{flag} {text!r} is neither a file nor a box. {_BOX_HELP}")
        return Path(text)
    if len(words) != 4 or not all(_WHOLE_NUMBER.fullmatch(word) for word in words):
        raise UsageError(f"{flag} cannot be {text!r}. {_BOX_HELP}")
    return tuple(map(int, words))


def require_region(flag: str, value: Any) -> None:
    """Check that a region is a file, or a box with some pixels in it."""
    if isinstance(value, Path):
        return
    is_box = isinstance(value, tuple) and len(value) == 4
    if not (is_box and all(isinstance(count, Integral) and int(count) >= 0 for count in value)):
        raise UsageError(f"{flag} cannot be {value!r}. {_BOX_HELP}")
    width, height = value[2:]
    if width == 0 or height == 0:
        raise UsageError(f"{flag} {','.join(map(str, value))} is empty. Give it a WIDTH and a HEIGHT of 1 or more.")


def background(flag: str, text: str) -> Path | float | Literal["auto", "none"]:
    """Read a level, the name of a file, "auto" or "none"."""
    if _is_file(text):
        return Path(text)
    try:
        float(text)
    except ValueError:
        return mask(flag, text)  # the remaining forms are those of a mask: a file, "auto" or "none"
    return number(flag, text)


def tile(flag: str, text: str) -> Literal["auto", "off"] | int:
    """Read a tile's width in pixels, "auto" or "off"."""
    if _is_word(text, "auto"):
        return "auto"
    if _is_word(text, "off"):
        return "off"
    if not re.fullmatch(r"\s*0*[1-9]\d{0,9}\s*", text):  # a positive whole number of at most ten digits
        raise UsageError(f"{flag} must be auto, off or a side in pixels such as 512, not {text!r}.")
    return int(text)


def memory(flag: str, text: str) -> int | None:
    """Read a size such as 800MB, 1.5G or 2GiB as bytes, or return None for "auto"."""
    if _is_word(text, "auto"):
        return None
    match = _MEMORY_SIZE.fullmatch(text.strip())
    # Refuse a count so large that its size in bytes could overflow a float.
    if not match or not math.isfinite(float(match["count"]) * _TEBIBYTE):
        raise UsageError(f"{flag} must be auto or a size such as 800MB or 4GB, not {text!r}.")
    base = 1024 if match["binary"] else 1000
    prefix = match["prefix"] or ""
    power = _MEMORY_PREFIX_POWERS[prefix.lower()]
    return int(float(match["count"]) * base**power)


def one_of(choices: object) -> Check:
    """Make a check that a value is among those of a `Literal` type."""

    def check(flag: str, value: Any) -> None:
        if not isinstance(value, str) or value not in get_args(choices):
            raise UsageError(f"{flag} must be one of {', '.join(get_args(choices))}, not {value!r}.")

    return check


def number_within(low: float, high: float, *, or_auto: bool = False) -> Check:
    """Make a check that a value is a number in this closed range. With `or_auto`, "auto" passes too."""

    def check(flag: str, value: Any) -> None:
        if or_auto and isinstance(value, str) and value == "auto":
            return
        if not (isinstance(value, Real) and low <= float(value) <= high):
            kind = "auto or a number" if or_auto else "a number"
            raise UsageError(f"{flag} must be {kind} from {low:g} to {high:g}, not {value!r}.")

    return check


def require_within(given: dict[str, float | None], low: float = -math.inf, high: float = math.inf) -> None:
    """Check that the values of {flag: value} are finite and in this closed range. A value of None passes."""
    bounds = ""
    if high < math.inf:
        bounds = f" from {low:g} to {high:g}"
    elif low > -math.inf:
        bounds = f", {low:g} or more"
    for flag, value in given.items():
        if value is not None and not (low <= value <= high and abs(value) != math.inf):
            raise UsageError(f"{flag} must be a finite number{bounds}, not {value}.")


def _positive_numbers(flag: str, text: str, counts: tuple[int, ...], wanted: str) -> tuple[float, ...]:
    """Read a list of positive numbers whose length is one of `counts`. `wanted` describes it in the error message."""
    try:
        numbers = tuple(map(float, _SEPARATOR.split(text.strip())))
    except ValueError:
        numbers = ()
    if len(numbers) not in counts or not all(_SMALLEST_FACTOR <= each <= _LARGEST_FACTOR for each in numbers):
        raise UsageError(f"{flag} must be {wanted}, not {text!r}.")
    return numbers


def _is_multiple(text: str) -> bool:
    """Tell whether a weight is typed as a multiple, such as 2x."""
    return text.strip().endswith(_TIMES_SIGNS)


def _is_word(text: str, word: str) -> bool:
    """Tell whether the text is this keyword, ignoring case and surrounding spaces."""
    return text.strip().lower() == word


def _is_file(text: str) -> bool:
    return os.path.isfile(text)  # noqa: PTH113 (unlike Path.is_file, it does not raise on text that cannot be a path)
