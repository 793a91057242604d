"""Makes a photograph's EXIF, XMP and Photoshop data describe a crop of it.

Each function returns the new data, and the names of what it had to leave out.
"""

import struct
from contextlib import suppress

from restore_cli.files import photoshop, xmp
from restore_cli.files.crop_box import CropBox
from restore_cli.files.exif import EXIF_POINTER

_WIDTH_TAGS = (256, 40962)  # ImageWidth and PixelXDimension
_HEIGHT_TAGS = (257, 40963)  # ImageLength and PixelYDimension
_SUBJECT_TAGS = (37396, 41492)  # SubjectArea and SubjectLocation, which begin with a column and a row
_THUMBNAIL_START = 513
_THUMBNAIL_LENGTH = 514
_INTEGER_CODES = {3: "H", 4: "I"}  # of the field types SHORT and LONG, as `struct` spells them
_ENTRY_BYTES = 12

# XMP properties that hold places in the frame, or a picture of it, by the patterns of their names.
_PLACED_IN_XMP = {
    rb"mwg-rs:Regions|MP:RegionInfo|Iptc4xmpExt:ImageRegion": "XMP regions (such as faces)",
    rb"exif:Subject(?:Area|Location)": "the subject's place",
    rb"x[am]p:Thumbnails": "the XMP thumbnail",
    rb"crs:(?:HasCrop|Crop\w+|Retouch\w+|RedEyeInfo|\w+BasedCorrections)": "Camera Raw's crop and local edits",
    rb"avm:Spatial\.FITSheader": "the FITS header in the XMP",
}
# Photoshop's guides, thumbnails, slices, paths and clipping path (Adobe Photoshop File Formats Specification).
_PLACED_RESOURCES = {1025, 1032, 1033, 1036, 1050, *range(2000, 3001)}


def cropped_exif(block: bytes | None, box: CropBox) -> tuple[bytes | None, list[str]]:
    """Set the sizes, move the subject and erase the thumbnail. All else keeps its offset, as makers' notes need."""
    if not block:
        return block, []
    editor = _ExifEditor(block)
    dropped = []
    with suppress(struct.error):  # what lies beyond a damaged place cannot be read by others either
        main = editor.number_at(4)
        if editor.erase_thumbnail(main):
            dropped.append("the EXIF thumbnail")
        entries = editor.entries(main)
        directories = [main]
        if EXIF_POINTER in entries:
            directories.append(editor.number_at(entries[EXIF_POINTER] + 8))
        for directory in directories:
            editor.set_sizes(directory, box)
            for tag in _SUBJECT_TAGS:
                if tag in editor.entries(directory) and not editor.move_subject(directory, tag, box):
                    editor.remove(directory, tag)
                    dropped.append("the subject's place")
    return bytes(editor.data), dropped


class _ExifEditor:
    """Changes an EXIF block in place. A directory is given by its offset."""

    def __init__(self, block: bytes) -> None:
        self.data = bytearray(block)
        self._order = "<" if block.startswith(b"II") else ">"

    def number_at(self, offset: int, code: str = "I") -> int:
        return int(struct.unpack_from(self._order + code, self.data, offset)[0])

    def entries(self, directory: int) -> dict[int, int]:
        """Return the offset of each tag's entry."""
        return {self.number_at(at, "H"): at for at in range(directory + 2, self._end_of(directory), _ENTRY_BYTES)}

    def set_sizes(self, directory: int, box: CropBox) -> None:
        for tag, at in self.entries(directory).items():
            code = _INTEGER_CODES.get(self.number_at(at + 2, "H"))
            if code and tag in _WIDTH_TAGS + _HEIGHT_TAGS:
                struct.pack_into(self._order + code, self.data, at + 8, box.width if tag in _WIDTH_TAGS else box.height)

    def move_subject(self, directory: int, tag: int, box: CropBox) -> bool:
        """Move the subject's centre, and return whether it lies in the box."""
        entry = self.entries(directory)[tag]
        count = self.number_at(entry + 4)
        if _INTEGER_CODES.get(self.number_at(entry + 2, "H")) != "H" or count < 2:
            return False
        at = entry + 8 if count == 2 else self.number_at(entry + 8)
        column = self.number_at(at, "H") - box.left
        row = self.number_at(at + 2, "H") - box.top
        if not (0 <= column < box.width and 0 <= row < box.height):
            return False
        struct.pack_into(self._order + "HH", self.data, at, column, row)
        return True

    def remove(self, directory: int, tag: int) -> None:
        entry = self.entries(directory)[tag]
        end = min(self._end_of(directory) + 4, len(self.data))  # with the pointer to the next directory
        self.data[entry:end] = self.data[entry + _ENTRY_BYTES : end] + bytes(_ENTRY_BYTES)
        struct.pack_into(self._order + "H", self.data, directory, self.number_at(directory, "H") - 1)

    def erase_thumbnail(self, main: int) -> bool:
        """Unlink the thumbnail and overwrite it, as it shows what was cut away. Return whether there was one."""
        pointer = self._end_of(main)
        directory = self.number_at(pointer)
        if not directory:
            return False
        struct.pack_into("I", self.data, pointer, 0)
        with suppress(struct.error, KeyError):
            entries = self.entries(directory)
            start = self.number_at(entries[_THUMBNAIL_START] + 8)
            end = min(start + self.number_at(entries[_THUMBNAIL_LENGTH] + 8), len(self.data))
            if self.data.startswith(b"\xff\xd8", start):
                self.data[start:end] = bytes(end - start)
        return True

    def _end_of(self, directory: int) -> int:
        return directory + 2 + _ENTRY_BYTES * self.number_at(directory, "H")


def cropped_xmp(packet: bytes | None, box: CropBox) -> tuple[bytes | None, list[str]]:
    """Set the sizes, and move a panorama's or a sky's coordinates."""
    if not packet:
        return packet, []
    dropped = []
    for names, description in _PLACED_IN_XMP.items():
        shorter = xmp.without(packet, names)
        if shorter != packet:
            dropped.append(description)
        packet = shorter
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
    """Move the WCS of Astronomy Visualization Metadata, whose rows count upwards in an image of a reference size."""
    dimension = rb"avm:Spatial\.ReferenceDimension"
    recorded_size = xmp.numbers_of(packet, dimension)
    scale = recorded_size[0] / box.whole_width if recorded_size else 1.0
    offsets = scale * box.left, scale * box.bottom_margin
    packet = xmp.with_numbers(packet, dimension, lambda _: [scale * box.width, scale * box.height])
    return xmp.with_numbers(
        packet,
        rb"avm:Spatial\.ReferencePixel",
        lambda old: [place - offset for place, offset in zip(old, offsets, strict=False)],
    )


def cropped_resources(resources: bytes) -> tuple[bytes, list[str]]:
    """Remove those of Photoshop's image resources that show the whole frame or mark places in it."""
    each = list(photoshop.resources_in(resources))
    kept = [resource.whole for resource in each if resource.number not in _PLACED_RESOURCES]
    if len(kept) == len(each):
        return resources, []
    return b"".join(kept), ["Photoshop's thumbnail, guides and paths"]
