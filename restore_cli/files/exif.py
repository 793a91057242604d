"""Read and pack the directories of EXIF data (CIPA DC-008), without interpreting their values.

EXIF data are laid out as a TIFF file is, in directories (IFDs) of tagged fields. A main directory names the camera, and
points to an EXIF directory and a GPS directory. Every pointer is an offset from the start of the TIFF header. A TIFF
file holds the directories among its own data, and other formats hold a self-contained block with its own header. To
move the data from one to the other, the directories must be packed again with new offsets.
"""

import io
import struct
from dataclasses import dataclass
from typing import BinaryIO

# The numbers of tags, from the EXIF standard.
EXIF_POINTER = 34665
GPS_POINTER = 34853
_INTEROPERABILITY_POINTER = 40965
_MAKER_NOTE = 37500
# The pointer tags that each directory may hold. Each key is the tag that points to that directory, and
# None stands for the main directory.
_CHILDREN = {None: (EXIF_POINTER, GPS_POINTER), EXIF_POINTER: (_INTEROPERABILITY_POINTER,)}

_HEADER_BYTES = 8  # the byte order, the number 42, and the offset of the main directory

LONG = 4  # the field type of unsigned 32-bit integers
LONG8 = 16  # the field type of unsigned 64-bit integers, in BigTIFF
# Bytes in one value of each field type: 1 to 13 from TIFF 6.0, 16 to 18 from BigTIFF, and 129 (UTF-8) from EXIF 3.0.
_TYPE_BYTES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 8, 6: 1, 7: 1, 8: 2, 9: 4, 10: 8, 11: 4, 12: 8, 13: 4}
_TYPE_BYTES |= {16: 8, 17: 8, 18: 8, 129: 1}

# The most bytes of values in one directory. No camera comes near this limit, which guards against a damaged count.
_LARGEST_DIRECTORY = 2**24
_MOST_FIELDS = 2**16 - 1  # in one directory, whose count has 16 bits except in BigTIFF
# A maker note is the camera maker's private data. `Packer` keeps it at its old offset by padding before it, but only up
# to this offset. Cameras put the note in the first few kilobytes, and this much padding fits in a JPEG's 64 kB segment.
_FARTHEST_MAKER_NOTE = 2**14


@dataclass(frozen=True)
class Field:
    """One tag's type, count and bytes. `offset` is where the bytes were read, or 0 if they lay in the entry itself."""

    type: int
    count: int
    value: bytes
    offset: int = 0


@dataclass(frozen=True)
class Directory:
    """The fields by their tags, and the further directories by the tags that point to them."""

    fields: dict[int, Field]
    children: dict[int, "Directory"]


@dataclass(frozen=True)
class Encoding:
    """How a file encodes its directories: the byte order, as "<" or ">", and whether it is a BigTIFF."""

    byte_order: str
    is_big: bool = False

    @property
    def count(self) -> struct.Struct:
        """The layout of the number of entries, with which a directory starts."""
        return struct.Struct(self.byte_order + ("Q" if self.is_big else "H"))

    @property
    def entry(self) -> struct.Struct:
        """The layout of an entry: a tag, its type, its count, and either its value or the value's offset."""
        return struct.Struct(self.byte_order + ("HHQ8s" if self.is_big else "HHI4s"))

    @property
    def offset(self) -> struct.Struct:
        """The layout of a position in the file."""
        return struct.Struct(self.byte_order + ("Q" if self.is_big else "I"))

    def pointer(self, offset: int) -> Field:
        """Return the field that points to a directory at this offset."""
        return Field(LONG8 if self.is_big else LONG, 1, self.offset.pack(offset))


def read_block(block: bytes) -> tuple[Directory, Encoding]:
    """Return the main directory of a self-contained block, and its encoding. Raise ValueError if it is damaged."""
    if not block.startswith((b"II*\0", b"MM\0*")) or len(block) < _HEADER_BYTES:
        raise ValueError("they have no header")  # "they" are the EXIF data, which the caller's message names
    encoding = Encoding("<" if block.startswith(b"II") else ">")
    (start,) = encoding.offset.unpack_from(block, 4)  # the header's last four bytes
    return read_directory(io.BytesIO(block), start, encoding), encoding


