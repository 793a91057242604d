"""Update an image's metadata in an XISF header, after a restoration or a crop.

Two things change: the image's `FITSKeyword` elements, and the `Property` elements of PixInsight's astrometric solution,
which maps pixels to the sky. A "card" is one FITS keyword. The "surroundings" are all of the file except the image's
pixels: the XML header, and the binary blocks that the header points to.
"""

import base64
import re
from dataclasses import replace
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np

from restore_cli.files.crop_box import CropBox, dropped_by_crop
from restore_cli.files.formats import history_cards
from restore_cli.files.formats.history_cards import Card
from restore_cli.files.formats.wcs_cards import Cut, moved_cards, section_keys
from restore_cli.files.formats.xisf.structure import Surroundings, card_values
from restore_cli.files.image_file import ImageFile
from restore_cli.files.metadata import Metadata
from restore_cli.files.storage import Pixels

_SOLUTION_PROPERTY = re.compile(r"(?:PCL:)?AstrometricSolution:(.*)")
_REFERENCE_PIXEL = "ReferenceImageCoordinates"
# The names of a solution's non-linear parts. They are tied to pixel positions, so a crop removes them.
_DISTORTION = re.compile(r"Spline|Projective|Distortion")
_OLD_DISTORTION = "Transformation_ImageToProjection"  # the property that holds the distortion in older files
_CENTRE_PREFIX = "Observation:Center:"  # of the properties that give the sky coordinates of the image's centre
_POINT_BYTES = 16  # two doubles


def record_restoration(image: Element, metadata: Metadata, pixels: Pixels) -> None:
    """Record the command in HISTORY keywords, and update the keywords that no longer describe the image."""
    values = card_values(image)
    if "DATAMIN" in values or "DATAMAX" in values:
        extremes = history_cards.extremes_of(pixels, no_data=None)
        for index, key in enumerate(("DATAMIN", "DATAMAX")):
            if extremes is None:  # no pixel is finite
                _remove_card(image, key)
            elif key in values:
                _set_card(image, key, repr(extremes[index]).upper())

    elements = {element.get("name", ""): element for element in image.findall("{*}FITSKeyword")}
    cards = {key: Card(values[key], element.get("comment", "")) for key, element in elements.items()}
    changed, notes = history_cards.after_restoration(cards, metadata)
    for key, card in changed.items():
        elements[key].set("comment", card.comment)
        if card.value != values[key]:
            elements[key].set("value", str(card.value).upper())  # FITS writes an exponent with a capital E
    for line in history_cards.command_lines(metadata) + notes:
        _add_history(image, line)


def cropped_native(image_file: ImageFile, box: CropBox) -> tuple[Surroundings, list[str]]:
    """Return the image's surroundings with a header that describes the crop, and any warnings."""
    surroundings: Surroundings = image_file.metadata.native_to("XISF")
    root = ElementTree.fromstring(surroundings.header)
    images = root.findall("{*}Image")
    image = images[surroundings.image_number]
    # In its FITS keywords PixInsight counts rows upwards from the bottom (PixInsight Class Library, WCSKeywords.cpp).
    dropped = _move_cards(image, box, counts_upwards=_is_from_pixinsight(root))
    dropped += _move_solution(image, box, surroundings.blocks)
    warnings = dropped_by_crop(dropped)
    if len(images) > 1:
        warnings.append("The XISF file's other images are not cropped, so they no longer line up with this one.")
    return replace(surroundings, header=ElementTree.tostring(root)), warnings


def _card_elements(image: Element, key: str) -> list[Element]:
    """Return the image's `FITSKeyword` elements of this name."""
    return [element for element in image.findall("{*}FITSKeyword") if element.get("name") == key]


def _set_card(image: Element, key: str, value: str) -> None:
    """Give a FITS keyword this value, and add the keyword if it is missing."""
    elements = _card_elements(image, key)
    for element in elements:
        element.set("value", value)
    if not elements:
        SubElement(image, "FITSKeyword", name=key, value=value, comment="")


