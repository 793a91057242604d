"""The record of what only a TIFF can hold. The reader stores it in `Metadata.native`, and the writer follows it."""

import struct
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from tifffile import DATATYPE

# A rational is two integers of 4 bytes. These are their codes for `struct`.
_RATIONAL_FORMATS: dict[int, str] = {DATATYPE.RATIONAL: "I", DATATYPE.SRATIONAL: "i"}


class Tag(NamedTuple):
    """A tag in the form in which tifffile writes it."""

    code: int
    field_type: int
    value_count: int
    value: Any  # bytes in the file's byte order, or the numerators and denominators of rationals

    @classmethod
    def from_bytes(cls, code: int, field_type: int, value_count: int, raw: bytes, byte_order: str) -> "Tag":
        """Return the tag with this stored value. `raw` is in the file's `byte_order`.

        Rationals are unpacked into integers. Given them as bytes, tifffile would miscount the values.
        """
        if field_type not in _RATIONAL_FORMATS:
            return cls(code, field_type, value_count, raw)
        integers = struct.unpack(f"{byte_order}{len(raw) // 4}{_RATIONAL_FORMATS[field_type]}", raw)
        return cls(code, field_type, value_count, integers)


@dataclass(frozen=True, kw_only=True)
class PageTags:
    """The tags of one page that are carried over."""

    copied: tuple[Tag, ...] = ()  # the tags that are written back as they were read
    # Pixels per unit, across and down. As read from a file, each is a pair (numerator, denominator).
    resolution: tuple[Any, Any] | None = None
    resolution_unit: int | None = None
    comment: bytes | None = None  # the description, if that is free text
    icc: bytes | None = None
    xmp: bytes | None = None


@dataclass(frozen=True, kw_only=True)
class TiffNative:
    """How a TIFF was stored, with its tags and its description. The defaults suit an image from another format."""

    byte_order: str = "<"
    first: PageTags = field(default_factory=PageTags)
    later: Sequence[PageTags] = ()  # the tags of the pages after the first, or () if none has tags of its own
    compression: int | None = None  # the one to use for the output, which is always lossless
    is_tiled: bool = False
    is_big: bool = False  # BigTIFF
    is_transposed: bool = False  # its orientation swapped the rows and the columns on reading
    samples: int = 0  # the number of samples per pixel in the input, or 0 if that was not a TIFF
    stored_kind: str = "u"  # NumPy's code for the kind of sample
    extra_samples: tuple[int, ...] = ()  # the ExtraSamples tag
    colour_table: Any = None  # a palette of shape (3, levels) that is only for display, as in a microscope's file
    is_shown_inverted: bool = False  # low values are shown as white, but were not inverted on reading
    # At most one of the three kinds of structured description is read.
    imagej: bytes | None = None  # ImageJ's description
    ome_xml: str | None = None
    ome_images: Sequence[int] = ()  # the numbers of the XML's images that were read
    shaped: dict[str, Any] | None = None  # tifffile's JSON
