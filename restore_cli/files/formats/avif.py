"""Read AVIF: AV1-coded images or animations in a HEIF container.

The container is a sequence of boxes, each with a type of four letters. The coded pixels are in `mdat`, and the boxes
before `mdat` describe them. These descriptive boxes are only searched for a few patterns of bytes, and are not parsed.

imageio reads the metadata and 8-bit pixels. It truncates 10 and 12 bits to 8, so such images are decoded again by
imagecodecs. A gain map is an extra image that says how much to brighten each pixel on an HDR display.
"""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from restore_cli.files import storage
from restore_cli.files.formats import everyday
from restore_cli.files.image_file import ImageFile
from restore_cli.files.orientation import upright

# The third byte of an `av1C` box has two flags for the depth ("AV1 Codec ISO Media File Format Binding").
_CODEC_FLAGS = re.compile(rb"av1C\x81.(.)", re.DOTALL)
_HIGH_BIT_DEPTH = 0x40
_TWELVE_BIT = 0x20
# A `colr` box of the type `nclx` has two bytes for the primaries and two for the transfer curve (ITU-T H.273).
_HDR_CURVE = re.compile(rb"colrnclx..\0[\x10\x12]", re.DOTALL)  # PQ and HLG
_WIDE_PRIMARIES = re.compile(rb"colrnclx\0[\x09\x0b\x0c]")  # BT.2020 and the two kinds of P3

_BYTES_PER_DEEP_SAMPLE = 6  # memory needed to decode 10 or 12 bits; a heuristic that allows for three 16-bit copies
_WHITE = 65535


def read(path: Path, memory: int) -> ImageFile:
    """Read a still image or an animation, upright. Samples of 10 or 12 bits are stretched to 16."""
    data = path.read_bytes()
    image_file = everyday.decode(data, memory)
    boxes = descriptive_boxes(data)
    bits = _bit_depth(boxes)
    if bits > 8:
        image_file = _decode_at_full_depth(image_file, data, bits, memory)
    losses = loss_warnings(boxes, has_profile=bool(image_file.metadata.icc))
    return upright(replace(image_file, losses=losses))


def descriptive_boxes(data: bytes) -> bytes:
    """Return the part of an AVIF or HEIC file that comes before the coded pixels."""
    return data.partition(b"mdat")[0]


def loss_warnings(boxes: bytes, *, has_profile: bool) -> tuple[str, ...]:
    """Return a warning for each feature in an AVIF or HEIC file's descriptive `boxes` that the output will lose.

    `has_profile` means that the file has an ICC profile, which carries the colour space into the output.
    """
    losses = []
    if not has_profile and (_HDR_CURVE.search(boxes) or _WIDE_PRIMARIES.search(boxes)):
        losses.append("The note of an HDR or wide colour space is not kept. Assign the output a matching profile.")
    if b"tmap" in boxes or b"hdrgainmap" in boxes:  # two ways in which a file marks a gain map
        losses.append("Only the main image is kept, without its HDR gain map.")
    return tuple(losses)


def stretch_to_16_bits(counts: storage.Pixels, bits: int) -> storage.Pixels:
    """Rescale samples of `bits` bits so that their white becomes 65535."""
    lookup_table = np.rint(np.linspace(0, _WHITE, 2**bits)).astype(np.uint16)
    return lookup_table.take(counts)


def _bit_depth(boxes: bytes) -> int:
    """Return the depth of the file's first image that has more than 8 bits, or else 8."""
    for flag_byte in _CODEC_FLAGS.findall(boxes):
        flags = ord(flag_byte)
        if flags & _HIGH_BIT_DEPTH:
            return 12 if flags & _TWELVE_BIT else 10
    return 8


def _decode_at_full_depth(truncated: ImageFile, data: bytes, bits: int, memory: int) -> ImageFile:
    """Decode the file again with all its bits. `truncated` is imageio's 8-bit result, whose metadata are kept."""
    import imagecodecs

    decoded_bytes = _BYTES_PER_DEEP_SAMPLE * truncated.pixels.size
    storage.require_size(truncated.pixels.shape, decoded_bytes=decoded_bytes, memory=memory)
    counts = imagecodecs.avif_decode(data)
    if counts.dtype == np.uint8:  # only a gain map or a thumbnail has more than 8 bits
        return truncated
    pixels = stretch_to_16_bits(counts, bits)
    frame_axes = "YXS"[: pixels.ndim - len(truncated.stack_axes)]  # rows, columns and, unless grey, a pixel's samples
    return ImageFile.of_samples(pixels, truncated.stack_axes + frame_axes, metadata=truncated.metadata)
