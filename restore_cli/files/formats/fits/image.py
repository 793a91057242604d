"""Read and write the one image of a FITS file that is restored.

A stored number stands for the value BZERO + BSCALE * stored, and the stored integer BLANK marks a pixel with no data.
This module applies that scaling itself, in place of astropy, so that the output can be stored just as the input was.

Such a scaling of integers is called a "packing". A "unit" is one header with its data (an HDU), and the image's
"surroundings" are its header and the bytes of the file's other units.
"""

import io
import math
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from astropy.io import fits

from restore_cli.files import storage
from restore_cli.files.formats import fits_cards
from restore_cli.files.formats.fits import history, units
from restore_cli.files.formats.fits.units import Surroundings
from restore_cli.files.image_file import ImageFile, Packing
from restore_cli.files.metadata import Native

# FITS's only integer types are uint8, int16, int32 and int64. To store int8, uint16, uint32 or uint64, the top bit is
# flipped, and BZERO undoes that. This table maps each stored type to (the type that it then stands for, BZERO).
_FLIPPED_TYPES = {
    "uint8": ("int8", -128),
    "int16": ("uint16", 2**15),
    "int32": ("uint32", 2**31),
    "int64": ("uint64", 2**63),
}
# The inverse table, whose values are (the stored type, BZERO).
_STORED_TYPES = {flipped: (stored, zero) for stored, (flipped, zero) in _FLIPPED_TYPES.items()}
_REWRITTEN_KEYS = ("BSCALE", "BZERO", "BLANK", "CHECKSUM", "DATASUM")
_STACK_LETTERS = "IJKLMNOPQR"  # for the axes before the rows, whose meaning is not known
_BYTES_PER_VALUE = 8  # once the value is scaled to double precision


class _Values(NamedTuple):
    """The fields of an ImageFile that follow from the stored numbers and their scaling."""

    pixels: storage.Pixels
    no_data: int | None = None
    packing: Packing | None = None


def read(path: Path, memory: int, part: str | None) -> ImageFile:
    """Read the image that `part` names, as in "SCI,2" or "4", or by default the first."""
    data = units.read_bytes(path, memory)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        extents = units.byte_ranges(data)
        with fits.open(io.BytesIO(data), memmap=False, do_not_scale_image_data=True, uint=False) as file:
            number, choice_warnings = units.choose_image(list(file), part, path.name)
            unit = file[number]
            shape = unit.shape
            header = unit.header.copy()
            primary_header = file[0].header
            decoded_bytes = len(data) + _BYTES_PER_VALUE * math.prod(shape)
            storage.require_size(shape, math.prod(shape[:-2]), decoded_bytes=decoded_bytes, memory=memory)
            stored = unit.data
            partners = units.partners_of(list(file), number)  # the units with this image's errors, flags and the like
            has_other_data = any(other.size for other in file if other is not unit)
        has_three_planes = len(shape) == 3 and shape[0] == 3
        is_colour = has_three_planes and fits_cards.declares_rgb(header)
        metadata = fits_cards.metadata_of(header, primary_header)
        # A Bayer pattern marks a raw frame, unless the image has three planes and so has been debayered already.
        mosaic = None if has_three_planes else fits_cards.mosaic_of(header, primary_header)

    # Keep the bytes of the units before and after the image, for the output.
    extent = extents[number]
    file_end = extents[-1].stop
    after = data[extent.stop : file_end].ljust(file_end - extent.stop, b"\0")  # with any padding that was missing
    values = _apply_scaling(stored.astype(stored.dtype.newbyteorder("=")), header)
    surroundings = Surroundings(data[: extent.start], header, after, partners)
    lost_in_other_formats = ("FITS header", "other FITS extensions") if has_other_data else ("FITS header",)
    return ImageFile(
        pixels=values.pixels,
        no_data=values.no_data,
        packing=values.packing,
        axes="SYX" if is_colour else _STACK_LETTERS[: len(shape) - 2] + "YX",  # S is colour, Y rows and X columns
        names_axes=is_colour,  # otherwise the axes are only a guess
        colour="rgb" if is_colour else "grey",
        mosaic=mosaic,
        metadata=replace(metadata, native=Native("FITS", lost_in_other_formats, surroundings)),
        warnings=choice_warnings,
    )


