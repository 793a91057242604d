"""What FITS keywords say of the camera, the pixels' size and their colours. XISF has the same ones."""

import math
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from restore_cli.files.metadata import Metadata, PixelSize, grid_in
from restore_cli.model.camera import CameraHints
from restore_cli.settings import MOST_NODES

_DEGREES = {"deg": 1.0, "arcmin": 1 / 60, "arcsec": 1 / 3600, "mas": 1 / 3.6e6, "rad": 180 / math.pi}
_ON_THE_SKY = re.compile(r"$|RA\b|DEC\b|.L(ON|AT)|..L[NT]")
_SPECTRAL = ("WAVE", "AWAV", "LAMBDA")
_DECIMAL = re.compile(r"(?<![\w.])-?[0-9]+(?:\.[0-9]*)?")
_PATTERN = re.compile(r"[RGB]{4,}|[CMYG]{4,}|X-?TRANS|TRUE")


def metadata_of(header: Any, primary: Any) -> Metadata:
    oversampling, depth = _oversampling(header), _step(header, 3)
    return Metadata(
        pixel_size=_step(header, 1) or _plate_scale(header),
        row_spacing=_step(header, 2),
        slice_spacing=depth if depth and depth.unit == "m" else None,
        oversampling=oversampling if oversampling and oversampling > 0 else None,
        camera=_camera(header, primary),
        psf_grid=grid_in(_text(header, "PSFGRID")),
        psf_places=tuple(_places(header)),
        stpsf_version=_text(header, "VERSION") if _number(header, "NUM_PSFS") or _text(header, "DATAVERS") else None,
        made_by="telescope",
    )


def mosaic_of(*headers: Any) -> str | None:
    said = (_text(header, key).upper() for header in headers for key in ("BAYERPAT", "COLORTYP", "CFAIMAGE"))
    numbered = (f"number {number:g}" for header in headers if (number := _number(header, "COLORTYP")))
    return next((text for text in said if _PATTERN.fullmatch(text)), next(numbered, None))


def says_colour(header: Any) -> bool:
    """Of a cube of three planes. Programs that debayer a frame often leave its pattern in the header."""
    return any(_text(header, key).upper() == "RGB" for key in ("CTYPE3", "COLORSPC")) or bool(mosaic_of(header))


def _oversampling(header: Any) -> float | None:
    """Return the number of a PSF's pixels across one of the detector's.

    STPSF gives that as DET_SAMP, and the padding of its FFTs as OVERSAMP. A PSF that it has rebinned to the detector
    keeps the DET_SAMP of its calculation, and gets an OVERSAMP of 1 and a CALCSAMP. A grid copies only the first two,
    but gives its width in the detector's pixels as FOVPIXEL.
    """
    padding, sampling = _number(header, "OVERSAMP"), _number(header, "DET_SAMP")
    if padding == 1:
        detector_pixels = _number(header, "FOVPIXEL")
        is_rebinned_grid = detector_pixels is not None and detector_pixels == _number(header, "NAXIS1")
        if _number(header, "CALCSAMP") or is_rebinned_grid:
            return 1
    return sampling or padding


def _places(header: Any) -> Iterator[tuple[float, float]]:
    """As STPSF records them."""
    for number in range(MOST_NODES + 1):
        if len(words := _DECIMAL.findall(_text(header, f"DET_YX{number}"))) != 2:
            return
        yield float(words[0]), float(words[1])


def _text(header: Any, key: str) -> str:
    return value.strip() if isinstance(value := _value(header, key), str) else ""


def _value(header: Any, key: str) -> Any:
    with suppress(Exception):  # astropy raises an error of its own on a malformed card
        return header.get(key)
    return None


def _number(header: Any, *keys: str) -> float | None:
    """The first of these cards that holds one."""
    for key in keys:
        with suppress(TypeError, ValueError):
            if math.isfinite(value := float(_value(header, key))):
                return value
    return None


def _camera(*headers: Any) -> CameraHints:
    """OFFSET and BLKLEVEL are left out: cameras record their settings there, which are not the bias."""

    def first(*keys: str) -> float | None:
        return next((value for header in headers if (value := _number(header, *keys)) is not None), None)

    gain, read_noise = first("EGAIN", "GAIN", "CCDGAIN", "ATODGAIN"), first("RDNOISE", "READNOIS", "READNSE", "RON")
    saturation = first("SATURATE", "SATLEVEL", "SATURATN")
    return CameraHints(
        gain if gain and gain > 0 else None, read_noise and abs(read_noise), first("BIASLEV"), saturation
    )


def _step(header: Any, axis: int) -> PixelSize | None:
    """From one pixel to the next along an axis, if that is an angle or a length in the scene."""

    def number(key: str, default: float = 0.0) -> float:
        return default if (value := _number(header, key)) is None else value

    rows = (1, 2) if axis < 3 else (3,)
    scale = number(f"CDELT{axis}")
    step = math.hypot(*(number(f"CD{row}_{axis}") for row in rows)) or math.hypot(
        *(number(f"CDELT{row}", scale) * number(f"PC{row}_{axis}", row == axis) for row in rows)
    )
    unit, kind = _text(header, f"CUNIT{axis}").lower(), _text(header, f"CTYPE{axis}").upper()
    if not step or kind.startswith(_SPECTRAL):
        return None
    if not unit:  # a header that has no coordinates gives steps of whole pixels
        return PixelSize(step, "degree") if _ON_THE_SKY.match(kind) and step < 1 else None
    degrees = next((degrees for name, degrees in _DEGREES.items() if unit.startswith(name)), None)
    return PixelSize(step * degrees, "degree") if degrees else PixelSize.of(step, unit)


def _plate_scale(header: Any) -> PixelSize | None:
    arcseconds = _number(header, "PIXSCALE") or _number(header, "PIXELSCL") or 0
    return PixelSize(arcseconds / 3600, "degree") if arcseconds > 0 else None
