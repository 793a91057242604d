"""Crops what surrounds a FITS image: its header, and the other images of its size, such as errors and flags."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from restore_cli.files.crop_box import CropBox, dropped_by_crop
from restore_cli.files.formats.fits import units
from restore_cli.files.formats.fits.units import Surroundings
from restore_cli.files.formats.wcs_cards import Cut, moved_cards, section_keys
from restore_cli.files.image_file import ImageFile

# Tables of distortion, as in Hubble's files. Their CRVALn are pixel positions in the image.
_DISTORTION_TABLES = ("WCSDVARR", "D2IMARR")


def cropped_native(image_file: ImageFile, box: CropBox) -> tuple[Surroundings, list[str]]:
    """Return the surroundings of the picture's crop, and warnings."""
    around: Surroundings = image_file.metadata.native_to("FITS")
    count = len(image_file.axes)
    cuts = {
        count - image_file.axes.index("X"): Cut(box.left, box.width),
        count - image_file.axes.index("Y"): Cut(box.top, box.height),
    }
    sides = {axis: image_file.pixels.shape[-axis] for axis in cuts}
    header = around.header.copy()
    dropped = _move(header, cuts)
    uncut = []

    def cut_unit(unit: Any) -> bytes | None:
        shape = unit.shape if unit.is_image else ()
        if unit.name in _DISTORTION_TABLES and shape:
            return _with_table_moved(unit, cuts, header)
        if all(axis <= len(shape) and shape[-axis] == side for axis, side in sides.items()):
            dropped.extend(_move(unit.header, cuts))
            return _cut(unit, cuts)
        if unit.size:
            uncut.append(unit.name or "one without a name")
        return None

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        around = replace(units.with_others_changed(around, cut_unit), header=header)
    notes = dropped_by_crop(dropped)
    if uncut:
        notes.append(
            f"These FITS extensions are not cropped: {', '.join(dict.fromkeys(uncut))}. Any pixel positions in them "
            "are those of the whole frame."
        )
    distortions = (str(units.values_of(header).get(f"CPDIS{axis}", "lookup")) for axis in cuts)
    if any(kind.lower() != "lookup" for kind in distortions):
        notes.append("The distortion that CPDISn describes cannot be moved to the crop. Solve its astrometry again.")
    return around, notes


def _move(header: Any, cuts: dict[int, Cut]) -> list[str]:
    """Make a header describe the crop, and return the keywords that had to go."""
    values = units.values_of(header)
    for key, value in moved_cards(values, cuts).items():
        header[key] = value
    sections = section_keys(values)
    for key in sections:
        header.remove(key, remove_all=True)
        header.add_history(f"Before the crop, {key} was {values[key]}")
    return sections


def _cut(unit: Any, cuts: dict[int, Cut]) -> bytes:
    index = [slice(None)] * len(unit.shape)
    for axis, cut in cuts.items():
        index[-axis] = slice(cut.start, cut.start + cut.length)
    return units.image_bytes(unit, np.array(unit.data[tuple(index)]))


def _with_table_moved(table: Any, cuts: dict[int, Cut], image_header: Any) -> bytes:
    # An early table of one dimension applies to the axis that the image's AXISCORR names.
    image_axes = [image_header.get("AXISCORR", 1)] if len(table.shape) == 1 else [1, 2]
    for axis, image_axis in enumerate(image_axes, start=1):
        if image_axis in cuts:
            table.header[f"CRVAL{axis}"] = table.header.get(f"CRVAL{axis}", 0.0) - cuts[image_axis].start
    return units.image_bytes(table, table.data)
