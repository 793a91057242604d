"""Move a TIFF's georeferencing, and ImageJ's and OME's coordinates, to a crop of the image.

Every pixel keeps its place in the scene. What cannot be moved is left out, and named in a warning.
"""

import re
from dataclasses import replace

import numpy as np
import tifffile
from tifffile import DATATYPE

from restore_cli.files.channels import number_in
from restore_cli.files.crop_box import CropBox, dropped_by_crop
from restore_cli.files.formats.tiff import codes, ome_cropping
from restore_cli.files.formats.tiff.native import PageTags, Tag, TiffNative
from restore_cli.files.image_file import ImageFile
from restore_cli.files.photo_cropping import cropped_resources, cropped_xmp

_Tags = dict[int, Tag]  # by their codes

_TIE_POINT_LENGTH = 6  # a pixel's column, row and depth, and then its map coordinates X, Y and Z
_MATRIX_LENGTH = 16  # 4 by 4, row by row, from (column, row, depth, 1) to map coordinates
_GDAL_STATISTIC = re.compile(rb'\s*<Item name="STATISTICS_[^>]*>[^<]*</Item>')
_LARGEST_LONG = 2**32 - 1  # the limit of a rational's numerator and denominator
_IMAGEJ_SIGNATURE_BYTES = 4
_IMAGEJ_ENTRY_BYTES = 8  # a kind of block, and the number of such blocks
_IMAGEJ_DRAWINGS = (b"roi ", b"over")  # the kinds of block for the selection and the overlay


def cropped_native(image_file: ImageFile, box: CropBox) -> tuple[TiffNative, list[str]]:
    """Return the image's tags and descriptions as they apply to the crop, and any warnings."""
    native: TiffNative = image_file.metadata.native_to("TIFF")
    dropped: list[str] = []
    first, *later = (_cropped_page(page, box, native.byte_order, dropped) for page in (native.first, *native.later))
    native = replace(native, first=first, later=later)
    warnings = dropped_by_crop(dropped)
    if native.ome_xml:
        xml, ome_warnings = ome_cropping.cropped(native.ome_xml, native.ome_images, box)
        native = replace(native, ome_xml=xml)
        warnings += ome_warnings
    if native.imagej:
        native = replace(native, imagej=_with_origin_moved(native.imagej, box))
    return native, warnings


def _cropped_page(page: PageTags, box: CropBox, byte_order: str, dropped: list[str]) -> PageTags:
    """Return one page's tags for the crop, and add the names of what is left out to `dropped`."""
    tags = {tag.code: tag for tag in page.copied}
    _move_georeferencing(tags, box, byte_order)
    _move_position(tags, page, box)
    if _remove_drawings(tags, byte_order):
        dropped.append("ImageJ's selection and overlay")
    if tags.pop(codes.MICRO_MANAGER, None):
        dropped.append("Micro-Manager's record of each plane")
    if codes.PHOTOSHOP in tags and isinstance(tags[codes.PHOTOSHOP].value, bytes):
        resources, names = cropped_resources(tags[codes.PHOTOSHOP].value)
        if names:
            _set_bytes(tags, codes.PHOTOSHOP, resources)
        dropped += names
    if codes.GDAL_METADATA in tags:  # GDAL computes the statistics again when they are asked for
        _set_bytes(tags, codes.GDAL_METADATA, _GDAL_STATISTIC.sub(b"", tags[codes.GDAL_METADATA].value))
    xmp, _ = cropped_xmp(page.xmp, box)  # what the XMP loses is reported by files/cropping.py, for every format
    return replace(page, copied=tuple(tags.values()), xmp=xmp)


