"""A TIFF's tags: those that any format can hold, those copied to another TIFF byte for byte, and those lost."""

import math
import struct
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, BinaryIO, cast

import numpy as np
import tifffile

from restore_cli.files import exif
from restore_cli.files.formats.tiff import fiji_optics, meaning, ome
from restore_cli.files.formats.tiff.layout import Layout
from restore_cli.files.metadata import Metadata, Native, PixelSize, grid_in

NO_DATA, XMP, DESCRIPTION, ICC = 42113, 700, 270, 34675
SOFTWARE = 305
IPTC = 33723
_ORIENTATION = 274

# How the pixels are laid out, and what is carried in fields of its own.
_REWRITTEN = {
    *range(254, 267),
    DESCRIPTION,
    273,
    274,
    *range(277, 285),
    292,
    293,
    296,
    297,
    317,
    320,
    *range(322, 326),
}
_REWRITTEN |= {330, 332, *range(338, 342), 347, *range(512, 533), XMP, ICC, 32995, 32996, 32997, 32998}
_GEOGRAPHIC = {33550, 33920, 33922, 34264, 34735, 34736, 34737, 42112, 50844}
# Windows' rating, title, comment, author, keywords and subject, and Epson's Print Image Matching.
_OF_PHOTOGRAPHS = {18246, 18249, *range(40091, 40096), 50341}
# The tags of a page that other formats hold in their EXIF data: make, model, date, artist, copyright and the like.
_SHARED_WITH_EXIF = {271, 272, _ORIENTATION, SOFTWARE, 306, 315, 33432, *_OF_PHOTOGRAPHS}
# Numbers that are known to hold no offset into the file. Text never does.
_COPIED = {286, 287, 301, 318, 319, IPTC, 34377, 50838, 50839, *_GEOGRAPHIC, *_OF_PHOTOGRAPHS}
_UNREMARKABLE = {SOFTWARE, NO_DATA}
_LOSSLESS = {5, 8, 32946, 32773, 34925, 50000}  # LZW, Deflate twice, PackBits, LZMA, Zstandard
_DEFLATE = 8
_RATIONALS: dict[int, str] = {tifffile.DATATYPE.RATIONAL: "I", tifffile.DATATYPE.SRATIONAL: "i"}
_INCHES = {2: 1.0, 3: 1 / 2.54, 4: 1 / 25.4, 5: 1 / 25400}
_LEAST_MICROSCOPE_DPI = 5000  # anything coarser is a print size and says nothing about the scene


@dataclass(frozen=True, kw_only=True)
class PageTags:
    """What one page says of itself. `copied` are as tifffile writes them, in the file's byte order."""

    copied: tuple[tuple[int, int, int, Any], ...] = ()
    resolution: tuple[Any, Any] | None = None
    resolution_unit: int | None = None
    comment: bytes | None = None
    icc: bytes | None = None
    xmp: bytes | None = None


@dataclass(frozen=True, kw_only=True)
class TiffNative:
    """`imagej`, `ome_xml` and `shaped` are the three kinds of structured description.

    `later` are the tags of the pages after the first, if any of them has something to say.
    """

    byte_order: str = "<"
    first: PageTags = field(default_factory=PageTags)
    later: Sequence[PageTags] = ()
    compression: int | None = None
    tiled: bool = False
    big: bool = False
    swapped: bool = False
    samples: int = 0
    stored_kind: str = "u"
    extra_samples: tuple[int, ...] = ()
    colour_table: Any = None
    is_shown_inverted: bool = False
    imagej: bytes | None = None
    ome_xml: str | None = None
    ome_images: Sequence[int] = ()
    shaped: dict[str, Any] | None = None


