"""Read and write 8-bit JPEG files.

A file is a sequence of segments (ITU-T T.81, annex B). Each has the byte FF, a marker byte, a big-endian length of two
bytes that counts itself, and a body. The coded pixels run from the start-of-scan segment to the end-of-image marker.
Phones append a trailer after that, which may hold a depth map, a video, or a gain map (an image that says how much to
brighten each pixel on an HDR display).

Pillow handles the pixels, the ICC profile, EXIF, XMP and the comment. This module also scans the segments itself, for
three purposes: to keep Photoshop's image resources (which include IPTC), to explain why a variant of JPEG cannot be
read, and to name what an output will lose. The file's bytes are kept too, to be copied if no pixel changes.
"""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from restore_cli.errors import DataError
from restore_cli.files.crop_box import CropBox, dropped_by_crop
from restore_cli.files.formats import everyday
from restore_cli.files.image_file import ImageFile
from restore_cli.files.metadata import Native
from restore_cli.files.orientation import upright
from restore_cli.files.original import Original
from restore_cli.files.photo_cropping import cropped_resources
from restore_cli.files.photoshop import resources_in

# Marker bytes (T.81, table B.1).
_APP1 = 0xE1  # EXIF and XMP
_APP2 = 0xE2  # the ICC profile, and the index of further images (MPF)
_APP11 = 0xEB  # content credentials
_APP13 = 0xED  # Photoshop's image resources
_START_OF_SCAN = 0xDA
_START_OF_FRAME = set(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}  # those three are DHT, JPG and DAC
_START_OF_JPEG_LS_FRAME = 0xF7  # ITU-T T.87
_START_OF_IMAGE = b"\xff\xd8"
_END_OF_IMAGE = b"\xff\xd9"
_PADDING = b"\0\xff"  # either byte may pad a trailer

_SEGMENT_START = re.compile(rb"\xff(?P<marker>[\xc0-\xcf\xda-\xfe])(?P<length>..)", re.DOTALL)
_LENGTH_BYTES = 2
_LONGEST_SEGMENT = 65_500  # bytes of data, which leaves room for a prefix within the limit of 65,535
_SHORTEST_TRAILER = 1024  # bytes that are worth a warning if lost; a heuristic. Cameras often append a few bytes.
_QUALITY = 97  # on libjpeg's scale of 100
_NO_SUBSAMPLING = 0  # Pillow's code for chroma at full resolution

# Words in the metadata that announce a gain map or a video in the trailer.
_GAIN_MAP = re.compile(rb"hdrgm:|HDRGainMap|hdrgainmap|urn:iso:std:iso:ts:21496")
_VIDEO = re.compile(rb"MotionPhoto|MicroVideo")
# The XMP elements and attributes that point to the trailer or to extended XMP, neither of which an output has.
_POINTER_ELEMENT = (
    rb"<(G?Container:Directory|hdrgm:\w+)\b[^>]*(?<!/)>"  # an opening tag that does not end in "/>"
    rb".*?</\1>"  # everything up to its closing tag
)
_POINTER_ATTRIBUTE = (
    rb"\s(?:hdrgm:|G?Camera:(?:MotionPhoto|MicroVideo)|xmpNote:HasExtendedXMP)\w*"  # the name
    rb"""=(?:"[^"]*"|'[^']*')"""  # the value, in either kind of quotes
)
_XMP_POINTERS = re.compile(_POINTER_ELEMENT + b"|" + _POINTER_ATTRIBUTE, re.DOTALL)
_PHOTOSHOP_PREFIX = b"Photoshop 3.0\0"
_IPTC_RESOURCE = 1028  # its number among Photoshop's image resources


class _Segment(NamedTuple):
    """One segment of a JPEG file, without its length."""

    marker: int
    body: bytes


@dataclass(frozen=True)
class OriginalJpeg(Original):
    """A JPEG as it was read, with the bodies of the segments that hold Photoshop's image resources."""

    photoshop: tuple[bytes, ...] = ()

    @property
    def iptc(self) -> bytes:
        """The IPTC records among the resources, or b"" if there are none."""
        for resource in resources_in(self.resources):
            if resource.number == _IPTC_RESOURCE:
                return resource.data
        return b""

    @property
    def resources(self) -> bytes:
        """The resources of all the segments, joined without the segments' prefixes."""
        return b"".join(body.partition(b"\0")[2] for body in self.photoshop)


def read(path: Path, memory: int) -> ImageFile:
    """Read the main image of a JPEG file, upright."""
    data = path.read_bytes()
    segments, scan_start = _segments_before_scan(data)
    _require_8_bits(segments)
    image_file = everyday.decode(data, memory, frames=slice(1))

    trailer = data[scan_start:].partition(_END_OF_IMAGE)[2].strip(_PADDING)
    attachments = _names_of_attachments(segments, trailer)
    losses: tuple[str, ...] = ()
    if attachments:
        losses = (f"Only the JPEG's main image is kept, without its {' or its '.join(attachments)}.",)

    photoshop = tuple(body for marker, body in segments if marker == _APP13 and body.startswith(b"Photoshop"))
    # If no pixel changes, the file is copied and keeps its attachments, so writing.py drops `attachment_warnings`.
    original = OriginalJpeg(data, attachment_warnings=losses, attachments=tuple(attachments), photoshop=photoshop)
    lost_in_other_formats = ("IPTC data",) if photoshop else ()
    metadata = replace(image_file.metadata, native=Native("JPEG", lost_in_other_formats, original))
    if metadata.xmp:
        metadata = replace(metadata, xmp=_XMP_POINTERS.sub(b"", metadata.xmp))
    return upright(replace(image_file, metadata=metadata, losses=losses))


