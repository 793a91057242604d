"""FITS, through astropy. The first image is restored; its header and all the other units come back."""

import math
import warnings
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from restore_cli.errors import DataError, UsageError
from restore_cli.files import storage
from restore_cli.files.metadata import Metadata, Native, PixelSize
from restore_cli.files.picture import Packing, Picture
from restore_cli.model.camera import Claims
from restore_cli.version import __version__

try:
    from astropy.io import fits
except ImportError:
    raise UsageError('FITS files need astropy. In the checkout of restore, run: pip install ".[fits]"') from None

# FITS has one type of each width. The other signedness is stored with its top bit flipped, and this BZERO.
_FLIPPED = {"uint8": ("int8", -128), "int16": ("uint16", 2**15), "int32": ("uint32", 2**31), "int64": ("uint64", 2**63)}
_UNFLIPPED = {flipped: (stored, zero) for stored, (flipped, zero) in _FLIPPED.items()}
_OUTDATED = ("BSCALE", "BZERO", "BLANK", "DATAMIN", "DATAMAX", "CHECKSUM", "DATASUM")


@dataclass(frozen=True)
class _Units:
    before: list[Any]
    header: Any
    after: list[Any]


def read(path: Path, memory: int) -> Picture:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with fits.open(path, memmap=False, do_not_scale_image_data=True, uint=False) as file:
            units = list(file)
            images = [at for at, unit in enumerate(units) if unit.is_image and len(unit.shape) >= 2]
            if not images:
                raise DataError("holds no image, only tables or spectra. Name a FITS file with a 2-D image.")
            at, shape = images[0], units[images[0]].shape
            decoded = sum(unit.size for unit in units) + 8 * math.prod(shape)
            storage.require_size(shape, math.prod(shape[:-2]), decoded_bytes=decoded, memory=memory)
            header = units[at].header.copy()
            stored = [unit.data for unit in units][at]  # every unit is loaded while the file is open
    names = ("FITS header", "other FITS extensions")[: 1 + any(unit.size for unit in units if unit is not units[at])]
    native = Native("FITS", names, _Units(units[:at], header, units[at + 1 :]))
    note = f"Only the first of the file's {len(images)} images (unit {at}) is restored. The others stay as they are."
    return Picture(
        **_values(stored.astype(stored.dtype.newbyteorder("=")), header),
        axes="IJKLMNOPQR"[: len(shape) - 2] + "YX",
        names_axes=False,
        metadata=Metadata(pixel_size=_pixel_size(header), camera=_camera(header, units[0].header), native=native),
        warnings=(note,) * (len(images) > 1),
    )


def write(path: Path, picture: Picture, _name: Path) -> list[str]:
    units: _Units | None = picture.metadata.native_to("FITS")
    pixels = picture.pixels if units else picture.arranged("SYX" if picture.size_of("S") > 1 else "YX")
    scale, zero = (picture.packing.scale, picture.packing.zero) if picture.packing else (1, 0)
    blank = picture.no_data
    if picture.dtype.name in _UNFLIPPED:
        dtype, zero = _UNFLIPPED[picture.dtype.name]
        pixels, blank = _flip(pixels, dtype), None if blank is None else int(blank) - zero
    header = units.header.copy() if units else fits.Header()
    has_checksum = "CHECKSUM" in header
    for key in _OUTDATED:
        header.remove(key, ignore_missing=True, remove_all=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        kind = fits.ImageHDU if units and units.before else fits.PrimaryHDU
        unit = kind(np.array(pixels, order="C"), header, do_not_scale_image_data=True)
        if (scale, zero) != (1, 0):
            unit.header["BSCALE"], unit.header["BZERO"] = scale, zero
        if blank is not None:
            unit.header["BLANK"] = int(blank)
        unit.header.add_history(f"Written by restore {__version__}")
        file = fits.HDUList([*units.before, unit, *units.after] if units else [unit])
        file.writeto(path, output_verify="silentfix+ignore", checksum=has_checksum)
    return []


def _values(stored: storage.Pixels, header: Any) -> dict[str, Any]:
    """The fields of a Picture that say what the stored numbers stand for."""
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


def _number(header: Any, *keys: str) -> float | None:
    """The first of these cards that holds one."""
    for key in keys:
        with suppress(TypeError, ValueError, fits.VerifyError):
            if math.isfinite(value := float(header.get(key))):
                return value
    return None


def _camera(*headers: Any) -> Claims:
    """OFFSET is left out: cameras record their setting there, which is not the bias."""

    def first(*keys: str) -> float | None:
        return next((value for header in headers if (value := _number(header, *keys)) is not None), None)

    gain, read_noise = first("EGAIN", "GAIN", "CCDGAIN", "ATODGAIN"), first("RDNOISE", "READNOIS", "READNSE", "RON")
    return Claims(gain if gain and gain > 0 else None, read_noise and abs(read_noise), first("BIASLEV", "BLKLEVEL"))


def _pixel_size(header: Any) -> PixelSize | None:
    def number(key: str, default: float = 0.0) -> float:
        return default if (value := _number(header, key)) is None else value

    degrees = math.hypot(number("CD1_1"), number("CD2_1"))
    degrees = degrees or abs(number("CDELT1")) * math.hypot(number("PC1_1", 1), number("PC2_1"))
    if degrees in (0, 1):  # 1 is the default of a header that has no coordinates
        degrees = (number("PIXSCALE") or number("PIXELSCL")) / 3600
    return PixelSize(degrees, "degree") if degrees > 0 else None
