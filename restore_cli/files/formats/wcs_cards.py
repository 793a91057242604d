"""Work out how the FITS keywords that hold pixel positions change when an image is cropped.

FITS and XISF files both have such keywords. Most belong to a world coordinate system (WCS), which maps pixels to the
sky about the reference pixel CRPIXn. A header may have alternate systems, whose keywords end in a letter.
"""

import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

# Any keyword of a world coordinate system. The group captures the letter of an alternate system, as in CRPIX1A (Greisen
# and Calabretta, "Representations of world coordinates in FITS", 2002, doi:10.1051/0004-6361:20021326).
_WCS_KEY = re.compile(r"(?:(?:CRPIX|CRVAL|CDELT|CTYPE)[0-9]|(?:CD|PC)[0-9]_[0-9])([A-Z]?)")
# IRAF's notation for a section, as in [1:2048,1:4096].
_SECTION = re.compile(r"\[\s*[0-9]+\s*:\s*[0-9]+\s*,\s*[0-9]+\s*:\s*[0-9]+\s*\]")
_SUBFRAME_ORIGINS = {1: "XORGSUBF", 2: "YORGSUBF"}  # the frame's corner on the sensor, in binned pixels, by axis
_SIZE_KEYS = {1: "IMAGEW", 2: "IMAGEH"}  # the image's size by axis, as Astrometry.net writes it


class Cut(NamedTuple):
    """What a crop keeps of one axis."""

    start: int  # counted from 0
    length: int


def moved_cards(cards: Mapping[str, Any], cuts: Mapping[int, Cut]) -> dict[str, float]:
    """Return the keywords that the crop changes, with their new values.

    `cuts` are keyed by FITS's axis numbers, and axis 1 runs along a row. The distortion polynomials SIP, TPV and TNX
    take offsets from the reference pixel, so they need no change.
    """
    matches = [_WCS_KEY.fullmatch(key) for key in cards]
    alternates = sorted({match[1] for match in matches if match})  # the primary system has an empty letter
    moved: dict[str, float] = {}

    def move(key: str, step: int) -> None:
        """Add `step` to a keyword, which counts as 0 if it is absent."""
        with suppress(TypeError, ValueError):  # a card that holds no number is left as it is
            value = float(cards.get(key, 0)) + step
            is_real_valued = key.startswith(("CRPIX", "LTV"))
            moved[key] = int(value) if value.is_integer() and not is_real_valued else value

    for axis, cut in sorted(cuts.items()):
        for letter in alternates:
            move(f"CRPIX{axis}{letter}", -cut.start)
        # IRAF defines pixel = LTM * physical + LTV. Keep the "physical" coordinates, which DS9 shows, unchanged.
        move(f"LTV{axis}", -cut.start)
        if f"LTM{axis}_{axis}" not in cards:
            moved[f"LTM{axis}_{axis}"] = 1.0
        if f"CNPIX{axis}" in cards:  # the corner on a plate of the Digitized Sky Survey
            move(f"CNPIX{axis}", cut.start)
        if axis in _SUBFRAME_ORIGINS and _SUBFRAME_ORIGINS[axis] in cards:
            move(_SUBFRAME_ORIGINS[axis], cut.start)
        if axis in _SIZE_KEYS and _SIZE_KEYS[axis] in cards:
            moved[_SIZE_KEYS[axis]] = cut.length
    return moved


def section_keys(cards: Mapping[str, Any]) -> list[str]:
    """Return the keywords, such as DATASEC and BIASSEC, that name sections of the frame or map them to the detector."""
    return [key for key, value in cards.items() if "SEC" in key and _SECTION.fullmatch(str(value).strip())]
