"""Record a restoration in a FITS header, and update the cards that no longer describe the image.

`history_cards.py` works out the new cards, for both FITS and XISF. This module puts them into astropy's header.

A card is one keyword with its value and comment, and a unit is one header with its data (an HDU). The image's
`surroundings` hold the file's other units. Its `partners` are the units that go with the image, such as its errors.
"""

import re
from typing import Any

from astropy.io import fits

from restore_cli.files.formats import history_cards
from restore_cli.files.formats.fits import units
from restore_cli.files.formats.fits.units import Surroundings
from restore_cli.files.formats.history_cards import INPUT_MARK, Card
from restore_cli.files.image_file import ImageFile
from restore_cli.version import __version__

_COMMENT_WIDTH = 47  # characters left for the comment in a card whose value is a number in FITS's fixed format
_PER_PIXEL_EXTENSION = re.compile(r"DQ|VAR\w*|ERR|WHT")  # flags, variances, errors and weights
_EXTREME_COMMENTS = {"DATAMIN": "minimum data value", "DATAMAX": "maximum data value"}


def record_restoration(header: Any, image_file: ImageFile, surroundings: Surroundings) -> None:
    """Bring the header of the output's image up to date. `image_file` has the numbers that will be stored."""
    metadata = image_file.metadata
    _renew_extremes(header, image_file)
    values = units.values_of(header)
    cards = {key: Card(values[key], header.comments[key]) for key in history_cards.measurement_keys(values)}
    changed, notes = history_cards.after_restoration(cards, metadata)
    # A card gets either a new value, or a comment that ends in INPUT_MARK, "(before restore)". If such a comment is too
    # long, the card is left alone, and only the HISTORY `notes` say that it describes the input.
    for key, (value, comment) in changed.items():
        if value != cards[key].value:
            header[key] = value
        elif comment.endswith(INPUT_MARK) and len(comment) <= _COMMENT_WIDTH:
            header.comments[key] = comment

    lines = history_cards.command_lines(metadata) or [f"Written by restore {__version__}"]
    lines += notes
    if metadata.sharpening:  # the pixels have been restored
        lines += _history_of_other_units(surroundings)
    for line in lines:
        header.add_history(line)


def _renew_extremes(header: Any, image_file: ImageFile) -> None:
    """Measure DATAMIN and DATAMAX anew, if the header has them. They are removed if no pixel is valid."""
    if not any(key in header for key in _EXTREME_COMMENTS):
        return
    extremes = history_cards.extremes_of(image_file.pixels, image_file.no_data)
    packing = image_file.packing  # BZERO and BSCALE, if the integers are scaled
    if extremes and packing:
        low, high = sorted(packing.zero + packing.scale * stored for stored in extremes)  # the scale may be negative
        extremes = (low, high)
    for index, (key, comment) in enumerate(_EXTREME_COMMENTS.items()):
        if key in header:
            position = header.index(key)
            header.remove(key, remove_all=True)
            if extremes:
                header.insert(position, (key, extremes[index], comment))


def _history_of_other_units(surroundings: Surroundings) -> list[str]:
    """Return HISTORY lines about the units that are copied unchanged, and so still describe the input."""
    notes = []
    extensions = [name for name in surroundings.partners if _PER_PIXEL_EXTENSION.fullmatch(name)]
    if extensions:
        notes.append(f"Copied unchanged, and describing the input: {', '.join(extensions)}")
    if surroundings.before:  # the image is in an extension, and these bytes start with the primary header
        keys = history_cards.measurement_keys(fits.Header.fromstring(surroundings.before))
        if keys:
            notes.append(f"Describing the input, in the primary header: {', '.join(keys)}")
    return history_cards.history_lines(notes)
