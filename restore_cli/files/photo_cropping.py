"""Make a photograph's EXIF, XMP and Photoshop data describe a crop of it.

Each public function returns the new data, and the names of what it had to leave out. `box` is the crop, in pixels, and
`box.whole_width` is the width of the uncropped image.
"""

import struct
from contextlib import suppress

from restore_cli.files import photoshop, xmp
from restore_cli.files.crop_box import CropBox
from restore_cli.files.exif import EXIF_POINTER

_WIDTH_TAGS = (256, 40962)  # ImageWidth and PixelXDimension
_HEIGHT_TAGS = (257, 40963)  # ImageLength and PixelYDimension
_SUBJECT_TAGS = (37396, 41492)  # SubjectArea and SubjectLocation, which begin with a column and a row
_THUMBNAIL_START = 513  # JPEGInterchangeFormat
_THUMBNAIL_LENGTH = 514  # JPEGInterchangeFormatLength
_JPEG_SIGNATURE = b"\xff\xd8"
_INTEGER_CODES = {3: "H", 4: "I"}  # the `struct` codes for the field types SHORT (3) and LONG (4)

# Places in an EXIF block, in bytes. A directory is a count of 2 bytes, its entries, and a pointer to the next one.
_MAIN_POINTER_AT = 4  # in the header
_ENTRY_BYTES = 12
_TYPE_AT = 2  # in an entry, after the tag
_COUNT_AT = 4  # in an entry
_VALUE_AT = 8  # in an entry; a value of more than 4 bytes lies elsewhere, and its offset is here

# XMP properties that hold coordinates in the uncropped frame, or a thumbnail of it. Each key is a regular expression
# for the properties' names, and its value is what the warning calls them.
_WHOLE_FRAME_XMP = {
    rb"mwg-rs:Regions|MP:RegionInfo|Iptc4xmpExt:ImageRegion": "XMP regions (such as faces)",
    rb"exif:Subject(?:Area|Location)": "the subject's place",
    rb"x[am]p:Thumbnails": "the XMP thumbnail",
    rb"crs:(?:HasCrop|Crop\w+|Retouch\w+|RedEyeInfo|\w+BasedCorrections)": "Camera Raw's crop and local edits",
    rb"avm:Spatial\.FITSheader": "the FITS header in the XMP",
}
# The numbers of Photoshop's resources for guides, thumbnails, slices, paths and the clipping path (Adobe Photoshop File
# Formats Specification).
_WHOLE_FRAME_RESOURCES = {1025, 1032, 1033, 1036, 1050, *range(2000, 3001)}


def cropped_exif(block: bytes | None, box: CropBox) -> tuple[bytes | None, list[str]]:
    """Set an EXIF block's sizes, move its subject's place, and erase its thumbnail.

    The block is edited in place, because the camera maker's private data (the maker note) may break if moved.
    """
    if not block:
        return block, []
    editor = _ExifEditor(block)
    dropped = []
    with suppress(struct.error):  # stop at any damage; other programs cannot read past it either
        main = editor.number_at(_MAIN_POINTER_AT)
        if editor.erase_thumbnail(main):
            dropped.append("the EXIF thumbnail")
        entries = editor.entries(main)
        directories = [main]
        if EXIF_POINTER in entries:
            directories.append(editor.number_at(entries[EXIF_POINTER] + _VALUE_AT))
        for directory in directories:
            editor.set_sizes(directory, box)
            for tag in _SUBJECT_TAGS:
                if tag not in editor.entries(directory):
                    continue
                was_moved = editor.move_subject(directory, tag, box)
                if not was_moved:
                    editor.remove(directory, tag)
                    dropped.append("the subject's place")
    return bytes(editor.data), dropped