def read_directory(file: BinaryIO, start: int, encoding: Encoding, pointer_tag: int | None = None) -> Directory:
    """Read the directory at the offset `start`, and those below it. Raise ValueError if one is damaged.

    `pointer_tag` is the tag that led to this directory, or None for the main directory.
    """
    (count,) = encoding.count.unpack(_read(file, start, encoding.count.size))
    if count > _MOST_FIELDS:
        raise ValueError("a directory is too long")
    entries = _read(file, start + encoding.count.size, count * encoding.entry.size)
    directory = Directory({}, {})
    total_bytes = 0
    # `inline` is the entry's last part: the value itself if it fits there, and otherwise the value's offset.
    for tag, field_type, length, inline in encoding.entry.iter_unpack(entries):
        if field_type not in _TYPE_BYTES:  # TIFF 6.0 tells readers to skip such a field
            continue
        size = length * _TYPE_BYTES[field_type]
        total_bytes += size
        if total_bytes > _LARGEST_DIRECTORY:
            raise ValueError("a directory is too long")
        if tag in _CHILDREN.get(pointer_tag, ()):
            child_start = int.from_bytes(inline[:size], "little" if encoding.byte_order == "<" else "big")
            if child_start:
                directory.children[tag] = read_directory(file, child_start, encoding, tag)
        elif size <= len(inline):
            directory.fields[tag] = Field(field_type, length, inline[:size])
        else:
            (offset,) = encoding.offset.unpack(inline)
            directory.fields[tag] = Field(field_type, length, _read(file, offset, size), offset)
    return directory


def pack_block(main: Directory, byte_order: str) -> bytes:
    """Return a self-contained block, as JPEG, PNG and WebP hold it."""
    encoding = Encoding(byte_order)
    packer = Packer(main, encoding, start=_HEADER_BYTES)
    main_offset = packer.add(main)
    mark = b"II*\0" if byte_order == "<" else b"MM\0*"
    return mark + encoding.offset.pack(main_offset) + packer.data


class Packer:
    """Collects directories and their values in `data`, which is to lie at the offset `start` of a file.

    Many maker notes hold offsets of their own, in undocumented formats, and break if they are moved. The maker note
    under `main` is therefore put at its original offset, if that lies between `start` and `_FARTHEST_MAKER_NOTE`.
    """

    def __init__(self, main: Directory, encoding: Encoding, start: int) -> None:
        self.data = bytearray()
        self._encoding = encoding
        self._start = start
        self._placed_note = None
        note = main.children[EXIF_POINTER].fields.get(_MAKER_NOTE) if EXIF_POINTER in main.children else None
        if note and start <= note.offset <= _FARTHEST_MAKER_NOTE:
            self.data += bytes(note.offset - start) + note.value
            self._placed_note = note

    def add(self, directory: Directory) -> int:
        """Add a directory and those below it, and return its offset in the file."""
        encoding = self._encoding
        pointers = {tag: encoding.pointer(self.add(child)) for tag, child in directory.children.items()}
        entries = []
        for tag, field in sorted((directory.fields | pointers).items()):
            inline = field.value
            if len(field.value) > encoding.offset.size:
                offset = field.offset if field is self._placed_note else self._append(field.value)
                inline = encoding.offset.pack(offset)
            entries.append(encoding.entry.pack(tag, field.type, field.count, inline))
        no_next_directory = encoding.offset.pack(0)
        return self._append(encoding.count.pack(len(entries)) + b"".join(entries) + no_next_directory)

    def _append(self, data: bytes) -> int:
        """Add bytes at an even offset, as TIFF demands, and return that offset."""
        self.data += bytes((self._start + len(self.data)) % 2)
        offset = self._start + len(self.data)
        self.data += data
        return offset


def _read(file: BinaryIO, offset: int, size: int) -> bytes:
    """Return the bytes at an offset. Raise ValueError if the file ends before they do."""
    if offset + size > file.seek(0, io.SEEK_END):
        raise ValueError("a value lies beyond their end")  # the end of the EXIF data, which the caller's message names
    file.seek(offset)
    return file.read(size)
