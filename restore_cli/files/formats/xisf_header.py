"""Edits what an XISF header says of one image: its FITS keywords, and PixInsight's astrometric solution."""

import base64
import re
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from restore_cli.files.crop_box import CropBox, dropped_by_crop
from restore_cli.files.formats import history_cards
from restore_cli.files.formats.history_cards import Card
from restore_cli.files.formats.wcs_cards import Cut, moved_cards, section_keys
from restore_cli.files.metadata import Metadata
from restore_cli.files.storage import Pixels

_SOLUTION = re.compile(r"(?:PCL:)?AstrometricSolution:(.*)")
_REFERENCE_PIXEL = "ReferenceImageCoordinates"
# The parts of a solution, beside its linear one, that are tied to pixel positions.
_DISTORTION = re.compile(r"Spline|Projective|Distortion")
_OLD_DISTORTION = "Transformation_ImageToProjection"
_CENTRE = "Observation:Center:"


def cards_of(image: Element) -> dict[str, str]:
    """Return the image's FITS keywords, with their values as text."""
    return {card.get("name", ""): card.get("value", "").strip("' ") for card in image.findall("{*}FITSKeyword")}


def set_card(image: Element, key: str, value: str | None) -> None:
    """Give a FITS keyword this value, adding it if need be. None removes it."""
    cards = [card for card in image.findall("{*}FITSKeyword") if card.get("name") == key]
    if value is None:
        image[:] = [child for child in image if child not in cards]
        return
    for card in cards or [SubElement(image, "FITSKeyword", name=key, value="", comment="")]:
        card.set("value", value)


def add_history(image: Element, text: str) -> None:
    """Append a HISTORY keyword, whose text XISF keeps in the comment."""
    SubElement(image, "FITSKeyword", name="HISTORY", value="", comment=text)


def record(image: Element, metadata: Metadata, pixels: Pixels) -> None:
    """Make the keywords say what was done to the image, and renew those that this has outdated."""
    values = cards_of(image)
    if values.keys() & {"DATAMIN", "DATAMAX"}:
        extremes = history_cards.extremes_of(pixels, None) or (None, None)
        for key, extreme in zip(("DATAMIN", "DATAMAX"), extremes, strict=True):
            if key in values:
                set_card(image, key, None if extreme is None else repr(extreme).upper())
    elements = {card.get("name", ""): card for card in image.findall("{*}FITSKeyword")}
    cards = {key: Card(values[key], element.get("comment", "")) for key, element in elements.items()}
    changed, lines = history_cards.after_restoration(cards, metadata)
    for key, (value, comment) in changed.items():
        elements[key].set("comment", comment)
        if value != values[key]:
            elements[key].set("value", str(value).upper())
    for line in history_cards.command_lines(metadata) + lines:
        add_history(image, line)


def crop(root: Element, image: Element, box: CropBox, blocks: dict[str, bytes]) -> list[str]:
    """Make the header describe a crop of the image, and return warnings. `blocks` are the file's, by location."""
    # In its FITS keywords PixInsight counts the rows upwards from the last (PCL, WCSKeywords.cpp).
    creator = root.find("{*}Metadata/{*}Property[@id='XISF:CreatorApplication']")
    counts_upwards = creator is not None and "pixinsight" in (creator.text or creator.get("value", "")).lower()
    cuts = {1: Cut(box.left, box.width), 2: Cut(box.bottom_margin if counts_upwards else box.top, box.height)}
    cards = cards_of(image)
    for key, value in moved_cards(cards, cuts).items():
        if not counts_upwards or key != "YORGSUBF":
            set_card(image, key, repr(value).upper())
    if counts_upwards and "YORGSUBF" in cards:  # which is the camera program's, and counts downwards
        downwards = moved_cards(cards, {2: Cut(box.top, box.height)})
        set_card(image, "YORGSUBF", str(downwards.get("YORGSUBF", cards["YORGSUBF"])))
    dropped = section_keys(cards)
    for key in dropped:
        set_card(image, key, None)
        add_history(image, f"Before the crop, {key} was {cards[key]}")
    return dropped_by_crop(dropped + _move_solution(image, box, blocks))


def _move_solution(image: Element, box: CropBox, blocks: dict[str, bytes]) -> list[str]:
    """Move the linear part of PixInsight's astrometric solution, and return the names of what is removed."""
    properties = {each.get("id", ""): each for each in image.findall("{*}Property")}
    solution = {found[1]: each for name, each in properties.items() if (found := _SOLUTION.fullmatch(name))}
    removed = [each for name, each in solution.items() if _DISTORTION.search(name)]
    removed += [each for name, each in properties.items() if name == _OLD_DISTORTION]
    dropped = ["the astrometric solution's distortion"] if removed else []
    if _REFERENCE_PIXEL in solution and not _move_point(solution[_REFERENCE_PIXEL], box, blocks):
        removed += solution.values()
        dropped = ["the astrometric solution"]
    centre = [each for name, each in properties.items() if name.startswith(_CENTRE)]
    if centre and solution:  # without a solution they say where the telescope pointed, which stays true
        removed += centre
        dropped.append("the coordinates of the centre")
    image[:] = [child for child in image if child not in removed]
    return dropped


def _move_point(point: Element, box: CropBox, blocks: dict[str, bytes]) -> bool:
    """Move a property that holds a column and a row, and return whether it could be read."""
    location = point.get("location", "")
    try:
        data = base64.b64decode(point.text or "") if location == "inline:base64" else blocks.get(location, b"")
    except ValueError:
        return False
    if point.get("type") != "F64Vector" or len(data) != 16 or {"compression", "byteOrder"} & point.attrib.keys():
        return False
    moved = np.frombuffer(data, "<f8") - (box.left, box.top)
    point.text = base64.b64encode(moved.astype("<f8").tobytes()).decode()
    point.set("location", "inline:base64")
    point.attrib.pop("checksum", None)
    return True
