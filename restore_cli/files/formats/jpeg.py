"""JPEG. imageio does the pixels; what else the file holds is found among its segments."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

from restore_cli.errors import DataError
from restore_cli.files.crop_box import CropBox, dropped_by_crop
from restore_cli.files.formats import everyday
from restore_cli.files.image_file import ImageFile
from restore_cli.files.metadata import Native
from restore_cli.files.orientation import upright
from restore_cli.files.original import Original
from restore_cli.files.photo_cropping import cropped_resources
from restore_cli.files.photoshop import resources_in

Segment = tuple[int, bytes]

_APP1, _APP2, _APP11, _APP13, _SCAN = 0xE1, 0xE2, 0xEB, 0xED, 0xDA
_FRAMES = set(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}
_JPEG_LS = 0xF7
_MARKER = re.compile(rb"\xff([\xc0-\xcf\xda-\xfe])(..)", re.DOTALL)
_LONGEST_SEGMENT = 65_500
_SHORTEST_TRAILER = 1024  # bytes; cameras leave a few after the picture
_GAIN_MAP = re.compile(rb"hdrgm:|HDRGainMap|hdrgainmap|urn:iso:std:iso:ts:21496")
_VIDEO = re.compile(rb"MotionPhoto|MicroVideo")
# XMP that sends a viewer to what followed the picture, or to its own continuation.
_POINTERS = re.compile(
    rb"<((?:G?Container:Directory|hdrgm:\w+))\b[^>]*(?<!/)>.*?</\1>"
    rb"""|\s(?:hdrgm:|G?Camera:(?:MotionPhoto|MicroVideo)|xmpNote:HasExtendedXMP)\w*=(?:"[^"]*"|'[^']*')""",
    re.DOTALL,
)
_PHOTOSHOP_MARK = b"Photoshop 3.0\0"
_IPTC_RESOURCE = 1028  # its number among Photoshop's image resources


@dataclass(frozen=True)
class OriginalJpeg(Original):
    """A JPEG as it was read, with the segments that hold Photoshop's image resources."""

    photoshop: tuple[bytes, ...] = ()

    @property
    def iptc(self) -> bytes:
        """The IPTC records among the resources, or nothing."""
        return next((each.data for each in resources_in(self.resources) if each.number == _IPTC_RESOURCE), b"")

    @property
    def resources(self) -> bytes:
        """The resources of all the segments, joined."""
        return b"".join(body.partition(b"\0")[2] for body in self.photoshop)


def read(path: Path, memory: int) -> ImageFile:
    data = path.read_bytes()
    segments, scan = _segments(data)
    _require_8_bits(segments)
    image_file = everyday.decoded(data, memory, slice(1))
    metadata = replace(image_file.metadata, xmp=image_file.metadata.xmp and _POINTERS.sub(b"", image_file.metadata.xmp))
    trailer = data[scan:].partition(b"\xff\xd9")[2].strip(b"\0\xff")
    lost = _extras(segments, trailer)
    losses = (f"Only the JPEG's main picture is kept, without its {' or its '.join(lost)}.",) * bool(lost)
    photoshop = tuple(body for marker, body in segments if marker == _APP13 and body.startswith(b"Photoshop"))
    native = Native("JPEG", ("IPTC data",) if photoshop else (), OriginalJpeg(data, losses, tuple(lost), photoshop))
    return upright(replace(image_file, metadata=replace(metadata, native=native), losses=losses))


def write(path: Path, image_file: ImageFile, _name: Path) -> list[str]:
    options, warnings = everyday.options_for(image_file.metadata), []
    if len(options.get("xmp", b"")) > _LONGEST_SEGMENT:  # the history must not displace the user's own XMP
        options = everyday.options_for(replace(image_file.metadata, history=()))
    for key in ("exif", "xmp", "comment"):
        if len(options.get(key, ())) > _LONGEST_SEGMENT:
            del options[key]
            warnings.append(f"The {key} data are too long for JPEG and are left out. Save as PNG to keep them.")
    original = image_file.metadata.native_to("JPEG")
    photoshop = original.photoshop if original else ()
    iptc = b"".join(b"\xff\xed" + (len(body) + 2).to_bytes(2) + body for body in photoshop)
    path.write_bytes(everyday.encoded(image_file, ".jpg", quality=97, subsampling=0, extra=iptc, **options))
    return warnings


def cropped_native(image_file: ImageFile, _box: CropBox) -> tuple[OriginalJpeg, list[str]]:
    """Return the JPEG's own data without what fits only the whole frame, and warnings."""
    original: OriginalJpeg = image_file.metadata.native_to("JPEG")
    resources, dropped = cropped_resources(original.resources)
    starts = range(0, len(resources), _LONGEST_SEGMENT)
    segments = tuple(_PHOTOSHOP_MARK + resources[start : start + _LONGEST_SEGMENT] for start in starts)
    return replace(original, photoshop=segments), dropped_by_crop(dropped)


def _segments(data: bytes) -> tuple[list[Segment], int]:
    """Those before the pixels, and where the pixels start."""
    segments, end = [], 2
    while (match := _MARKER.search(data, end)) and match[1][0] != _SCAN:
        end = match.start(2) + max(2, int.from_bytes(match[2]))
        segments.append((match[1][0], data[match.end() : end]))
    return segments, end


def _require_8_bits(segments: list[Segment]) -> None:
    for marker, body in segments:
        if marker == _JPEG_LS:
            raise DataError("is JPEG-LS, which cannot be read. Convert it with ffmpeg -i INPUT out.png.")
        if marker in _FRAMES and body and body[0] != 8:
            raise DataError(
                f"is a {body[0]}-bit JPEG, which cannot be read. "
                "Convert it with libjpeg-turbo 3 (djpeg -pnm -outfile out.pnm INPUT)."
            )


def _extras(segments: list[Segment], trailer: bytes) -> list[str]:
    notes = b"".join(body for marker, body in segments if marker in (_APP1, _APP2))
    has_pictures = trailer.startswith(b"\xd8") or (b"MPF\0" in notes and b"\xff\xd8\xff" in trailer)
    has_gain_map = has_pictures and bool(_GAIN_MAP.search(notes) or _GAIN_MAP.search(trailer))
    has_video = bool(trailer and _VIDEO.search(notes)) or b"ftypmp4" in trailer
    present = {
        "HDR gain map": has_gain_map,
        "further pictures (previews, depth maps or a stereo partner)": has_pictures and not has_gain_map,
        "video": has_video,
        "appended data": len(trailer) >= _SHORTEST_TRAILER and not (has_pictures or has_video),
        "extended XMP": b"ns.adobe.com/xmp/extension/" in notes,
        "content credentials": any(marker == _APP11 and b"c2pa" in body for marker, body in segments),
    }
    return [name for name, found in present.items() if found]
