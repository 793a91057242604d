"""Turn the stored samples of a TIFF page into intensities, as its PhotometricInterpretation tag directs.

Samples may be grey, RGB or CMYK values, indices into a palette, or grey values in which zero is white. Other colour
spaces, such as Lab, are refused, because their components are not intensities that a PSF blurs.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, TiffPage

from restore_cli.errors import DataError
from restore_cli.files import storage
from restore_cli.files.formats.tiff import codes
from restore_cli.files.image_file import Colour, ImageFile, Packing
from restore_cli.files.storage import Pixels

UPRIGHT = 1  # the Orientation of a page that is stored as it is displayed
_LAST_UNTRANSPOSED = 4  # the orientations 5 to 8 swap the rows and the columns
# The decoders of these compressions convert YCbCr to RGB.
_JPEG_COMPRESSIONS = (COMPRESSION.OJPEG, COMPRESSION.JPEG, COMPRESSION.ALT_JPEG, COMPRESSION.JPEG_LOSSY)
_NOT_INTENSITIES = (PHOTOMETRIC.YCBCR, PHOTOMETRIC.CIELAB, PHOTOMETRIC.ICCLAB, PHOTOMETRIC.ITULAB)
_HOW_TO_CONVERT = "Convert it with ImageMagick (magick INPUT -compress zip out.tif) or gdal_translate."


class Appearance(NamedTuple):
    """A page as it is displayed. Pages of the same appearance form one stack, however each is stored."""

    size: tuple[int, int, int]  # depth, rows and columns
    colour: Colour
    samples: int
    alpha: int | None  # the index of the alpha sample
    dtype: str


def appearance_of(page: TiffPage) -> Appearance:
    """Return the size, colours and type that a page has once it is upright and its palette is applied."""
    if is_transposed(page):
        size = (page.imagedepth, page.imagewidth, page.imagelength)
    else:
        size = (page.imagedepth, page.imagelength, page.imagewidth)
    if _has_palette(page):
        return Appearance(size, "rgb", 3, None, _palette(page).dtype.name)

    colour_count = page.samplesperpixel - len(page.extrasamples)
    colour: Colour = "grey"
    if page.photometric in (PHOTOMETRIC.RGB, PHOTOMETRIC.YCBCR) and colour_count >= 3:
        colour = "rgb"
    elif page.photometric == PHOTOMETRIC.SEPARATED and colour_count == 4:
        colour = "cmyk"
    extras = enumerate(page.extrasamples, start=colour_count)
    alpha = next((sample for sample, kind in extras if kind != EXTRASAMPLE.UNSPECIFIED), None)
    dtype = np.dtype(page.dtype).name.replace("bool", "uint8")
    return Appearance(size, colour, page.samplesperpixel, alpha, dtype)


def coding_of(page: TiffPage) -> tuple[Any, ...]:
    """Return a key that is equal for pages whose stored numbers mean the same, and can be decoded as one array."""
    palette = _palette(page).tobytes() if _has_palette(page) else None
    # `page.shaped` is the page's shape in tifffile's fixed order of five axes.
    return page.shaped, page.dtype, page.bitspersample, page.photometric, palette


def orientation_of(page: TiffPage) -> int:
    """Return the page's Orientation tag, from 1 to 8."""
    return int(page.tags.valueof(codes.ORIENTATION, UPRIGHT))


def is_transposed(page: TiffPage) -> bool:
    """Say whether the page's stored rows are displayed as columns."""
    return orientation_of(page) > _LAST_UNTRANSPOSED


def palette_only_tints(page: TiffPage) -> bool:
    """Say whether a palette on this page would be only for display.

    That is so in a microscope's file, whose samples are intensities and not indices.
    """
    file = page.parent
    return page.bitspersample in (8, 16) and bool(file.is_imagej or file.pages.first.is_ome or file.is_lsm)


