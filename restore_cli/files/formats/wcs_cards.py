"""How the FITS keywords that name pixel positions change when an image is cropped. XISF has the same ones."""

import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

# Any keyword of a world coordinate system, with its alternate's letter (Greisen and Calabretta, "Representations of
# world coordinates in FITS").
_OF_A_WCS = re.compile(r"(?:(?:CRPIX|CRVAL|CDELT|CTYPE)[0-9]|(?:CD|PC)[0-9]_[0-9])([A-Z]?)")
_SECTION = re.compile(r"\[\s*[0-9]+\s*:\s*[0-9]+\s*,\s*[0-9]+\s*:\s*[0-9]+\s*\]")
_SUBFRAME_ORIGINS = {1: "XORGSUBF", 2: "YORGSUBF"}  # in binned pixels, as camera programs write them
_SIZES = {1: "IMAGEW", 2: "IMAGEH"}  # as Astrometry.net writes them


class Cut(NamedTuple):
    """What a crop keeps of one axis."""

    start: int  # counted from 0
    length: int


def moved_cards(cards: Mapping[str, Any], cuts: Mapping[int, Cut]) -> dict[str, float]:
    """Return the keywords to set. `cuts` are by the axes' FITS numbers, in which the columns are 1.

    SIP, TPV and TNX distortions are reckoned from the reference pixel, so they stay valid.
    """
    alternates = sorted({found[1] for key in cards if (found := _OF_A_WCS.fullmatch(key))})
    moved: dict[str, float] = {}

    def move(key: str, step: int) -> None:
        with suppress(TypeError, ValueError):  # a card that holds no number places nothing
            value = float(cards.get(key, 0)) + step
            moved[key] = int(value) if value.is_integer() and not key.startswith(("CRPIX", "LTV")) else value

    for axis, cut in sorted(cuts.items()):
        for letter in alternates:
            move(f"CRPIX{axis}{letter}", -cut.start)
        # IRAF's physical coordinates, which DS9 shows, stay those of the whole frame.
        move(f"LTV{axis}", -cut.start)
        if f"LTM{axis}_{axis}" not in cards:
            moved[f"LTM{axis}_{axis}"] = 1.0
        for key in (f"CNPIX{axis}", _SUBFRAME_ORIGINS.get(axis, "")):  # the first is the corner on a DSS plate
            if key and key in cards:
                move(key, cut.start)
        if axis in _SIZES and _SIZES[axis] in cards:
            moved[_SIZES[axis]] = cut.length
    return moved


def section_keys(cards: Mapping[str, Any]) -> list[str]:
    """Return the keywords, such as DATASEC and BIASSEC, that name sections of the frame or map them to the detector."""
    return [key for key, value in cards.items() if "SEC" in key and _SECTION.fullmatch(str(value).strip())]