def write(path: Path, image_file: ImageFile, _name: Path) -> list[str]:
    """Write a JPEG file, and return a warning for each kind of metadata that is too long for a segment.

    `path` is a temporary file. Every format's `write` is also given the final path, `_name`, which JPEG does not need.
    """
    options = everyday.options_for(image_file.metadata)
    # `options_for` adds this restoration's history to the XMP. If the XMP is then too long, try it without the history.
    if len(options.get("xmp", b"")) > _LONGEST_SEGMENT:
        options = everyday.options_for(replace(image_file.metadata, history=()))
    warnings = []
    for key in ("exif", "xmp", "comment"):
        if len(options.get(key, ())) > _LONGEST_SEGMENT:
            del options[key]
            warnings.append(f"The {key} data are too long for JPEG and are left out. Save as PNG to keep them.")

    original = image_file.metadata.native_to("JPEG")
    photoshop = original.photoshop if original else ()
    options["extra"] = b"".join(_pack_segment(_APP13, body) for body in photoshop)
    path.write_bytes(everyday.encode(image_file, ".jpg", quality=_QUALITY, subsampling=_NO_SUBSAMPLING, **options))
    return warnings


def cropped_native(image_file: ImageFile, _box: CropBox) -> tuple[OriginalJpeg, list[str]]:
    """Return the `OriginalJpeg` without the Photoshop resources that a crop makes invalid, and any warnings."""
    original: OriginalJpeg = image_file.metadata.native_to("JPEG")
    resources, dropped = cropped_resources(original.resources)
    starts = range(0, len(resources), _LONGEST_SEGMENT)
    bodies = tuple(_PHOTOSHOP_PREFIX + resources[start : start + _LONGEST_SEGMENT] for start in starts)
    return replace(original, photoshop=bodies), dropped_by_crop(dropped)


def _pack_segment(marker: int, body: bytes) -> bytes:
    """Return a segment as it is stored."""
    return bytes([0xFF, marker]) + (_LENGTH_BYTES + len(body)).to_bytes(_LENGTH_BYTES) + body


def _segments_before_scan(data: bytes) -> tuple[list[_Segment], int]:
    """Return the segments before the coded pixels, and the offset at which the last of them ends."""
    segments: list[_Segment] = []
    end = len(_START_OF_IMAGE)
    while True:
        match = _SEGMENT_START.search(data, end)
        if match is None or match["marker"][0] == _START_OF_SCAN:
            return segments, end
        length = max(_LENGTH_BYTES, int.from_bytes(match["length"]))  # a damaged file may give 0 or 1
        end = match.start("length") + length
        segments.append(_Segment(match["marker"][0], data[match.end() : end]))


def _require_8_bits(segments: list[_Segment]) -> None:
    """Raise DataError for JPEG-LS, and for a precision other than 8 bits, which Pillow cannot decode."""
    for marker, body in segments:
        if marker == _START_OF_JPEG_LS_FRAME:
            raise DataError("is JPEG-LS, which cannot be read. Convert it with ffmpeg -i INPUT out.png.")
        if marker in _START_OF_FRAME and body and body[0] != 8:  # a frame header begins with the precision
            raise DataError(
                f"is a {body[0]}-bit JPEG, which cannot be read. "
                "Convert it with libjpeg-turbo 3 (djpeg -pnm -outfile out.pnm INPUT)."
            )


def _names_of_attachments(segments: list[_Segment], trailer: bytes) -> list[str]:
    """Name what the file holds beside its main image, and would lose if it were encoded again.

    `trailer` has been stripped of `_PADDING` at both ends, so an image at its start has lost its first byte, FF.
    """
    metadata = b"".join(body for marker, body in segments if marker in (_APP1, _APP2))
    starts_with_image = trailer.startswith(_START_OF_IMAGE.lstrip(_PADDING))
    has_indexed_images = b"MPF\0" in metadata and _START_OF_IMAGE + b"\xff" in trailer
    has_images = starts_with_image or has_indexed_images
    has_gain_map = has_images and bool(_GAIN_MAP.search(metadata) or _GAIN_MAP.search(trailer))
    has_video = bool(trailer and _VIDEO.search(metadata)) or b"ftypmp4" in trailer
    present = {
        "HDR gain map": has_gain_map,
        "further images (previews, depth maps or a stereo partner)": has_images and not has_gain_map,
        "video": has_video,
        "appended data": len(trailer) >= _SHORTEST_TRAILER and not (has_images or has_video),
        "extended XMP": b"ns.adobe.com/xmp/extension/" in metadata,
        "content credentials": any(marker == _APP11 and b"c2pa" in body for marker, body in segments),
    }
    return [name for name, is_present in present.items() if is_present]
