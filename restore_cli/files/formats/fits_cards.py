"""Read the camera, the pixel size, the colours and a PSF's sampling from FITS keywords.

FITS and XISF files both have such keywords. So a `header` here is anything with a `get` method: astropy's header, or a
dictionary of texts. A keyword that is malformed counts as absent. Apart from those of the world coordinate system
(Greisen and Calabretta, "Representations of world coordinates in FITS", 2002, doi:10.1051/0004-6361:20021326), the
keywords are only conventions, and each has several spellings.

STPSF, formerly WebbPSF, is a simulator of space telescopes' PSFs. Its files may hold a grid of PSFs across the field.
"""

import math
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from restore_cli.files.metadata import Metadata, PixelSize, grid_in
from restore_cli.model.camera import CameraHints
from restore_cli.settings import MOST_NODES

_ARCSECONDS_PER_DEGREE = 3600
_DEGREES_PER_UNIT = {"deg": 1.0, "arcmin": 1 / 60, "arcsec": 1 / 3600, "mas": 1 / 3.6e6, "rad": 180 / math.pi}
# A CTYPEn that is empty, or names a celestial axis such as RA---TAN, GLON or HPLN.
_CELESTIAL_AXIS = re.compile(r"$|RA\b|DEC\b|.L(ON|AT)|..L[NT]")
_SPECTRAL_AXES = ("WAVE", "AWAV", "LAMBDA")  # wavelength axes: the unit is a length, but not a distance in the scene
_DECIMAL = re.compile(r"(?<![\w.])-?[0-9]+(?:\.[0-9]*)?")
_MOSAIC_PATTERN = re.compile(r"[RGB]{4,}|[CMYG]{4,}|X-?TRANS|TRUE")


def metadata_of(header: Any, primary: Any) -> Metadata:
    """Return the metadata in an image's header. Missing camera parameters come from the `primary` header."""
    oversampling = _oversampling(header)
    third_step = _pixel_step(header, 3)
    is_from_stpsf = _number(header, "NUM_PSFS") or _text(header, "DATAVERS")  # keywords that STPSF writes
    return Metadata(
        pixel_size=_pixel_step(header, 1) or _plate_scale(header),
        row_spacing=_pixel_step(header, 2),
        slice_spacing=third_step if third_step and third_step.unit == "m" else None,
        oversampling=oversampling if oversampling and oversampling > 0 else None,
        camera=_camera_hints(header, primary),
        psf_grid=grid_in(_text(header, "PSFGRID")),
        psf_places=tuple(_psf_positions(header)),
        stpsf_version=_text(header, "VERSION") if is_from_stpsf else None,
        made_by="telescope",
    )


def mosaic_of(*headers: Any) -> str | None:
    """Return the pattern of the colour filters over a raw frame, such as "RGGB", or None if no header declares one."""
    for header in headers:
        for key in ("BAYERPAT", "COLORTYP", "CFAIMAGE"):
            pattern = _text(header, key).upper()
            if _MOSAIC_PATTERN.fullmatch(pattern):
                return pattern
    for header in headers:
        code = _number(header, "COLORTYP")  # some programs number the patterns, with 0 for none
        if code:
            return f"number {code:g}"
    return None


def declares_rgb(header: Any) -> bool:
    """Say whether the header of a cube of three planes marks them as red, green and blue.

    A mosaic's pattern counts too, because programs that debayer a frame often leave it in the header.
    """
    return any(_text(header, key).upper() == "RGB" for key in ("CTYPE3", "COLORSPC")) or bool(mosaic_of(header))


def _oversampling(header: Any) -> float | None:
    """Return the number of a PSF's pixels across one of the detector's.

    STPSF gives that number as DET_SAMP, and the padding of its FFTs as OVERSAMP. Without DET_SAMP, OVERSAMP is used.

    If STPSF has rebinned the PSF to the detector's pixels, DET_SAMP is out of date, and the answer is 1. A file counts
    as rebinned if OVERSAMP is 1 and either of these is true:

    - It has the keyword CALCSAMP, as a single rebinned PSF does.
    - Its width in the detector's pixels (FOVPIXEL) equals the array's width (NAXIS1), as in a rebinned grid of PSFs.
    """
    oversamp = _number(header, "OVERSAMP")
    if oversamp == 1:
        detector_pixels = _number(header, "FOVPIXEL")
        is_rebinned_grid = detector_pixels is not None and detector_pixels == _number(header, "NAXIS1")
        if _number(header, "CALCSAMP") or is_rebinned_grid:
            return 1
    return _number(header, "DET_SAMP") or oversamp


