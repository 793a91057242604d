"""Makes a FITS header say what was done to its image, and renews the cards that this has outdated."""

import re
from typing import Any

from astropy.io import fits

from restore_cli.files.formats import history_cards
from restore_cli.files.formats.fits import units
from restore_cli.files.formats.fits.units import Surroundings
from restore_cli.files.formats.history_cards import OF_THE_INPUT, Card
from restore_cli.files.image_file import ImageFile
from restore_cli.version import __version__

_COMMENT_WIDTH = 47  # characters in a card, after a number in the fixed format
_ABOUT_EACH_PIXEL = re.compile(r"DQ|VAR\w*|ERR|WHT")


def record(header: Any, image_file: ImageFile, around: Surroundings) -> None:
    """Bring the header of the output's image up to date. The picture has the numbers that will be stored."""
    metadata = image_file.metadata
    _renew_extremes(header, image_file)
    keys = history_cards.measure_keys(values := units.values_of(header))
    cards = {key: Card(values[key], header.comments[key]) for key in keys}
    changed, lines = history_cards.after_restoration(cards, metadata)
    for key, (value, comment) in changed.items():
        if value != cards[key].value:
            header[key] = value
        elif comment.endswith(OF_THE_INPUT) and len(comment) <= _COMMENT_WIDTH:  # else the HISTORY alone says so
            header.comments[key] = comment
    commands = history_cards.command_lines(metadata) or [f"Written by restore {__version__}"]
    for line in commands + lines + (_about_other_units(around) if metadata.sharpening else []):
        header.add_history(line)


def _renew_extremes(header: Any, image_file: ImageFile) -> None:
    keys = "DATAMIN", "DATAMAX"
    if not any(key in header for key in keys):
        return
    extremes = history_cards.extremes_of(image_file.pixels, image_file.no_data)
    if extremes and image_file.packing:
        low, high = sorted(image_file.packing.zero + image_file.packing.scale * stored for stored in extremes)
        extremes = low, high
    for key, value in zip(keys, extremes or (None, None), strict=True):
        if key in header:
            place = header.index(key)
            header.remove(key, remove_all=True)
            if value is not None:
                header.insert(place, (key, value, f"{key[4:].lower()}imum data value"))


def _about_other_units(around: Surroundings) -> list[str]:
    """Return the HISTORY about units that describe the image, since they are copied as they were."""
    notes = []
    planes = [name for name in around.partners if _ABOUT_EACH_PIXEL.fullmatch(name)]
    if planes:
        notes.append(f"Copied unchanged, and describing the input: {', '.join(planes)}")
    if around.before:
        keys = history_cards.measure_keys(fits.Header.fromstring(around.before))
        if keys:
            notes.append(f"Describing the input, in the primary header: {', '.join(keys)}")
    return history_cards.history_lines(notes)
