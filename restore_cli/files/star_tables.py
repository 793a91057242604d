"""Write a catalogue of stars as CSV or as a FITS table, and find the stars' coordinates on the sky."""

import csv
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from restore_cli.errors import UsageError
from restore_cli.files import formats
from restore_cli.files.atomic import atomic_path
from restore_cli.files.image_file import ImageFile

Columns = Mapping[str, NDArray[Any]]

_FITS_SUFFIXES = (".fits", ".fit", ".fts")
_UNITS = {"x": "pix", "y": "pix", "ra": "deg", "dec": "deg"}
# The format of each column of floats. Any other column holds integers.
_CSV_FORMATS = {"x": ".4f", "y": ".4f", "flux": ".7g", "flux_error": ".4g", "ra": ".8f", "dec": ".8f"}
_COMMENTS = (
    "x and y count the image's columns and rows from 0.",
    "flags is a sum of 1 (saturated), 2 (blended), 4 (incomplete) and 8 (poor fit).",
)


def check_table_name(path: Path) -> None:
    """Refuse a name under which no catalogue can be written."""
    if path.suffix.lower() in _FITS_SUFFIXES:
        formats.named("FITS").load()  # raises an error if Astropy is not installed
    elif path.suffix.lower() != ".csv":
        raise UsageError(f"--catalog cannot be saved as {path.name}. End its name with .csv or .fits.")


def write_table(path: Path, columns: Columns) -> None:
    """Write the columns in the format that the name's suffix asks for, whole or not at all."""
    write = _write_fits if path.suffix.lower() in _FITS_SUFFIXES else _write_csv
    with atomic_path(path) as temporary:
        write(temporary, columns)


def sky_columns(image_file: ImageFile, x: NDArray[Any], y: NDArray[Any]) -> tuple[Columns, list[str]]:
    """Return `ra` and `dec` in degrees for these pixels of a FITS image that has a celestial WCS, and any warning.

    The coordinates are in the WCS's own equatorial frame, or in the ICRS if the WCS is not equatorial.
    """
    # The image's `header`, and the bytes of the header-data units `before` and `after` it. None if it is not FITS.
    fits_units = image_file.metadata.native_to("FITS")
    if fits_units is None or "CTYPE1" not in fits_units.header:
        return {}, []
    from astropy.io import fits
    from astropy.wcs import WCS

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            # The WCS may refer to tables of distortion in the other units. A list of units must start with a primary.
            primary = fits_units.before or fits.PrimaryHDU().header.tostring().encode("ascii")
            wcs = WCS(fits_units.header, fits.HDUList.fromstring(primary + fits_units.after), naxis=2)
            if not wcs.has_celestial:
                return {}, []
            if not len(x):
                return {"ra": x, "dec": y}, []  # there are no stars, so x and y serve as two empty columns
            if wcs.wcs.lngtyp == "RA":
                world = wcs.all_pix2world(x, y, 0)  # pixels count from 0
                return {"ra": world[wcs.wcs.lng], "dec": world[wcs.wcs.lat]}, []
            places = wcs.pixel_to_world(x, y).icrs
        except (ValueError, KeyError, AttributeError, MemoryError, OSError) as error:  # raised for a bad header
            cause = str(error).strip().rpartition("\n")[2].rstrip(".")
            return {}, [f"The catalogue has no ra and dec, as the WCS cannot be used ({cause}). Solve the field again."]
    return {"ra": places.ra.deg, "dec": places.dec.deg}, []


def _write_csv(path: Path, columns: Columns) -> None:
    """Write the columns as CSV, under a line of their names."""
    texts = [[format(value, _CSV_FORMATS.get(name, "d")) for value in column] for name, column in columns.items()]
    with path.open("w", newline="", encoding="ascii") as file:
        csv.writer(file, lineterminator="\n").writerows([list(columns), *zip(*texts, strict=True)])


def _write_fits(path: Path, columns: Columns) -> None:
    """Write the columns as a FITS binary table, in an extension named STARS."""
    from astropy.io import fits

    dtype = [(name, column.dtype) for name, column in columns.items()]
    table = fits.BinTableHDU(np.rec.fromarrays(list(columns.values()), dtype), name="STARS")
    for name in _UNITS.keys() & columns.keys():
        table.columns[name].unit = _UNITS[name]
    for comment in _COMMENTS:
        table.header.add_comment(comment)
    with path.open("wb") as file:
        table.writeto(file)
