"""The one image of a FITS file that is restored: its numbers, and its place among the other units."""

import io
import math
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from restore_cli.files import storage
from restore_cli.files.formats import fits_cards as cards
from restore_cli.files.formats.fits import history, units
from restore_cli.files.formats.fits.units import Surroundings
from restore_cli.files.image_file import ImageFile, Packing
from restore_cli.files.metadata import Native

# FITS has one type of each width. The other signedness is stored with its top bit flipped, and this BZERO.
_FLIPPED = {"uint8": ("int8", -128), "int16": ("uint16", 2**15), "int32": ("uint32", 2**31), "int64": ("uint64", 2**63)}
_UNFLIPPED = {flipped: (stored, zero) for stored, (flipped, zero) in _FLIPPED.items()}
_OUTDATED = ("BSCALE", "BZERO", "BLANK", "CHECKSUM", "DATASUM")


def read(path: Path, memory: int, part: str | None) -> ImageFile:
    data = units.contents(path, memory)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        extents = units.extents(data)
        with fits.open(io.BytesIO(data), memmap=False, do_not_scale_image_data=True, uint=False) as file:
            at, doubts = units.choose(list(file), part, path.name)
            shape, header, primary = file[at].shape, file[at].header.copy(), file[0].header
            decoded = len(data) + 8 * math.prod(shape)
            storage.require_size(shape, math.prod(shape[:-2]), decoded_bytes=decoded, memory=memory)
            stored = file[at].data
            partners = units.partners_of(list(file), at)
            has_more = any(unit.size for unit in file if unit is not file[at])
        is_cube = len(shape) == 3 and shape[0] == 3
        is_colour = is_cube and cards.says_colour(header)
        metadata, mosaic = cards.metadata_of(header, primary), None if is_cube else cards.mosaic_of(header, primary)
    after = data[extents[at].stop : extents[-1].stop].ljust(extents[-1].stop - extents[at].stop, b"\0")
    names = ("FITS header", "other FITS extensions")[: 1 + has_more]
    return ImageFile(
        **_values(stored.astype(stored.dtype.newbyteorder("=")), header),
        axes="SYX" if is_colour else "IJKLMNOPQR"[: len(shape) - 2] + "YX",
        names_axes=is_colour,
        colour="rgb" if is_colour else "grey",
        mosaic=mosaic,
        metadata=replace(
            metadata, native=Native("FITS", names, Surroundings(data[: extents[at].start], header, after, partners))
        ),
        warnings=doubts,
    )


def write(path: Path, image_file: ImageFile, _name: Path) -> list[str]:
    around: Surroundings | None = image_file.metadata.native_to("FITS")
    pixels = image_file.pixels if around else image_file.arranged("SYX" if image_file.size_of("S") > 1 else "YX")
    if around is None:
        is_colour = image_file.colour == "rgb" and pixels.shape[:-2] == (3,)
        around = Surroundings(b"", fits.Header({"COLORSPC": "RGB"} if is_colour else {}), b"")
        if grid := image_file.metadata.psf_grid:
            around.header["PSFGRID"] = ",".join(map(str, grid)), "nodes of a PSF that varies"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        unit = _unit(pixels, image_file, around)
        header = unit.header.tostring().encode("ascii", "replace")
    with path.open("wb") as file:
        file.write(around.before + header)
        storage.write_raw(file, unit.data, unit.data.dtype.newbyteorder(">"))
        file.write(bytes(-unit.data.nbytes % units.BLOCK))
        file.write(around.after)
    return []


def _unit(pixels: storage.Pixels, image_file: ImageFile, around: Surroundings) -> Any:
    scale, zero = (image_file.packing.scale, image_file.packing.zero) if image_file.packing else (1, 0)
    blank = image_file.no_data
    if image_file.dtype.name in _UNFLIPPED:
        dtype, zero = _UNFLIPPED[image_file.dtype.name]
        pixels, blank = _flip(pixels, dtype), None if blank is None else int(blank) - zero
    header = around.header.copy()
    for key in _OUTDATED:
        header.remove(key, ignore_missing=True, remove_all=True)
    kind = fits.ImageHDU if around.before else fits.PrimaryHDU
    unit = kind(np.array(pixels, order="C"), header, do_not_scale_image_data=True)
    if not around.before and (around.after or "EXTEND" in header):
        unit.header.set("EXTEND", True, after=f"NAXIS{pixels.ndim}")
    if (scale, zero) != (1, 0):
        unit.header["BSCALE"], unit.header["BZERO"] = scale, zero
    if blank is not None:
        unit.header["BLANK"] = int(blank)
    history.record(unit.header, image_file, around)
    unit.verify("silentfix+ignore")
    units.renew_checksums(unit, around.header)
    return unit


def _values(stored: storage.Pixels, header: Any) -> dict[str, Any]:
    """The fields of an ImageFile that say what the stored numbers stand for."""
    scale, zero = header.get("BSCALE", 1), header.get("BZERO", 0)
    blank = header.get("BLANK") if stored.dtype.kind != "f" and isinstance(header.get("BLANK"), int) else None
    if (scale, zero) == (1, 0):
        return {"pixels": stored, "no_data": blank}
    if stored.dtype.kind == "f":
        return {"pixels": stored * scale + zero}
    dtype, flipped_zero = _FLIPPED[stored.dtype.name]
    if (scale, zero) == (1, flipped_zero):
        return {"pixels": _flip(stored, dtype), "no_data": None if blank is None else blank + flipped_zero}
    values = stored * np.float64(scale) + zero
    values[stored == blank] = np.nan
    return {
        "pixels": values,
        "packing": Packing(format="FITS", dtype=stored.dtype, scale=scale, zero=zero, blank=blank),
    }


def _flip(pixels: storage.Pixels, dtype: str) -> storage.Pixels:
    bits = pixels.view(f"u{pixels.itemsize}")
    flipped: storage.Pixels = (bits ^ (1 << 8 * pixels.itemsize - 1)).view(dtype)
    return flipped