class _ExifEditor:
    """An EXIF block that is changed in place. The methods take a directory by its offset."""

    def __init__(self, block: bytes) -> None:
        self.data = bytearray(block)
        self._order = "<" if block.startswith(b"II") else ">"

    def number_at(self, offset: int, code: str = "I") -> int:
        """Return the unsigned integer at an offset. `code` is "H" for 16 bits or "I" for 32."""
        return int(struct.unpack_from(self._order + code, self.data, offset)[0])

    def entries(self, directory: int) -> dict[int, int]:
        """Return the offset of each tag's entry."""
        return {self.number_at(at, "H"): at for at in range(directory + 2, self._end_of(directory), _ENTRY_BYTES)}

    def set_sizes(self, directory: int, box: CropBox) -> None:
        """Set every width and height in the directory to the box's."""
        for tag, entry in self.entries(directory).items():
            code = _INTEGER_CODES.get(self.number_at(entry + _TYPE_AT, "H"))
            if code and tag in _WIDTH_TAGS + _HEIGHT_TAGS:
                size = box.width if tag in _WIDTH_TAGS else box.height
                struct.pack_into(self._order + code, self.data, entry + _VALUE_AT, size)

    def move_subject(self, directory: int, tag: int, box: CropBox) -> bool:
        """Convert the subject's centre to the box's coordinates. Return False if it is outside, or is unreadable."""
        entry = self.entries(directory)[tag]
        count = self.number_at(entry + _COUNT_AT)
        if _INTEGER_CODES.get(self.number_at(entry + _TYPE_AT, "H")) != "H" or count < 2:
            return False
        # Two 16-bit numbers fit in the entry itself. More lie elsewhere, and the entry holds their offset.
        at = entry + _VALUE_AT if count == 2 else self.number_at(entry + _VALUE_AT)
        column = self.number_at(at, "H") - box.left
        row = self.number_at(at + 2, "H") - box.top
        if not (0 <= column < box.width and 0 <= row < box.height):
            return False
        struct.pack_into(self._order + "HH", self.data, at, column, row)
        return True

    def remove(self, directory: int, tag: int) -> None:
        """Remove a tag's entry, and move the later entries up to close the gap."""
        entry = self.entries(directory)[tag]
        end = min(self._end_of(directory) + 4, len(self.data))  # with the pointer to the next directory
        self.data[entry:end] = self.data[entry + _ENTRY_BYTES : end] + bytes(_ENTRY_BYTES)
        struct.pack_into(self._order + "H", self.data, directory, self.number_at(directory, "H") - 1)

    def erase_thumbnail(self, main: int) -> bool:
        """Unlink and zero the thumbnail, which shows what was cut away. Return whether there was a thumbnail.

        The thumbnail is described by the directory that follows the `main` one.
        """
        pointer = self._end_of(main)
        directory = self.number_at(pointer)
        if not directory:
            return False
        struct.pack_into("I", self.data, pointer, 0)  # zero is the same in either byte order
        with suppress(struct.error, KeyError):
            entries = self.entries(directory)
            start = self.number_at(entries[_THUMBNAIL_START] + _VALUE_AT)
            end = min(start + self.number_at(entries[_THUMBNAIL_LENGTH] + _VALUE_AT), len(self.data))
            if self.data.startswith(_JPEG_SIGNATURE, start):
                self.data[start:end] = bytes(end - start)
        return True

    def _end_of(self, directory: int) -> int:
        """Return the offset after a directory's entries, where its pointer to the next directory lies."""
        return directory + 2 + _ENTRY_BYTES * self.number_at(directory, "H")


def cropped_xmp(packet: bytes | None, box: CropBox) -> tuple[bytes | None, list[str]]:
    """Set an XMP packet's sizes, shift any panorama or sky coordinates, and remove what cannot be adjusted."""
    if not packet:
        return packet, []
    dropped = []
    for names, description in _WHOLE_FRAME_XMP.items():
        shorter = xmp.without(packet, names)
        if shorter != packet:
            dropped.append(description)
        packet = shorter
    # `with_numbers` passes a property's old numbers to the function, and stores the numbers that it returns.
    packet = xmp.with_numbers(packet, rb"tiff:ImageWidth|exif:PixelXDimension", lambda _: [box.width])
    packet = xmp.with_numbers(packet, rb"tiff:ImageLength|exif:PixelYDimension", lambda _: [box.height])
    return _with_sky_moved(_with_panorama_moved(packet, box), box), dropped


def _with_panorama_moved(packet: bytes, box: CropBox) -> bytes:
    """Move Google's Photo Sphere properties, which count the pixels of the panorama before any resizing."""
    recorded_width = xmp.numbers_of(packet, rb"GPano:CroppedAreaImageWidthPixels")
    scale = recorded_width[0] / box.whole_width if recorded_width else 1.0
    packet = xmp.with_numbers(packet, rb"GPano:CroppedAreaLeftPixels", lambda old: [round(old[0] + scale * box.left)])
    packet = xmp.with_numbers(packet, rb"GPano:CroppedAreaTopPixels", lambda old: [round(old[0] + scale * box.top)])
    packet = xmp.with_numbers(packet, rb"GPano:CroppedAreaImageWidthPixels", lambda _: [round(scale * box.width)])
    return xmp.with_numbers(packet, rb"GPano:CroppedAreaImageHeightPixels", lambda _: [round(scale * box.height)])


def _with_sky_moved(packet: bytes, box: CropBox) -> bytes:
    """Move the sky coordinates in Astronomy Visualization Metadata (AVM).

    AVM counts rows from the bottom. Its coordinates refer to the image at the size of its ReferenceDimension, which may
    differ from the actual size.
    """
    dimension = rb"avm:Spatial\.ReferenceDimension"
    recorded_size = xmp.numbers_of(packet, dimension)
    scale = recorded_size[0] / box.whole_width if recorded_size else 1.0
    offsets = scale * box.left, scale * box.bottom_margin  # what is cut off at the left and at the bottom
    packet = xmp.with_numbers(packet, dimension, lambda _: [scale * box.width, scale * box.height])
    return xmp.with_numbers(
        packet,
        rb"avm:Spatial\.ReferencePixel",
        lambda old: [place - offset for place, offset in zip(old, offsets, strict=False)],
    )


def cropped_resources(resources: bytes) -> tuple[bytes, list[str]]:
    """Remove those of Photoshop's image resources that show the whole frame or mark places in it."""
    found = list(photoshop.resources_in(resources))
    kept = [resource.whole for resource in found if resource.number not in _WHOLE_FRAME_RESOURCES]
    if len(kept) == len(found):
        return resources, []
    return b"".join(kept), ["Photoshop's thumbnail, guides and paths"]
