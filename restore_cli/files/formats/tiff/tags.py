"""Collect a TIFF's metadata, and name the tags that no output can keep.

What other formats can also hold goes into the fields of `Metadata`. What only a TIFF output can keep goes into the
"native" record, `TiffNative`. A "shaped" description is the JSON in which tifffile saves an array's shape.

Tags are taken as raw bytes from the file, not as tifffile interprets them, so that they are written back exactly.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, BinaryIO, cast

import numpy as np
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, RESUNIT, TiffFile, TiffPage, TiffTag

from restore_cli.files import exif
from restore_cli.files.formats.tiff import codes, fiji_optics, ome, photometric
from restore_cli.files.formats.tiff.layout import Layout
from restore_cli.files.formats.tiff.native import PageTags, Tag, TiffNative
from restore_cli.files.metadata import Metadata, Native, PixelSize, grid_in

_LOSSLESS_COMPRESSIONS = {
    COMPRESSION.LZW,
    COMPRESSION.ADOBE_DEFLATE,
    COMPRESSION.DEFLATE,
    COMPRESSION.PACKBITS,
    COMPRESSION.LZMA,
    COMPRESSION.ZSTD,
}
_INCHES_PER_UNIT: dict[int, float] = {
    RESUNIT.INCH: 1.0,
    RESUNIT.CENTIMETER: 1 / 2.54,
    RESUNIT.MILLIMETER: 1 / 25.4,
    RESUNIT.MICROMETER: 1 / 25400,
}
_LEAST_MICROSCOPE_DPI = 5000  # a heuristic: a lower resolution is taken for a print setting, not a pixel size
_NOT_WORTH_A_WARNING = {codes.SOFTWARE, codes.GDAL_NO_DATA}  # tags that an output in another format drops silently
_SHAPE_KEYS = {"shape", "axes"}  # in tifffile's JSON; any other key is the user's


def metadata_of(file: TiffFile, layout: Layout) -> tuple[Metadata, list[str]]:
    """Return the metadata of the image that `layout` describes, and the names of the tags that cannot be kept."""
    # A "virtual" page is one that tifffile infers. It has no tags in the file.
    pages = [page.aspage() for page in layout.pages if not page.is_virtual] or [layout.first]
    shaped: list[dict[str, Any]] = []
    if layout.kind == "shaped":
        shaped = [dict(description) for description in file.shaped_metadata or [{}]]
    native = _native_of(file, layout, pages, shaped[0] if shaped else None)
    exif_block = _exif_block(file, layout.first)

    lost = _lost_tags(pages, keeps_exif=bool(exif_block))
    # Each stack has its own JSON, and only the first JSON is kept. Report a loss if a later one has custom keys.
    if any(description != shaped[0] and set(description) - _SHAPE_KEYS for description in shaped):
        lost.append("the later pages' descriptions")

    dpi = _dpi_of(native.first.resolution, layout.first.resolutionunit)
    metadata = Metadata(
        icc=native.first.icc,
        dpi=dpi,
        exif=exif_block,
        xmp=native.first.xmp,
        comment=native.first.comment,
        psf_grid=grid_in((native.shaped or {}).get("psf_grid")),  # the grid's shape, if the file holds a grid of PSFs
        **_calibration(file, native, dpi),
        native=Native("TIFF", _names_of_contents(native), native),
    )
    if native.imagej and native.samples == 1:
        metadata = replace(metadata, channels=fiji_optics.channels_in(file.imagej_metadata or {}))
    return metadata, lost


def no_data_of(page: TiffPage) -> float | None:
    """Return the value that GDAL's tag declares to mean no data, unless there is none or it is NaN.

    tifffile's `nodata` is of no use here. It is 0 if there is no tag, and also if the tag is the most negative float32.
    """
    try:
        value = float(str(page.tags.valueof(codes.GDAL_NO_DATA)).replace(",", "."))
    except ValueError:
        return None
    return None if math.isnan(value) else value


def _native_of(file: TiffFile, layout: Layout, pages: Sequence[TiffPage], shaped: dict[str, Any] | None) -> TiffNative:
    """Return the record from which the writer makes a TIFF like this one."""
    page = layout.first
    first, *later = (_page_tags(file, each) for each in pages)
    kind = np.dtype(page.dtype).kind
    # An image that stores white as zero is normally inverted on reading. These are the exceptions.
    keeps_values = file.is_imagej or page.samplesperpixel > 1 or kind in "if"
    return TiffNative(
        byte_order=file.byteorder,
        first=first,
        later=later if any(_has_own_tags(each, first) for each in later) else (),
        compression=_output_compression(page.compression),
        is_tiled=page.is_tiled,
        is_big=file.is_bigtiff,
        is_transposed=photometric.is_transposed(page),
        samples=page.samplesperpixel,
        stored_kind="u" if kind == "b" else kind,  # booleans are read as uint8
        extra_samples=tuple(page.extrasamples),
        colour_table=page.colormap if photometric.palette_only_tints(page) else None,
        is_shown_inverted=page.photometric == PHOTOMETRIC.MINISWHITE and keeps_values,
        imagej=_imagej_description(file) if layout.kind == "imagej" else None,
        ome_xml=file.ome_metadata if layout.kind == "ome" else None,
        ome_images=layout.series,
        shaped=shaped,
    )


def _output_compression(compression: int) -> int | None:
    """Return the output's compression, or None for an uncompressed input. A lossy or rare one becomes Deflate."""
    if compression == COMPRESSION.NONE:
        return None
    return compression if compression in _LOSSLESS_COMPRESSIONS else COMPRESSION.ADOBE_DEFLATE