def _remove_card(image: Element, key: str) -> None:
    """Remove a FITS keyword, if the image has it."""
    for element in _card_elements(image, key):
        image.remove(element)


def _add_history(image: Element, text: str) -> None:
    """Append a HISTORY keyword, whose text XISF keeps in the comment."""
    SubElement(image, "FITSKeyword", name="HISTORY", value="", comment=text)


def _is_from_pixinsight(root: Element) -> bool:
    """Say whether the header names PixInsight as the program that made the file."""
    creator = root.find("{*}Metadata/{*}Property[@id='XISF:CreatorApplication']")
    return creator is not None and "pixinsight" in (creator.text or creator.get("value", "")).lower()


def _move_cards(image: Element, box: CropBox, *, counts_upwards: bool) -> list[str]:
    """Adjust the FITS keywords that hold pixel positions to a crop, and return the names of any that are removed."""
    values = card_values(image)
    first_row = box.bottom_margin if counts_upwards else box.top
    moved = moved_cards(values, {1: Cut(box.left, box.width), 2: Cut(first_row, box.height)})  # by FITS's axis number
    # YORGSUBF is the frame's first row on the sensor. It comes from the capture program, which counts rows downwards.
    if counts_upwards and "YORGSUBF" in values:
        moved.pop("YORGSUBF", None)
        downwards = moved_cards(values, {2: Cut(box.top, box.height)})
        _set_card(image, "YORGSUBF", str(downwards.get("YORGSUBF", values["YORGSUBF"])))
    for key, value in moved.items():
        _set_card(image, key, repr(value).upper())

    sections = section_keys(values)  # keywords such as DATASEC, which give a rectangle of the whole frame
    for key in sections:
        _remove_card(image, key)
        _add_history(image, f"Before the crop, {key} was {values[key]}")
    return sections


def _move_solution(image: Element, box: CropBox, blocks: dict[str, bytes]) -> list[str]:
    """Move the linear part of PixInsight's astrometric solution, and return the names of what is removed."""
    properties = {element.get("id", ""): element for element in image.findall("{*}Property")}
    solution = {}
    for name, element in properties.items():
        match = _SOLUTION_PROPERTY.fullmatch(name)
        if match:
            solution[match[1]] = element

    removed = [element for name, element in solution.items() if _DISTORTION.search(name)]
    if _OLD_DISTORTION in properties:
        removed.append(properties[_OLD_DISTORTION])
    dropped = ["the astrometric solution's distortion"] if removed else []
    if _REFERENCE_PIXEL in solution:
        was_moved = _move_point(solution[_REFERENCE_PIXEL], box, blocks)
        if not was_moved:
            removed += solution.values()
            dropped = ["the astrometric solution"]
    centre = [element for name, element in properties.items() if name.startswith(_CENTRE_PREFIX)]
    if centre and solution:  # without a solution, the centre is where the telescope pointed, which stays true
        removed += centre
        dropped.append("the coordinates of the centre")
    image[:] = [child for child in image if child not in removed]
    return dropped


def _move_point(point: Element, box: CropBox, blocks: dict[str, bytes]) -> bool:
    """Subtract the crop's origin from a property that holds (column, row). Return False if it cannot be decoded."""
    location = point.get("location", "")
    try:
        data = base64.b64decode(point.text or "") if location == "inline:base64" else blocks.get(location, b"")
    except ValueError:
        return False
    is_plain = "compression" not in point.attrib and "byteOrder" not in point.attrib
    if point.get("type") != "F64Vector" or len(data) != _POINT_BYTES or not is_plain:
        return False
    moved = np.frombuffer(data, "<f8") - (box.left, box.top)
    point.text = base64.b64encode(moved.astype("<f8").tobytes()).decode()
    point.set("location", "inline:base64")
    point.attrib.pop("checksum", None)
    return True