def metadata_of(file: tifffile.TiffFile, layout: Layout) -> tuple[Metadata, list[str]]:
    """And the names of what cannot be kept."""
    page, kind = layout.first, layout.kind
    pages = [each.aspage() for each in layout.pages if not each.is_virtual] or [page]
    first, *later = (_page_tags(file, each) for each in pages)
    exif_block = _exif_block(file, page)
    lost = []
    for index, each in enumerate(pages):
        carried = _REWRITTEN | {exif.EXIF_POINTER, exif.GPS_POINTER} if exif_block and index == 0 else _REWRITTEN
        lost += [tag.name for tag in each.tags.values() if not (is_copied(tag.code, tag.dtype) or tag.code in carried)]
    shaped = [dict(each) for each in file.shaped_metadata or [{}]] if kind == "shaped" else [{}]
    if any(each != shaped[0] and set(each) - {"shape", "axes"} for each in shaped):
        lost.append("the later pages' descriptions")
    is_inverted = page.photometric == tifffile.PHOTOMETRIC.MINISWHITE
    native = TiffNative(
        byte_order=file.byteorder,
        first=first,
        later=later if any(_says_more(each, first) for each in later) else (),
        compression=None if page.compression == 1 else page.compression if page.compression in _LOSSLESS else _DEFLATE,
        tiled=page.is_tiled,
        big=file.is_bigtiff,
        swapped=meaning.orientation_of(page) > 4,
        samples=page.samplesperpixel,
        stored_kind=np.dtype(page.dtype).kind.replace("b", "u"),
        extra_samples=tuple(page.extrasamples),
        colour_table=page.colormap if meaning.only_tints(page) else None,
        is_shown_inverted=is_inverted
        and (file.is_imagej or page.samplesperpixel > 1 or np.dtype(page.dtype).kind in "if"),
        imagej=_imagej_description(file) if kind == "imagej" else None,
        ome_xml=file.ome_metadata if kind == "ome" else None,
        ome_images=layout.series,
        shaped=shaped[0] if kind == "shaped" else None,
    )
    dpi = None
    if first.resolution and page.resolutionunit in _INCHES:
        across, down = (count / length / _INCHES[page.resolutionunit] for count, length in first.resolution)
        dpi = across, down
    metadata = Metadata(
        icc=first.icc,
        dpi=dpi,
        exif=exif_block,
        xmp=first.xmp,
        comment=first.comment,
        psf_grid=grid_in(shaped[0].get("psf_grid")),
        **_calibration(file, native, dpi),
        native=Native("TIFF", _names(native), native),
    )
    if native.imagej and page.samplesperpixel == 1:
        metadata = replace(metadata, channels=fiji_optics.channels_in(file.imagej_metadata or {}))
    return metadata, list(dict.fromkeys(lost))


def _page_tags(file: tifffile.TiffFile, page: tifffile.TiffPage) -> PageTags:
    resolution = (page.tags.valueof(282), page.tags.valueof(283))[:: -1 if meaning.orientation_of(page) > 4 else 1]
    has_resolution = all(isinstance(part, tuple) and len(part) == 2 and min(part) > 0 for part in resolution)
    text = _raw(file, page.tags.get(DESCRIPTION)).rstrip(b"\0")
    is_structured = (page.is_shaped and text.startswith((b"{", b"shape="))) or page.is_imagej or page.is_ome
    return PageTags(
        copied=tuple(
            (tag.code, tag.dtype, tag.count, value_to_write(_raw(file, tag), tag.dtype, file.byteorder))
            for tag in page.tags.values()
            if is_copied(tag.code, tag.dtype)
        ),
        resolution=resolution if has_resolution else None,
        resolution_unit=page.resolutionunit,
        comment=None if is_structured else text or None,
        icc=_raw(file, page.tags.get(ICC)) or None,
        xmp=_raw(file, page.tags.get(XMP)) or None,
    )


def _exif_block(file: tifffile.TiffFile, page: tifffile.TiffPage) -> bytes | None:
    """Return the page's EXIF and GPS directories as other formats hold them, or None if it has none that are sound."""
    encoding = exif.Encoding(file.byteorder, file.is_bigtiff)
    if exif.EXIF_POINTER not in page.tags and exif.GPS_POINTER not in page.tags:
        return None
    try:
        main = exif.read_directory(cast(BinaryIO, file.filehandle), page.offset, encoding)
    except ValueError:
        return None
    fields = {code: value for code, value in main.fields.items() if code in _SHARED_WITH_EXIF}
    return exif.pack_block(exif.Directory(fields, main.children), file.byteorder)


