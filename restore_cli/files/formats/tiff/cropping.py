"""Moves a TIFF's georeferencing, and ImageJ's and OME's coordinates, to a crop of the image."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import tifffile

from restore_cli.files.channels import number_in
from restore_cli.files.crop_box import CropBox, dropped_by_crop
from restore_cli.files.formats.tiff import ome_cropping
from restore_cli.files.formats.tiff.tags import PageTags, TiffNative
from restore_cli.files.image_file import ImageFile
from restore_cli.files.photo_cropping import cropped_resources, cropped_xmp

_Tags = dict[int, tuple[int, int, int, Any]]  # each one's code, type, count and value, by its code

_X_POSITION = 286
_Y_POSITION = 287
_PIXEL_SCALE = 33550
_TIE_POINTS = 33922
_TRANSFORMATIONS = (33920, 34264)  # Intergraph's and GeoTIFF's matrices of 4 by 4
_PHOTOSHOP = 34377
_GDAL_METADATA = 42112
_IMAGEJ_COUNTS = 50838
_IMAGEJ_METADATA = 50839
_RATIONAL_POLYNOMIALS = 50844
_MICRO_MANAGER = 51123

_GDAL_STATISTIC = re.compile(rb'\s*<Item name="STATISTICS_[^>]*>[^<]*</Item>')
_IMAGEJ_DRAWINGS = (b"roi ", b"over")
_LARGEST_LONG = 2**32 - 1


def cropped_native(image_file: ImageFile, box: CropBox) -> tuple[TiffNative, list[str]]:
    """Return the tags and descriptions of the picture's crop, and warnings."""
    native: TiffNative = image_file.metadata.native_to("TIFF")
    dropped: list[str] = []
    first, *later = (_cropped_page(page, box, native.byte_order, dropped) for page in (native.first, *native.later))
    xml, warnings = ome_cropping.cropped(native.ome_xml, native.ome_images, box) if native.ome_xml else (None, [])
    imagej = native.imagej and _with_origin_moved(native.imagej, box)
    return replace(native, first=first, later=later, ome_xml=xml, imagej=imagej), dropped_by_crop(dropped) + warnings


def _cropped_page(page: PageTags, box: CropBox, byte_order: str, dropped: list[str]) -> PageTags:
    """Return one page's tags for the crop, and add the names of what is left out to `dropped`."""
    tags: _Tags = {tag[0]: tag for tag in page.copied}
    _move_georeferencing(tags, box, byte_order)
    _move_position(tags, page, box)
    if _remove_drawings(tags, byte_order):
        dropped.append("ImageJ's selection and overlay")
    if tags.pop(_MICRO_MANAGER, None):
        dropped.append("Micro-Manager's record of each plane")
    if _PHOTOSHOP in tags and isinstance(tags[_PHOTOSHOP][3], bytes):
        resources, names = cropped_resources(tags[_PHOTOSHOP][3])
        if names:
            _set_bytes(tags, _PHOTOSHOP, resources)
        dropped += names
    if _GDAL_METADATA in tags:  # GDAL computes the statistics again when they are asked for
        _set_bytes(tags, _GDAL_METADATA, _GDAL_STATISTIC.sub(b"", tags[_GDAL_METADATA][3]))
    return replace(page, copied=tuple(tags.values()), xmp=cropped_xmp(page.xmp, box)[0])


def _set_bytes(tags: _Tags, code: int, value: bytes) -> None:
    """Give a tag another value of its own type, or remove it if that is empty."""
    field_type = tags[code][1]
    item_bytes = np.dtype(tifffile.TIFF.DATA_FORMATS[field_type][-1].replace("s", "B")).itemsize
    tags[code] = code, field_type, len(value) // item_bytes, value
    if not value:
        del tags[code]


