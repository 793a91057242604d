"""What the numbers on a page stand for."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import tifffile
from tifffile import EXTRASAMPLE, PHOTOMETRIC, TiffPage

from restore_cli.errors import DataError
from restore_cli.files import storage
from restore_cli.files.image_file import Colour, ImageFile, Packing
from restore_cli.files.storage import Pixels

_ORIENTATION = 274
_JPEG = (6, 7, 33007, 34892)
_NOT_LIGHT = (PHOTOMETRIC.YCBCR, PHOTOMETRIC.CIELAB, PHOTOMETRIC.ICCLAB, PHOTOMETRIC.ITULAB)
_CONVERT = "Convert it with ImageMagick (magick INPUT -compress zip out.tif) or gdal_translate."


class Look(NamedTuple):
    """A page as it is displayed. Those that look alike make one stack, however each is stored."""

    size: tuple[int, int, int]
    colour: Colour
    samples: int
    alpha: int | None
    dtype: str


def look_of(page: TiffPage) -> Look:
    rows, cols = (page.imagelength, page.imagewidth)[:: -1 if orientation_of(page) > 4 else 1]
    size = page.imagedepth, rows, cols
    if _has_palette(page):
        return Look(size, "rgb", 3, None, _palette(page).dtype.name)
    colours = page.samplesperpixel - len(page.extrasamples)
    colour: Colour = "grey"
    if page.photometric in (PHOTOMETRIC.RGB, PHOTOMETRIC.YCBCR) and colours >= 3:
        colour = "rgb"
    elif page.photometric == PHOTOMETRIC.SEPARATED and colours == 4:
        colour = "cmyk"
    alphas = [colours + at for at, kind in enumerate(page.extrasamples) if kind != EXTRASAMPLE.UNSPECIFIED]
    dtype = np.dtype(page.dtype).name.replace("bool", "uint8")
    return Look(size, colour, page.samplesperpixel, next(iter(alphas), None), dtype)


def coding_of(page: TiffPage) -> tuple[Any, ...]:
    """Equal for pages whose numbers mean the same."""
    palette = _palette(page).tobytes() if _has_palette(page) else None
    return page.shaped, page.dtype, page.bitspersample, page.photometric, palette


def orientation_of(page: TiffPage) -> int:
    return int(page.tags.valueof(_ORIENTATION, 1))


def only_tints(page: TiffPage) -> bool:
    """A microscope's colour table is a way to show its counts."""
    file = page.parent
    return page.bitspersample in (8, 16) and bool(file.is_imagej or file.pages.first.is_ome or file.is_lsm)


def require_readable(page: TiffPage) -> None:
    if page.photometric == PHOTOMETRIC.CFA:
        raise DataError("is a raw colour mosaic, whose neighbouring pixels differ in colour. Develop it first.")
    if page.compression not in tifffile.TIFF.DECOMPRESSORS:
        name = getattr(page.compression, "name", page.compression)
        raise DataError(f"is a TIFF with compression {name}, which cannot be read. {_CONVERT}")
    if page.dtype is None:
        raise DataError(f"is a TIFF with samples of {page.bitspersample} bits, which cannot be read. {_CONVERT}")
    if page.photometric in _NOT_LIGHT and not (page.photometric == PHOTOMETRIC.YCBCR and page.compression in _JPEG):
        raise DataError(f"holds {PHOTOMETRIC(page.photometric).name} colours, which are not light. Convert it to RGB.")
    if _has_palette(page) and page.samplesperpixel > 1:
        raise DataError("has a palette and further samples, which cannot be read. Convert it to RGB.")


def as_light(pixels: Pixels, axes: str, page: TiffPage, no_data: float | None) -> ImageFile:
    """Palettes are looked up, packed depths widened, and white-is-zero inverted, unless that is only for display."""
    look, bits = look_of(page), page.bitspersample
    if _has_palette(page):
        table = _palette(page)
        pixels = storage.transformed(pixels, lambda indices: table.take(indices, axis=0))
        pixels = pixels.squeeze(axes.index("S")) if "S" in axes else pixels
        return ImageFile(pixels=pixels, axes=axes.replace("S", "") + "S", colour="rgb")
    if isinstance(bits, int) and bits < 8:
        levels = np.rint(np.linspace(0, 255, 2**bits)).astype(np.uint8)
        pixels = storage.transformed(pixels, levels.take)
        no_data = float(levels[int(no_data)]) if no_data is not None and no_data in range(2**bits) else None
    image_file = ImageFile(
        pixels=pixels, axes=axes, colour=look.colour, alpha=look.alpha if "S" in axes else None, no_data=no_data
    )
    is_inverted = page.photometric == PHOTOMETRIC.MINISWHITE and not page.parent.is_imagej
    if not (is_inverted and image_file.dtype.kind == "u" and image_file.size_of("S") == 1):
        return image_file
    white = 2 ** max(bits, 8) - 1
    blank = int(white - no_data) if no_data is not None and 0 <= no_data <= white else None
    packing = Packing(format="TIFF", dtype=image_file.dtype, blank=blank, ceiling=white)
    return replace(
        image_file,
        pixels=storage.transformed(pixels, lambda stored: white - stored),
        no_data=blank,
        inverted_from=white,
        packing=packing if white < image_file.full_scale else None,
    )


def _has_palette(page: TiffPage) -> bool:
    return page.photometric == PHOTOMETRIC.PALETTE and page.colormap is not None and not only_tints(page)


def _palette(page: TiffPage) -> Pixels:
    """In 8 bits if it has no more."""
    table = np.asarray(page.colormap).T
    if table.max() < 256 or not (table % 257).any() or not (table % 256).any():
        return (table if table.max() < 256 else table >> 8).astype(np.uint8)
    return table