def write(path: Path, image_file: ImageFile, _name: Path) -> list[str]:
    """Write the image uncompressed, between the input's other units. There are never any warnings to return."""
    surroundings: Surroundings | None = image_file.metadata.native_to("FITS")
    if surroundings is None:  # the input was in another format
        pixels = image_file.arranged("SYX" if image_file.size_of("S") > 1 else "YX")
        surroundings = Surroundings(before=b"", header=_new_header(image_file, pixels.shape), after=b"")
    else:
        pixels = image_file.pixels
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        unit = _build_unit(pixels, image_file, surroundings)
        header = unit.header.tostring().encode("ascii", "replace")
    with path.open("wb") as file:
        file.write(surroundings.before + header)
        storage.write_raw(file, unit.data, unit.data.dtype.newbyteorder(">"))
        file.write(units.padding_after(unit.data.nbytes))
        file.write(surroundings.after)
    return []


def _new_header(image_file: ImageFile, shape: tuple[int, ...]) -> Any:
    """Return a header for an image that was read from another format, and will be stored in this shape."""
    header = fits.Header()
    if image_file.colour == "rgb" and shape[:-2] == (3,):
        header["COLORSPC"] = "RGB"
    if image_file.metadata.psf_grid:
        grid = ",".join(map(str, image_file.metadata.psf_grid))
        header["PSFGRID"] = (grid, "nodes of a PSF that varies")
    return header


def _build_unit(pixels: storage.Pixels, image_file: ImageFile, surroundings: Surroundings) -> Any:
    """Return astropy's unit for the output's image. If the image has a packing, `pixels` are already packed."""
    scale = image_file.packing.scale if image_file.packing else 1
    zero = image_file.packing.zero if image_file.packing else 0
    blank = image_file.no_data
    if image_file.dtype.name in _STORED_TYPES:
        stored_type, zero = _STORED_TYPES[image_file.dtype.name]
        pixels = _flip_top_bit(pixels, stored_type)
        if blank is not None:
            blank = int(blank) - zero

    header = surroundings.header.copy()
    for key in _REWRITTEN_KEYS:
        header.remove(key, ignore_missing=True, remove_all=True)
    is_primary = not surroundings.before
    unit_class = fits.PrimaryHDU if is_primary else fits.ImageHDU
    unit = unit_class(np.array(pixels, order="C"), header, do_not_scale_image_data=True)
    if is_primary and (surroundings.after or "EXTEND" in header):
        unit.header.set("EXTEND", True, after=f"NAXIS{pixels.ndim}")
    if (scale, zero) != (1, 0):
        unit.header["BSCALE"] = scale
        unit.header["BZERO"] = zero
    if blank is not None:
        unit.header["BLANK"] = int(blank)

    history.record_restoration(unit.header, image_file, surroundings)
    unit.verify("silentfix+ignore")  # repair the cards that astropy can, and accept the rest
    units.renew_checksums(unit, surroundings.header)
    return unit


def _apply_scaling(stored: storage.Pixels, header: Any) -> _Values:
    """Return the values that the stored numbers stand for. Integers stay integers if only their signedness changes."""
    scale = header.get("BSCALE", 1)
    zero = header.get("BZERO", 0)
    is_float = stored.dtype.kind == "f"
    blank = header["BLANK"] if not is_float and isinstance(header.get("BLANK"), int) else None
    if (scale, zero) == (1, 0):
        return _Values(stored, no_data=blank)
    if is_float:
        return _Values(stored * scale + zero)
    flipped_type, flipped_zero = _FLIPPED_TYPES[stored.dtype.name]
    if (scale, zero) == (1, flipped_zero):
        return _Values(_flip_top_bit(stored, flipped_type), no_data=None if blank is None else blank + flipped_zero)
    values = stored * np.float64(scale) + zero
    values[stored == blank] = np.nan
    return _Values(values, packing=Packing(format="FITS", dtype=stored.dtype, scale=scale, zero=zero, blank=blank))


def _flip_top_bit(pixels: storage.Pixels, dtype: str) -> storage.Pixels:
    """Convert integers to the type `dtype` of the other signedness, which shifts them by half their range."""
    top_bit = 1 << (8 * pixels.itemsize - 1)
    flipped: storage.Pixels = (pixels.view(f"u{pixels.itemsize}") ^ top_bit).view(dtype)
    return flipped