def _move_georeferencing(tags: _Tags, box: CropBox, byte_order: str) -> None:
    """Move the mappings from raster to model space (OGC GeoTIFF 1.1), and a satellite's rational polynomials."""
    doubles = {
        code: np.frombuffer(value, byte_order + "f8").copy()
        for code, field_type, _, value in tags.values()
        if field_type == tifffile.DATATYPE.DOUBLE
    }
    points = doubles.get(_TIE_POINTS, np.empty(0))  # each is a column, a row, a depth, and the model's X, Y and Z
    scale = doubles.get(_PIXEL_SCALE, np.empty(0))
    if len(points) == 6 and len(scale) >= 2:  # many readers take the one tie point for the corner, so it stays there
        points[3] += box.left * scale[0]
        points[4] -= box.top * scale[1]
    else:
        points[0::6] -= box.left
        points[1::6] -= box.top
    for code in _TRANSFORMATIONS:
        if len(doubles.get(code, ())) >= 16:
            matrix = doubles[code][:16].reshape(4, 4)
            matrix[:, 3] += box.left * matrix[:, 0] + box.top * matrix[:, 1]
    if len(doubles.get(_RATIONAL_POLYNOMIALS, ())) >= 4:
        doubles[_RATIONAL_POLYNOMIALS][2:4] -= box.top, box.left  # LINE_OFF and SAMP_OFF
    for code, values in doubles.items():
        _set_bytes(tags, code, values.tobytes())


def _move_position(tags: _Tags, page: PageTags, box: CropBox) -> None:
    """Move XPosition and YPosition, which are in the unit of the resolution."""
    resolution = page.resolution or ((1, 1), (1, 1))
    for code, offset, (pixels, length) in zip((_X_POSITION, _Y_POSITION), (box.left, box.top), resolution, strict=True):
        if code in tags and tags[code][1:3] == (tifffile.DATATYPE.RATIONAL, 1) and tags[code][3][1]:
            numerator, denominator = tags[code][3]
            position = numerator / denominator + offset * length / pixels
            denominator = max(1, int(_LARGEST_LONG / (position + 1)))
            tags[code] = (*tags[code][:3], (min(round(position * denominator), _LARGEST_LONG), denominator))


def _remove_drawings(tags: _Tags, byte_order: str) -> bool:
    """Remove the selection and the overlay from ImageJ's metadata, and return whether there were any.

    One tag has the sizes of the blocks in the other. The first block is a mark, and then each kind of block with the
    number of them. The kinds are four letters, stored as a number in the file's byte order.
    """
    if not (_IMAGEJ_COUNTS in tags and _IMAGEJ_METADATA in tags and tags[_IMAGEJ_COUNTS][1] == tifffile.DATATYPE.LONG):
        return False
    long = np.dtype(byte_order + "u4")
    data = tags[_IMAGEJ_METADATA][3]
    sizes = np.frombuffer(tags[_IMAGEJ_COUNTS][3], long).tolist()
    ends = np.cumsum(sizes, dtype=int)
    header, *blocks = [data[end - size : end] for size, end in zip(sizes, ends, strict=True)] or [b""]
    kept_header = header[:4]
    kept_blocks = []
    for at in range(4, len(header) - 7, 8):
        kind, count = np.frombuffer(header, long, 2, at).tolist()
        if kind.to_bytes(4) not in _IMAGEJ_DRAWINGS:
            kept_header += header[at : at + 8]
            kept_blocks += blocks[:count]
        blocks = blocks[count:]
    if kept_header == header:
        return False
    kept = [kept_header, *kept_blocks] if kept_blocks else []
    _set_bytes(tags, _IMAGEJ_COUNTS, np.array([len(block) for block in kept], long).tobytes())
    _set_bytes(tags, _IMAGEJ_METADATA, b"".join(kept))
    return True


def _with_origin_moved(description: bytes, box: CropBox) -> bytes:
    """Move ImageJ's origin, which is the pixel at which its calibrated coordinates are zero."""
    for key, offset in ((b"xorigin", box.left), (b"yorigin", box.top)):
        line = re.compile(rb"^%s=(.*)\n?" % key, re.MULTILINE)
        found = line.search(description)
        origin = number_in(found[1].decode("latin-1")) if found else 0.0
        description = line.sub(b"", description).rstrip() + b"\n%s=%.15g\n" % (key, origin - offset)
    return description
