"""Compose the FITS keywords that record a restoration, and update stale ones, for FITS and XISF files.

A card is one keyword with its value and comment, and a star's width is its full width at half maximum (FWHM).

The command is recorded in HISTORY cards. A card with the stars' width gets the new width, if that is known. Any other
card that measures the stars, the noise or the pixel values is left unchanged, and is marked as describing the input.
"""

import math
import re
import textwrap
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from restore_cli.files.metadata import Metadata
from restore_cli.files.storage import Pixels

INPUT_MARK = "(before restore)"  # ends the comment of a card that describes the input

_HISTORY_WIDTH = 72  # characters in a card, after its keyword
_ARCSECONDS_PER_DEGREE = 3600

# The width of the stars in this image. Widths from a guider or a seeing monitor, such as DIMMSEE, stay true, and so
# must not match.
_STAR_WIDTH = re.compile(
    r"(L1|PSF|STAR|IMG?|MED|AVG?|MEAN)?[_-]?(FWHM|SEEING)([_-]?(PIX|PX|ARCS?|AS|SEC|MED|AVG|MEAN))?",
)
# Other measures of the stars, the noise and the values, whose new figures are not known.
_OTHER_MEASURE = re.compile(
    r"(PSF_?)?FWHM[_-]?(X|Y|MAJ|MIN|SIG|STD)|HF[RD]|(L1|PSF_?)?ELLIP\w*|ECCENTR\w*|BM(AJ|IN)"
    r"|SKY(SIG|RMS|NOISE)\w*|AVSIG|L1SIGMA|NOISE[0-9]{2}|PSF(FLX|FLP|MFL|MFP)[0-9]{2}"
    r"|DATA(MEAN|MED\w*|RMS|STD)|GOOD(MIN|MAX|MEAN)|SATURATE|SATLEVEL|SATURATN"
)


class Card(NamedTuple):
    """A keyword's value and comment."""

    value: Any
    comment: str


def command_lines(metadata: Metadata) -> list[str]:
    """Return the text of the HISTORY cards that give the program's version and the command of each restoration."""
    texts = []
    for step in metadata.history:
        texts += [f"Written by {step.program}", step.command]
    return history_lines(texts)


def history_lines(texts: Iterable[str]) -> list[str]:
    """Break texts between words to fit HISTORY cards, in ASCII. A line that continues another is indented."""
    wrapper = textwrap.TextWrapper(_HISTORY_WIDTH, subsequent_indent="  ", break_on_hyphens=False)
    lines = []
    for text in texts:
        lines += wrapper.wrap(text.encode("ascii", "backslashreplace").decode())
    return lines


def after_restoration(cards: Mapping[str, Card], metadata: Metadata) -> tuple[dict[str, Card], list[str]]:
    """Return the cards that the restoration changes, and HISTORY lines that say what was changed."""
    if metadata.sharpening is None:  # the pixels have not been restored
        return {}, []
    changed = {}
    notes = []
    marked = []
    for key in measurement_keys(cards):
        value, comment = cards[key]
        if comment.endswith(INPUT_MARK):  # an earlier restoration has marked it
            continue
        width = _new_width(cards[key], metadata) if _STAR_WIDTH.fullmatch(key) else None
        if width:
            changed[key] = Card(float(f"{width:.5g}"), comment)
            notes.append(f"Before the restoration, {key} was {value}")
        else:
            changed[key] = Card(value, f"{comment} {INPUT_MARK}".lstrip())
            marked.append(key)
    if marked:
        notes.append(f"Describing the input, and not the restored image: {', '.join(marked)}")
    return changed, history_lines(notes)


def measurement_keys(keys: Iterable[str]) -> list[str]:
    """Return those of the keywords that measure an image's stars, noise or values."""
    return [key for key in keys if _STAR_WIDTH.fullmatch(key) or _OTHER_MEASURE.fullmatch(key)]


def _new_width(card: Card, metadata: Metadata) -> float | None:
    """Return the restored stars' width in the card's unit, or None if it is not known.

    The unit is read from the card's comment. If that fails, the card's value is multiplied by new FWHM / old FWHM.
    """
    assert metadata.sharpening
    old_fwhm = metadata.sharpening.old_fwhm  # both are in pixels
    new_fwhm = metadata.sharpening.new_fwhm
    recorded = 0.0
    with suppress(TypeError, ValueError):
        recorded = float(card.value)
    if not (old_fwhm and new_fwhm and 0 < recorded < math.inf):
        return None
    is_in_pixels = re.search(r"\b(pix|px)", card.comment, re.IGNORECASE)
    is_in_arcseconds = re.search(r"arc.?s", card.comment, re.IGNORECASE)
    if is_in_pixels and not is_in_arcseconds:
        return new_fwhm
    if is_in_arcseconds and not is_in_pixels and metadata.pixel_size and metadata.pixel_size.unit == "degree":
        return new_fwhm * metadata.pixel_size.width * _ARCSECONDS_PER_DEGREE
    return recorded * new_fwhm / old_fwhm


def extremes_of(pixels: Pixels, no_data: float | None) -> tuple[float, float] | None:
    """Return the least and the greatest valid value, for DATAMIN and DATAMAX, or None if there is none."""
    least = math.inf
    greatest = -math.inf
    for index in np.ndindex(pixels.shape[:-2]):
        plane = pixels[index]
        valid = plane[np.isfinite(plane) & (plane != no_data)]
        if valid.size:
            least = min(least, valid.min().item())
            greatest = max(greatest, valid.max().item())
    return (least, greatest) if least <= greatest else None