def _set_bytes(tags: _Tags, code: int, value: bytes) -> None:
    """Replace a tag's value and keep its type. Remove the tag if the new value is empty."""
    field_type = tags[code].field_type
    # tifffile gives each type as a `struct` format, such as "1d" for a double. Text, "1s", is counted in bytes ("B").
    item_format = tifffile.TIFF.DATA_FORMATS[field_type][-1].replace("s", "B")
    if value:
        tags[code] = Tag(code, field_type, len(value) // np.dtype(item_format).itemsize, value)
    else:
        del tags[code]


def _move_georeferencing(tags: _Tags, box: CropBox, byte_order: str) -> None:
    """Move the mappings from pixels to map coordinates (OGC GeoTIFF 1.1), and a satellite's rational polynomials."""
    doubles = {
        tag.code: np.frombuffer(tag.value, byte_order + "f8").copy()
        for tag in tags.values()
        if tag.field_type == DATATYPE.DOUBLE
    }
    points = doubles.get(codes.MODEL_TIEPOINT, np.empty(0))
    scale = doubles.get(codes.MODEL_PIXEL_SCALE, np.empty(0))
    if len(points) == _TIE_POINT_LENGTH and len(scale) >= 2:
        # A tie point maps a pixel to map coordinates. Many readers assume that a single tie point is at the image's
        # corner. So keep its column and row, and move its X and Y. Y falls as the row number rises.
        points[3] += box.left * scale[0]
        points[4] -= box.top * scale[1]
    else:  # move each tie point's column and row
        points[0::_TIE_POINT_LENGTH] -= box.left
        points[1::_TIE_POINT_LENGTH] -= box.top
    for code in (codes.INTERGRAPH_MATRIX, codes.MODEL_TRANSFORMATION):
        if len(doubles.get(code, ())) >= _MATRIX_LENGTH:
            matrix = doubles[code][:_MATRIX_LENGTH].reshape(4, 4)
            matrix[:, 3] += box.left * matrix[:, 0] + box.top * matrix[:, 1]
    if len(doubles.get(codes.RPC_COEFFICIENTS, ())) >= 4:
        doubles[codes.RPC_COEFFICIENTS][2:4] -= (box.top, box.left)  # LINE_OFF and SAMP_OFF
    for code, values in doubles.items():  # the steps above have changed these arrays in place
        _set_bytes(tags, code, values.tobytes())


def _move_position(tags: _Tags, page: PageTags, box: CropBox) -> None:
    """Move XPosition and YPosition, which are rationals in the unit of the resolution."""
    across, down = page.resolution or ((1, 1), (1, 1))
    for code, offset, resolution in ((codes.X_POSITION, box.left, across), (codes.Y_POSITION, box.top, down)):
        pixels, length = resolution  # a rational, pixels / length
        tag = tags.get(code)
        if tag is None or tag.field_type != DATATYPE.RATIONAL or tag.value_count != 1:
            continue
        numerator, denominator = tag.value
        if denominator:
            position = numerator / denominator + offset * length / pixels
            denominator = max(1, int(_LARGEST_LONG / (position + 1)))  # as large as the numerator's limit allows
            numerator = min(round(position * denominator), _LARGEST_LONG)
            tags[code] = tag._replace(value=(numerator, denominator))


def _remove_drawings(tags: _Tags, byte_order: str) -> bool:
    """Remove the selection and the overlay from ImageJ's metadata, and return whether there were any.

    The tag IMAGEJ_METADATA is a run of blocks, whose sizes are in IMAGEJ_BYTE_COUNTS. The first block is a header: a
    signature, and then an entry for each kind of block that follows. A kind is four letters, stored as a number in the
    file's byte order.
    """
    byte_counts = tags.get(codes.IMAGEJ_BYTE_COUNTS)
    if byte_counts is None or byte_counts.field_type != DATATYPE.LONG or codes.IMAGEJ_METADATA not in tags:
        return False
    long_type = np.dtype(byte_order + "u4")
    data = tags[codes.IMAGEJ_METADATA].value
    sizes = np.frombuffer(byte_counts.value, long_type).tolist()
    ends = np.cumsum(sizes, dtype=int)
    header, *blocks = [data[end - size : end] for size, end in zip(sizes, ends, strict=True)] or [b""]

    kept_header = header[:_IMAGEJ_SIGNATURE_BYTES]
    kept_blocks = []
    for start in range(_IMAGEJ_SIGNATURE_BYTES, len(header) - _IMAGEJ_ENTRY_BYTES + 1, _IMAGEJ_ENTRY_BYTES):
        kind, count = np.frombuffer(header, long_type, count=2, offset=start).tolist()
        if kind.to_bytes(4) not in _IMAGEJ_DRAWINGS:
            kept_header += header[start : start + _IMAGEJ_ENTRY_BYTES]
            kept_blocks += blocks[:count]
        blocks = blocks[count:]
    if kept_header == header:
        return False
    kept = [kept_header, *kept_blocks] if kept_blocks else []
    _set_bytes(tags, codes.IMAGEJ_BYTE_COUNTS, np.array([len(block) for block in kept], long_type).tobytes())
    _set_bytes(tags, codes.IMAGEJ_METADATA, b"".join(kept))
    return True


def _with_origin_moved(description: bytes, box: CropBox) -> bytes:
    """Move the origin in ImageJ's description, which is the pixel at which its calibrated coordinates are zero."""
    for key, offset in ((b"xorigin", box.left), (b"yorigin", box.top)):
        line = re.compile(rb"^%s=(.*)\n?" % key, re.MULTILINE)
        match = line.search(description)
        origin = number_in(match[1].decode("latin-1")) if match else 0.0
        description = line.sub(b"", description).rstrip() + b"\n%s=%.15g\n" % (key, origin - offset)
    return description
