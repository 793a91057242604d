"""Put a photograph's EXIF, GPS and IPTC data into the first page of a TIFF that is being written.

A block of EXIF data is itself a small TIFF. The tags of its main directory become tags of the page. The EXIF and GPS
directories, to which the main one points, are written ahead of the page, and the page gets a pointer to each.
"""

import struct
from dataclasses import replace
from typing import Any, BinaryIO

import tifffile

from restore_cli.files import exif
from restore_cli.files.formats.tiff import codes
from restore_cli.files.formats.tiff.native import PageTags, Tag, TiffNative
from restore_cli.files.metadata import Metadata

# tifffile refuses to write the tags of the two pointers. Each is written with a stand-in, its tag number minus 1, which
# is unassigned and sorts to the same place in the directory. `renumber_pointers` then corrects the numbers.
_STAND_INS = {pointer: pointer - 1 for pointer in (exif.EXIF_POINTER, exif.GPS_POINTER)}
_UTF8 = 129  # EXIF 3.0's type for text, which TIFF readers do not know


class CameraTags:
    """The EXIF and IPTC data of one image, on their way into a TIFF. `warnings` say what had to be left out."""

    def __init__(self, metadata: Metadata) -> None:
        self.warnings: list[str] = []
        self._metadata = metadata
        self._main = exif.Directory({}, {})
        self._encoding = exif.Encoding("<")
        if metadata.exif:
            try:
                self._main, self._encoding = exif.read_block(metadata.exif)
            except ValueError as error:
                self.warnings.append(f"The EXIF data are damaged ({error}) and are left out. Save as PNG to keep them.")

    def as_native(self) -> TiffNative:
        """Return a TIFF record for an image of another format, with the main EXIF tags and a JPEG's IPTC data."""
        byte_order = self._encoding.byte_order
        copied = []
        for code, field in self._main.fields.items():
            field_type = tifffile.DATATYPE.ASCII if field.type == _UTF8 else field.type
            # A no-data tag is not taken from EXIF data. The writer makes one if the image has a no-data value.
            if field.count and code != codes.GDAL_NO_DATA and codes.is_copied(code, field_type):
                copied.append(Tag.from_bytes(code, field_type, field.count, field.value, byte_order))
        jpeg_native = self._metadata.native_to("JPEG")
        if jpeg_native and jpeg_native.iptc:
            copied.append(Tag(codes.IPTC, tifffile.DATATYPE.UNDEFINED, len(jpeg_native.iptc), jpeg_native.iptc))
        return TiffNative(byte_order=byte_order, first=PageTags(copied=tuple(copied)))

    def metadata_with_description(self) -> Metadata:
        """Return the metadata with EXIF's description joined to the comment, as TIFF has one tag for both."""
        field = self._main.fields.get(codes.DESCRIPTION)
        description = field.value.strip(b"\0 ") if field else b""
        comment = self._metadata.comment or b""
        if description in comment:  # also true if the description is empty
            return self._metadata
        return replace(self._metadata, comment=description + b"\n" + comment if comment else description)

    def write_directories(self, file: tifffile.TiffWriter, *, is_big: bool) -> list[tuple[Any, ...]]:
        """Write the EXIF and GPS directories ahead of the first page, and return the tags that point to them."""
        self._encoding = replace(self._encoding, is_big=is_big)
        packer = exif.Packer(self._main, self._encoding, start=file.filehandle.tell())
        extra_tags = []
        for pointer, directory in self._main.children.items():
            offset = packer.add(directory)
            tag = Tag(_STAND_INS[pointer], exif.LONG8 if is_big else exif.LONG, 1, offset)
            extra_tags.append((*tag, True))  # True tells tifffile to write the tag on the first page only
        file.filehandle.write(bytes(packer.data))
        return extra_tags

    def renumber_pointers(self, file: BinaryIO) -> None:
        """Give the tags of `write_directories` their true numbers, in the finished file."""
        encoding = self._encoding
        pointers = {_STAND_INS[pointer]: pointer for pointer in self._main.children}
        if not pointers:
            return
        file.seek(encoding.offset.size)  # the first page's offset is at byte 4, or at byte 8 in a BigTIFF
        (first_page,) = encoding.offset.unpack(file.read(encoding.offset.size))
        file.seek(first_page)
        (count,) = encoding.count.unpack(file.read(encoding.count.size))
        entries = file.read(count * encoding.entry.size)
        for index, (code, *_) in enumerate(encoding.entry.iter_unpack(entries)):
            if code in pointers:
                file.seek(first_page + encoding.count.size + index * encoding.entry.size)
                file.write(struct.pack(encoding.byte_order + "H", pointers[code]))
