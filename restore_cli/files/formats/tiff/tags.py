"""A TIFF's tags: those that any format can hold, those copied to another TIFF byte for byte, and those lost."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import tifffile

from restore_cli.files.formats.tiff import ome
from restore_cli.files.metadata import Metadata, Native, PixelSize

NO_DATA, XMP, _DESCRIPTION, _ICC = 42113, 700, 270, 34675
SOFTWARE = 305

# How the pixels are laid out, and what is carried in fields of its own.
_REWRITTEN = {
    *range(254, 267),
    _DESCRIPTION,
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
_REWRITTEN |= {330, 332, *range(338, 342), 347, *range(512, 533), XMP, _ICC, 32995, 32996, 32997, 32998}
_GEOGRAPHIC = {33550, 33920, 33922, 34264, 34735, 34736, 34737, 42112, 50844}
# Numbers that are known to hold no offset into the file. Text never does.
_COPIED = {286, 287, 301, 318, 319, 33723, 34377, 50838, 50839, *_GEOGRAPHIC}
_UNREMARKABLE = {SOFTWARE, NO_DATA}
_LOSSLESS = {5, 8, 32946, 32773, 34925, 50000}  # LZW, Deflate twice, PackBits, LZMA, Zstandard
_DEFLATE = 8
_INCHES = {2: 1.0, 3: 1 / 2.54, 4: 1 / 25.4, 5: 1 / 25400}
_LEAST_MICROSCOPE_DPI = 5000  # anything coarser is a print size and says nothing about the scene


@dataclass(frozen=True, kw_only=True)
class TiffNative:
    """`copied` are in `byte_order`. `imagej`, `ome_xml` and `shaped` are the three kinds of structured description."""

    byte_order: str = "<"
    copied: Sequence[tuple[int, int, int, bytes, bool]] = ()
    resolution: tuple[Any, Any] | None = None
    resolution_unit: int | None = None
    compression: int | None = None
    tiled: bool = False
    big: bool = False
    swapped: bool = False
    samples: int = 0
    stored_kind: str = "u"
    photometric: int | None = None
    extra_samples: tuple[int, ...] = ()
    colour_table: Any = None
    imagej: bytes | None = None
    ome_xml: str | None = None
    ome_images: Sequence[int] = ()
    shaped: dict[str, Any] | None = None


def metadata_of(file: tifffile.TiffFile, page: tifffile.TiffPage, series: list[int]) -> tuple[Metadata, list[str]]:
    """Of these series, the first of which starts with `page`; and the names of what cannot be kept."""
    tags = [tag for tag in page.tags.values() if tag.code not in _REWRITTEN]
    copied = [tag for tag in tags if tag.code in _COPIED or tag.dtype == tifffile.DATATYPE.ASCII]
    lost = [tag.name for tag in tags if tag not in copied]
    description = _raw(file, file.pages.first.tags.get(_DESCRIPTION) if file.is_imagej else page.tags.get(_DESCRIPTION))
    kind = file.series[series[0]].kind
    swapped = page.tags.valueof(274, 1) > 4
    resolution = (page.tags.valueof(282), page.tags.valueof(283))[:: -1 if swapped else 1]
    has_resolution = all(isinstance(part, tuple) and len(part) == 2 and min(part) > 0 for part in resolution)
    native = TiffNative(
        byte_order=file.byteorder,
        copied=[(tag.code, tag.dtype, tag.count, _raw(file, tag), True) for tag in copied],
        resolution=resolution if has_resolution else None,
        resolution_unit=page.resolutionunit,
        compression=None if page.compression == 1 else page.compression if page.compression in _LOSSLESS else _DEFLATE,
        tiled=page.is_tiled,
        big=file.is_bigtiff,
        swapped=swapped,
        samples=page.samplesperpixel,
        stored_kind=np.dtype(page.dtype).kind.replace("b", "u"),
        photometric=page.photometric,
        extra_samples=tuple(page.extrasamples),
        colour_table=page.colormap if file.is_imagej else None,
        imagej=description.rstrip(b"\0") if kind == "imagej" else None,
        ome_xml=file.ome_metadata if kind == "ome" else None,
        ome_images=series,
        shaped=dict((file.shaped_metadata or [{}])[0]) if kind == "shaped" else None,
    )
    is_plain = not ((page.is_shaped and description.startswith((b"{", b"shape="))) or page.is_imagej or page.is_ome)
    dpi = None
    if has_resolution and page.resolutionunit in _INCHES:
        across, down = (count / length / _INCHES[page.resolutionunit] for count, length in resolution)
        dpi = across, down
    metadata = Metadata(
        icc=_raw(file, page.tags.get(_ICC)) or None,
        dpi=dpi,
        xmp=_raw(file, page.tags.get(XMP)) or None,
        comment=(description.rstrip(b"\0") or None) if is_plain else None,
        **_calibration(file, native, dpi),
        native=Native("TIFF", _names(native), native),
    )
    return metadata, lost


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
    if native.imagej and native.resolution:
        imagej = file.imagej_metadata or {}
        unit, spacing = str(imagej.get("unit", "")), imagej.get("spacing")
        across, down = (length / count for count, length in native.resolution)
        return {
            "pixel_size": PixelSize.of(across, unit),
            "row_spacing": PixelSize.of(down, str(imagej.get("yunit", unit))),
            "slice_spacing": PixelSize.of(abs(spacing), str(imagej.get("zunit", unit)))
            if isinstance(spacing, int | float)
            else None,
        }
    return {"pixel_size": PixelSize.of(1 / dpi[0], "inch")} if dpi and dpi[0] > _LEAST_MICROSCOPE_DPI else {}


def _names(native: TiffNative) -> tuple[str, ...]:
    codes = {tag[0] for tag in native.copied}
    present = {
        "ImageJ axes and calibration": native.imagej,
        "OME metadata": native.ome_xml,
        "georeferencing": codes & _GEOGRAPHIC,
        "TIFF tags": codes - _GEOGRAPHIC - _UNREMARKABLE or set(native.shaped or ()) - {"shape", "axes"},
        "note that alpha is premultiplied": tifffile.EXTRASAMPLE.ASSOCALPHA in native.extra_samples,
    }
    return tuple(name for name, found in present.items() if found)