def require_readable(page: TiffPage) -> None:
    """Raise DataError, with a way to convert the file, if the page cannot be decoded into intensities."""
    if page.photometric == PHOTOMETRIC.CFA:
        raise DataError("is a raw colour mosaic, whose neighbouring pixels differ in colour. Develop it first.")
    if page.compression not in tifffile.TIFF.DECOMPRESSORS:
        name = getattr(page.compression, "name", page.compression)
        raise DataError(f"is a TIFF with compression {name}, which cannot be read. {_HOW_TO_CONVERT}")
    if page.dtype is None:
        raise DataError(f"is a TIFF with samples of {page.bitspersample} bits, which cannot be read. {_HOW_TO_CONVERT}")
    decodes_to_rgb = page.photometric == PHOTOMETRIC.YCBCR and page.compression in _JPEG_COMPRESSIONS
    if page.photometric in _NOT_INTENSITIES and not decodes_to_rgb:
        name = PHOTOMETRIC(page.photometric).name
        raise DataError(f"holds {name} colours, which are not intensities. Convert it to RGB.")
    if _has_palette(page) and page.samplesperpixel > 1:
        raise DataError("has a palette and further samples, which cannot be read. Convert it to RGB.")


def interpret(stored: Pixels, axes: str, page: TiffPage, no_data: float | None) -> ImageFile:
    """Return the stored samples of pages like `page` as an image of intensities.

    A palette is applied, depths below 8 bits are stretched to 8, and a white-is-zero image is inverted. Palettes and
    inversions that are only for display are left alone.
    """
    if _has_palette(page):
        palette = _palette(page)
        pixels = storage.transformed(stored, lambda indices: palette.take(indices, axis=0))
        if "S" in axes:
            pixels = pixels.squeeze(axes.index("S"))
        return ImageFile(pixels=pixels, axes=axes.replace("S", "") + "S", colour="rgb")

    pixels = stored
    bits = page.bitspersample  # a tuple if the samples differ, as in RGB of 5, 6 and 5 bits
    if isinstance(bits, int) and bits < 8:
        levels = np.rint(np.linspace(0, 255, 2**bits)).astype(np.uint8)
        pixels = storage.transformed(stored, levels.take)  # levels[stored], a piece at a time
        # The no-data value is stretched too, or dropped if no sample can have it.
        no_data = float(levels[int(no_data)]) if no_data is not None and no_data in range(2**bits) else None
    appearance = appearance_of(page)
    alpha = appearance.alpha if "S" in axes else None
    image_file = ImageFile(pixels=pixels, axes=axes, colour=appearance.colour, alpha=alpha, no_data=no_data)

    is_white_zero = page.photometric == PHOTOMETRIC.MINISWHITE and not page.parent.is_imagej
    if is_white_zero and image_file.dtype.kind == "u" and image_file.size_of("S") == 1:
        return _inverted(image_file, white=2 ** max(bits, 8) - 1)
    return image_file


def _inverted(image_file: ImageFile, white: int) -> ImageFile:
    """Return a white-is-zero image with its values subtracted from `white`. `inverted_from` lets a writer undo that."""
    no_data = None
    if image_file.no_data is not None and 0 <= image_file.no_data <= white:
        no_data = int(white - image_file.no_data)
    packing = None
    if white < image_file.full_scale:
        # For example, 12 bits in a uint16. Cap the output at `white`, as a larger value could not be inverted back.
        packing = Packing(format="TIFF", dtype=image_file.dtype, blank=no_data, ceiling=white)
    pixels = storage.transformed(image_file.pixels, lambda stored: white - stored)
    return replace(image_file, pixels=pixels, no_data=no_data, inverted_from=white, packing=packing)


def _has_palette(page: TiffPage) -> bool:
    """Say whether the page's samples are indices into a palette, and have no meaning without it."""
    return page.photometric == PHOTOMETRIC.PALETTE and page.colormap is not None and not palette_only_tints(page)


def _palette(page: TiffPage) -> Pixels:
    """Return the palette with the shape (levels, 3). TIFF stores 16 bits, but 8-bit colours become uint8."""
    table: Pixels = np.asarray(page.colormap).T
    if table.max() < 256:  # some programs write 8-bit values unscaled
        return table.astype(np.uint8)
    if (table % 257 == 0).all() or (table % 256 == 0).all():  # 8 bits are scaled to 16 by one of these factors
        return (table >> 8).astype(np.uint8)
    return table