def _page_tags(file: TiffFile, page: TiffPage) -> PageTags:
    """Return the tags of one page that are carried over."""
    resolution = (page.tags.valueof(codes.X_RESOLUTION), page.tags.valueof(codes.Y_RESOLUTION))
    if photometric.is_transposed(page):
        resolution = resolution[::-1]
    has_resolution = all(isinstance(ratio, tuple) and len(ratio) == 2 and min(ratio) > 0 for ratio in resolution)
    description = _raw_value(file, page.tags.get(codes.DESCRIPTION)).rstrip(b"\0")
    is_shaped = page.is_shaped and description.startswith((b"{", b"shape="))
    is_free_text = not (is_shaped or page.is_imagej or page.is_ome)
    return PageTags(
        copied=tuple(
            Tag.from_bytes(tag.code, tag.dtype, tag.count, _raw_value(file, tag), file.byteorder)
            for tag in page.tags.values()
            if codes.is_copied(tag.code, tag.dtype)
        ),
        resolution=resolution if has_resolution else None,
        resolution_unit=page.resolutionunit,
        comment=description if description and is_free_text else None,
        icc=_raw_value(file, page.tags.get(codes.ICC_PROFILE)) or None,
        xmp=_raw_value(file, page.tags.get(codes.XMP)) or None,
    )


def _has_own_tags(page: PageTags, first: PageTags) -> bool:
    """Say whether a later page has tags worth keeping.

    The software's name does not count. Nor does a resolution that equals the first page's.
    """
    page = replace(page, copied=tuple(tag for tag in page.copied if tag.code != codes.SOFTWARE))
    if page.resolution is None:
        page = replace(page, resolution=first.resolution, resolution_unit=first.resolution_unit)
    bare_page = PageTags(resolution=first.resolution, resolution_unit=first.resolution_unit)
    return page != bare_page


def _lost_tags(pages: Sequence[TiffPage], *, keeps_exif: bool) -> list[str]:
    """Name, once each, the tags that are neither copied nor written anew. Only the first page's EXIF can be kept."""
    names = []
    for number, page in enumerate(pages):
        rewritten = codes.REWRITTEN
        if keeps_exif and number == 0:
            rewritten = rewritten | {exif.EXIF_POINTER, exif.GPS_POINTER}
        for tag in page.tags.values():
            if tag.code not in rewritten and not codes.is_copied(tag.code, tag.dtype):
                names.append(tag.name)
    return list(dict.fromkeys(names))