def is_copied(code: int, field_type: int) -> bool:
    """Say whether a tag can go into another file as it is. Rationals, like text, hold no offset into the file."""
    is_safe = code in _COPIED or field_type == tifffile.DATATYPE.ASCII or field_type in _RATIONALS
    return is_safe and code not in _REWRITTEN


def value_to_write(raw: bytes, field_type: int, byte_order: str) -> bytes | tuple[int, ...]:
    """Return a tag's bytes as tifffile takes them. Given as bytes, a rational would be counted as two."""
    if field_type not in _RATIONALS:
        return raw
    return struct.unpack(f"{byte_order}{len(raw) // 4}{_RATIONALS[field_type]}", raw)


def _says_more(page: PageTags, first: PageTags) -> bool:
    """Than every page of a stack is given anyway."""
    own = replace(page, copied=tuple(tag for tag in page.copied if tag[0] != SOFTWARE))
    if own.resolution is None:
        own = replace(own, resolution=first.resolution, resolution_unit=first.resolution_unit)
    return own != PageTags(resolution=first.resolution, resolution_unit=first.resolution_unit)


def _imagej_description(file: tifffile.TiffFile) -> bytes:
    texts = [_raw(file, tag).rstrip(b"\0") for tag in file.pages.first.tags.getall(DESCRIPTION) or ()]
    return next((text for text in texts if text.startswith((b"ImageJ=", b"SCIFIO="))), texts[0])


def no_data_of(page: tifffile.TiffPage) -> float | None:
    """tifffile's own reading gives 0 when there is no tag, and for the least float32."""
    try:
        value = float(str(page.tags.valueof(NO_DATA)).replace(",", "."))
    except ValueError:
        return None
    return None if math.isnan(value) else value


def _raw(file: tifffile.TiffFile, tag: tifffile.TiffTag | None) -> bytes:
    if tag is None:
        return b""
    file.filehandle.seek(tag.valueoffset)
    return file.filehandle.read(tag.valuebytecount)


def _calibration(file: tifffile.TiffFile, native: TiffNative, dpi: tuple[float, float] | None) -> dict[str, Any]:
    if native.ome_xml:
        return ome.calibration(native.ome_xml, native.ome_images[0])
    if native.imagej and native.first.resolution:
        imagej = file.imagej_metadata or {}
        unit = str(imagej.get("unit", ""))
        spacing = imagej.get("spacing", 1 if "slices" in imagej else None)  # ImageJ leaves out a spacing of 1
        across, down = (length / count for count, length in native.first.resolution)
        return {
            "pixel_size": PixelSize.of(across, unit),
            "row_spacing": PixelSize.of(down, str(imagej.get("yunit", unit))),
            "slice_spacing": PixelSize.of(abs(spacing), str(imagej.get("zunit", unit)))
            if isinstance(spacing, int | float)
            else None,
        }
    if dpi and dpi[0] > _LEAST_MICROSCOPE_DPI:
        return {"pixel_size": PixelSize.of(1 / dpi[0], "inch"), "row_spacing": PixelSize.of(1 / dpi[1], "inch")}
    return {}


def _names(native: TiffNative) -> tuple[str, ...]:
    codes = {tag[0] for page in (native.first, *native.later) for tag in page.copied}
    present = {
        "ImageJ axes and calibration": native.imagej,
        "OME metadata": native.ome_xml,
        "georeferencing": codes & _GEOGRAPHIC,
        "TIFF tags": codes - _GEOGRAPHIC - _UNREMARKABLE or set(native.shaped or ()) - {"shape", "axes"},
        "later pages' descriptions": any(page.comment for page in native.later),
        "colour table": native.colour_table is not None,
        "note that low values are shown as white": native.is_shown_inverted,
        "note that alpha is premultiplied": tifffile.EXTRASAMPLE.ASSOCALPHA in native.extra_samples,
    }
    return tuple(name for name, found in present.items() if found)