def _psf_positions(header: Any) -> Iterator[tuple[float, float]]:
    """Yield the row and the column of each PSF in a grid, which STPSF records as DET_YXn = '(row, column)'."""
    for number in range(MOST_NODES + 1):  # MOST_NODES is the most PSFs that a grid may have
        coordinates = _DECIMAL.findall(_text(header, f"DET_YX{number}"))
        if len(coordinates) != 2:
            return
        yield float(coordinates[0]), float(coordinates[1])


def _camera_hints(*headers: Any) -> CameraHints:
    """Return the camera's gain, read noise, bias and saturation level, each from the first header that has it.

    OFFSET and BLKLEVEL are not used for the bias, because cameras record a setting there, which is not in counts.
    """

    def first_number(*keys: str) -> float | None:
        """Return the first number under any of these spellings of a keyword."""
        for header in headers:
            for key in keys:
                number = _number(header, key)
                if number is not None:
                    return number
        return None

    gain = first_number("EGAIN", "GAIN", "CCDGAIN", "ATODGAIN")
    if gain is not None and gain <= 0:
        gain = None
    read_noise = first_number("RDNOISE", "READNOIS", "READNSE", "RON")
    if read_noise:
        read_noise = abs(read_noise)
    bias = first_number("BIASLEV")
    saturation = first_number("SATURATE", "SATLEVEL", "SATURATN")
    return CameraHints(gain, read_noise, bias, saturation)


def _pixel_step(header: Any, axis: int) -> PixelSize | None:
    """Return the distance between pixels along an axis, if that is an angle or a length in the scene.

    FITS numbers the axes from 1, and axis 1 runs along a row. For axis j = 1 or 2, the distance is hypot(CD1_j, CD2_j),
    and for axis 3 it is |CD3_3|. If that is zero or absent, CDELTi * PCi_j takes the place of CDi_j.
    """

    def number(key: str, default: float) -> float:
        value = _number(header, key)
        return default if value is None else value

    world_axes = (1, 2) if axis < 3 else (3,)
    step = math.hypot(*(number(f"CD{i}_{axis}", 0.0) for i in world_axes))
    if not step:
        # A missing CDELTi defaults to this axis's CDELT, and a missing PC matrix to the identity.
        own_scale = number(f"CDELT{axis}", 0.0)
        column = [number(f"CDELT{i}", own_scale) * number(f"PC{i}_{axis}", float(i == axis)) for i in world_axes]
        step = math.hypot(*column)

    unit = _text(header, f"CUNIT{axis}").lower()
    axis_type = _text(header, f"CTYPE{axis}").upper()
    if not step or axis_type.startswith(_SPECTRAL_AXES):
        return None
    if not unit:
        # The default unit is the degree. But a step of 1 or more is taken to count pixels, and is ignored.
        return PixelSize(step, "degree") if _CELESTIAL_AXIS.match(axis_type) and step < 1 else None
    for name, degrees in _DEGREES_PER_UNIT.items():
        if unit.startswith(name):
            return PixelSize(step * degrees, "degree")
    return PixelSize.of(step, unit)


def _plate_scale(header: Any) -> PixelSize | None:
    """Return the pixel size from the keywords that give it in arcseconds."""
    arcseconds = _number(header, "PIXSCALE") or _number(header, "PIXELSCL") or 0
    return PixelSize(arcseconds / _ARCSECONDS_PER_DEGREE, "degree") if arcseconds > 0 else None


def _text(header: Any, key: str) -> str:
    """Return a keyword's value if it is text, or else an empty string."""
    value = _value(header, key)
    return value.strip() if isinstance(value, str) else ""


def _number(header: Any, key: str) -> float | None:
    """Return a keyword's value if it is a finite number, or text that spells one."""
    try:
        number = float(_value(header, key))
    except (TypeError, ValueError):
        return None
    return number if math.isfinite(number) else None


def _value(header: Any, key: str) -> Any:
    """Return a keyword's value, or None if it is absent or malformed."""
    with suppress(Exception):  # astropy, which may not be installed, raises an error of its own on a malformed card
        return header.get(key)
    return None