def _exif_block(file: TiffFile, page: TiffPage) -> bytes | None:
    """Return the page's EXIF and GPS directories as a block for other formats, or None if missing or damaged."""
    if exif.EXIF_POINTER not in page.tags and exif.GPS_POINTER not in page.tags:
        return None
    encoding = exif.Encoding(file.byteorder, file.is_bigtiff)
    try:
        main = exif.read_directory(cast(BinaryIO, file.filehandle), page.offset, encoding)
    except ValueError:
        return None
    fields = {code: value for code, value in main.fields.items() if code in codes.SHARED_WITH_EXIF}
    return exif.pack_block(exif.Directory(fields, main.children), file.byteorder)


def _imagej_description(file: TiffFile) -> bytes:
    """Return ImageJ's description, which need not be the only one on the first page."""
    tags = file.pages.first.tags.getall(codes.DESCRIPTION) or ()
    texts = [_raw_value(file, tag).rstrip(b"\0") for tag in tags]
    return next((text for text in texts if text.startswith((b"ImageJ=", b"SCIFIO="))), texts[0])


def _raw_value(file: TiffFile, tag: TiffTag | None) -> bytes:
    """Return a tag's value as it is stored, or no bytes if there is no tag."""
    if tag is None:
        return b""
    file.filehandle.seek(tag.valueoffset)
    return file.filehandle.read(tag.valuebytecount)


def _dpi_of(resolution: tuple[Any, Any] | None, unit: int) -> tuple[float, float] | None:
    """Return the pixels per inch across and down, if there is a resolution and its unit is a length."""
    if not resolution or unit not in _INCHES_PER_UNIT:
        return None
    # Each resolution is a rational, pixels / length.
    across, down = (pixels / length / _INCHES_PER_UNIT[unit] for pixels, length in resolution)
    return across, down


def _calibration(file: TiffFile, native: TiffNative, dpi: tuple[float, float] | None) -> dict[str, Any]:
    """Return the fields of `Metadata` that give the pixel size.

    They come from OME's XML, or else from ImageJ's description, or else from a dpi high enough for a microscope.
    """
    if native.ome_xml:
        return ome.calibration(native.ome_xml, native.ome_images[0])
    if native.imagej and native.first.resolution:
        imagej = file.imagej_metadata or {}
        unit = str(imagej.get("unit", ""))
        across, down = (length / pixels for pixels, length in native.first.resolution)
        fields = {
            "pixel_size": PixelSize.of(across, unit),
            "row_spacing": PixelSize.of(down, str(imagej.get("yunit", unit))),
        }
        spacing = imagej.get("spacing", 1 if "slices" in imagej else None)  # ImageJ leaves out a spacing of 1
        if isinstance(spacing, int | float):
            fields["slice_spacing"] = PixelSize.of(abs(spacing), str(imagej.get("zunit", unit)))
        return fields
    if dpi and dpi[0] > _LEAST_MICROSCOPE_DPI:
        return {"pixel_size": PixelSize.of(1 / dpi[0], "inch"), "row_spacing": PixelSize.of(1 / dpi[1], "inch")}
    return {}


def _names_of_contents(native: TiffNative) -> tuple[str, ...]:
    """Name what the native record holds, for the warning that an output in another format loses it."""
    copied = {tag.code for page in (native.first, *native.later) for tag in page.copied}
    other_tags = copied - codes.GEOGRAPHIC - _NOT_WORTH_A_WARNING
    user_json_keys = set(native.shaped or ()) - _SHAPE_KEYS
    present = {
        "ImageJ axes and calibration": native.imagej,
        "OME metadata": native.ome_xml,
        "georeferencing": copied & codes.GEOGRAPHIC,
        "TIFF tags": other_tags or user_json_keys,
        "later pages' descriptions": any(page.comment for page in native.later),
        "colour table": native.colour_table is not None,
        "note that low values are shown as white": native.is_shown_inverted,
        "note that alpha is premultiplied": EXTRASAMPLE.ASSOCALPHA in native.extra_samples,
    }
    return tuple(name for name, is_present in present.items() if is_present)
