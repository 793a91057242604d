"""Adjust a FITS image's header to a crop, and crop the file's other images of that size, such as errors and flags.

A unit is one header with its data (an HDU). The image's "surroundings" are its header and the file's other units.

`cuts` say what the crop keeps of each axis. They are keyed by FITS's axis numbers: FITS's axis n is NumPy's axis -n.
"""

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
    """Return the image's surroundings as they apply to the crop, and any warnings."""
    surroundings: Surroundings = image_file.metadata.native_to("FITS")
    axis_count = len(image_file.axes)
    cuts = {
        axis_count - image_file.axes.index("X"): Cut(box.left, box.width),
        axis_count - image_file.axes.index("Y"): Cut(box.top, box.height),
    }
    uncropped_lengths = {axis: image_file.pixels.shape[-axis] for axis in cuts}
    header = surroundings.header.copy()
    dropped = _move_cards(header, cuts)
    uncropped_names = []

    def crop_unit(unit: Any) -> bytes | None:
        """Return the bytes of another unit after the crop, or None to keep it as it is."""
        shape = unit.shape if unit.is_image else ()
        if unit.name in _DISTORTION_TABLES and shape:
            return _moved_table(unit, cuts, header)
        has_image_size = all(axis <= len(shape) and shape[-axis] == side for axis, side in uncropped_lengths.items())
        if has_image_size:
            dropped.extend(_move_cards(unit.header, cuts))
            return _cropped_unit(unit, cuts)
        if unit.size:
            uncropped_names.append(unit.name or "one without a name")
        return None

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        surroundings = replace(units.change_other_units(surroundings, crop_unit), header=header)
    notes = dropped_by_crop(dropped)
    if uncropped_names:
        notes.append(
            f"These FITS extensions are not cropped: {', '.join(dict.fromkeys(uncropped_names))}. Any pixel "
            "positions in them are those of the whole frame."
        )
    # CPDISn names a kind of distortion. Only "Lookup", which uses the _DISTORTION_TABLES, has been adjusted.
    values = units.values_of(header)
    if any(str(values.get(f"CPDIS{axis}", "lookup")).lower() != "lookup" for axis in cuts):
        notes.append("The distortion that CPDISn describes cannot be moved to the crop. Solve its astrometry again.")
    return surroundings, notes


def _move_cards(header: Any, cuts: dict[int, Cut]) -> list[str]:
    """Make a header describe the crop, and return the keywords that had to be removed."""
    values = units.values_of(header)
    for key, value in moved_cards(values, cuts).items():
        header[key] = value
    sections = section_keys(values)  # keywords such as DATASEC, which give a rectangle of the whole frame
    for key in sections:
        header.remove(key, remove_all=True)
        header.add_history(f"Before the crop, {key} was {values[key]}")
    return sections


def _cropped_unit(unit: Any, cuts: dict[int, Cut]) -> bytes:
    """Return the bytes of an image's unit with its data cropped."""
    index = [slice(None)] * len(unit.shape)
    for axis, cut in cuts.items():
        index[-axis] = slice(cut.start, cut.start + cut.length)
    return units.image_bytes(unit, np.array(unit.data[tuple(index)]))


def _moved_table(table: Any, cuts: dict[int, Cut], image_header: Any) -> bytes:
    """Return the bytes of a table of distortion whose origin is moved to the crop."""
    # Older files have a 1-D table, which applies to the image axis that the keyword AXISCORR gives.
    image_axes = [image_header.get("AXISCORR", 1)] if len(table.shape) == 1 else [1, 2]
    for axis, image_axis in enumerate(image_axes, start=1):
        if image_axis in cuts:
            table.header[f"CRVAL{axis}"] = table.header.get(f"CRVAL{axis}", 0.0) - cuts[image_axis].start
    return units.image_bytes(table, table.data)
