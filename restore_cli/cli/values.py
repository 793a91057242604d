"""Reads the option values that are more than a number or a choice."""

import math
import os
import re
from pathlib import Path
from typing import Literal

from restore_cli.errors import UsageError
from restore_cli.settings import require_grid

_SIZE = re.compile(r"(\d+\.?\d*|\.\d+)\s*(?:([kmgt])(i?))?b?", re.IGNORECASE)


def number_or_auto(flag: str, text: str) -> float | None:
    if _is(text, "auto"):
        return None
    try:
        return float(text)
    except ValueError:
        raise UsageError(f"{flag} must be a number or auto, not {text!r}.") from None


def number_or_word(flag: str, text: str | None) -> float | Literal["auto"] | None:
    """For an option under which auto is not the same as leaving it out."""
    if text is None:
        return None
    return "auto" if (number := number_or_auto(flag, text)) is None else number


def bandwidth(text: str) -> tuple[int, int] | None:
    if _is(text, "auto"):
        return None
    if not (match := re.fullmatch(r"\s*(\d{1,9})\s*(?:,\s*(\d{1,9})\s*)?", text)):
        raise UsageError(f"--bandwidth must be auto, P or P,Q with whole numbers, not {text!r}.")
    return int(match[1]), int(match[2] or match[1])


def factors(flag: str, text: str | None, counts: tuple[int, ...], wanted: str) -> tuple[float, ...] | None:
    """One of these counts of positive numbers."""
    if text is None:
        return None
    try:
        numbers = tuple(map(float, re.split(r"\s*[,x\s]\s*", text.strip())))
    except ValueError:
        numbers = ()
    if len(numbers) not in counts or not all(1e-6 <= number <= 1e6 for number in numbers):
        raise UsageError(f"{flag} must be {wanted}, not {text!r}.")
    return numbers


def psf_scale(text: str | None) -> tuple[float, ...] | None:
    return factors("--psf-scale", text, (1, 2, 3), "a positive factor, or one for each axis")


def psf_grid(text: str | None) -> tuple[int, ...] | Literal["auto"] | None:
    if text is None or _is(text, "auto"):
        return None if text is None else "auto"
    words = re.split(r"\s*[,x\s]\s*", text.strip())
    grid = tuple(int(word) if re.fullmatch(r"[0-9]{1,9}", word) else 0 for word in words)
    require_grid(grid if all(grid) and len(grid) > 1 else text)
    return grid


def voxel_size(text: str | None) -> tuple[float, float, float] | None:
    sizes = factors("--voxel-size", text, (3,), "three positive sizes Z,Y,X in micrometres, such as 0.25,0.1,0.1")
    return None if sizes is None else (sizes[0], sizes[1], sizes[2])


def file_or_auto(text: str | None) -> Path | Literal["auto"] | None:
    """A file named auto is still a file."""
    if text is None:
        return None
    return "auto" if _is(text, "auto") and not os.path.isfile(text) else Path(text)  # noqa: PTH113 (it never raises)


def background(text: str | None) -> Path | float | Literal["auto"] | None:
    if text is None or os.path.isfile(text):  # noqa: PTH113
        return file_or_auto(text)
    try:
        level = float(text)
    except ValueError:
        return file_or_auto(text)
    require_within({"--background": level})
    return level


def tile(text: str) -> Literal["auto", "off"] | int:
    if _is(text, "auto"):
        return "auto"
    if _is(text, "off"):
        return "off"
    if not re.fullmatch(r"\s*0*[1-9]\d{0,9}\s*", text):
        raise UsageError(f"--tile must be auto, off or a side in pixels such as 512, not {text!r}.")
    return int(text)


def memory(text: str) -> int | None:
    """Bytes, from a size such as 800MB, 1.5G or 2GiB."""
    if _is(text, "auto"):
        return None
    match = _SIZE.fullmatch(text.strip())
    if not match or not math.isfinite(float(match[1]) * 2**40):
        raise UsageError(f"--memory must be auto or a size such as 800MB or 4GB, not {text!r}.")
    unit: int = (1024 if match[3] else 1000) ** " kmgt".index((match[2] or " ").lower())
    return int(float(match[1]) * unit)


def require_within(given: dict[str, float | None], low: float = -math.inf, high: float = math.inf) -> None:
    """Each option that was given, by its flag, is finite and in this closed range."""
    for flag, value in given.items():
        if value is not None and not (low <= value <= high and abs(value) != math.inf):
            bounds = (
                f" from {low:g} to {high:g}" if high < math.inf else f", {low:g} or more" if low > -math.inf else ""
            )
            raise UsageError(f"{flag} must be a finite number{bounds}, not {value}.")


def _is(text: str, word: str) -> bool:
    return text.strip().lower() == word
