"""Reads the option values that are more than a number or a choice."""

import math
import re
from typing import Literal

from restore_cli.errors import UsageError

_SIZE = re.compile(r"(\d+\.?\d*|\.\d+)\s*(?:([kmgt])(i?))?b?", re.IGNORECASE)


def number_or_auto(flag: str, text: str) -> float | None:
    if _is(text, "auto"):
        return None
    try:
        return float(text)
    except ValueError:
        raise UsageError(f"{flag} must be a number or auto, not {text!r}.") from None


def bandwidth(text: str) -> tuple[int, int] | None:
    if _is(text, "auto"):
        return None
    if not (match := re.fullmatch(r"\s*(\d{1,9})\s*(?:,\s*(\d{1,9})\s*)?", text)):
        raise UsageError(f"--bandwidth must be auto, P or P,Q with whole numbers, not {text!r}.")
    return int(match[1]), int(match[2] or match[1])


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
