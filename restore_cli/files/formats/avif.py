"""AVIF. imageio cuts 10 and 12 bits to 8, so those are decoded by imagecodecs."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from restore_cli.files import storage
from restore_cli.files.formats import everyday
from restore_cli.files.image_file import ImageFile
from restore_cli.files.orientation import upright

_CONFIGURATION = re.compile(rb"av1C\x81.(.)", re.DOTALL)
_IS_DEEP, _HAS_12_BITS = 0x40, 0x20
_HDR = re.compile(rb"colrnclx..\0[\x10\x12]", re.DOTALL)  # the transfer curves PQ and HLG
_WIDE = re.compile(rb"colrnclx\0[\x09\x0b\x0c]")  # the primaries of BT.2020 and P3


def read(path: Path, memory: int) -> ImageFile:
    data = path.read_bytes()
    image_file = everyday.decoded(data, memory)
    boxes = data.partition(b"mdat")[0]
    if deep := [flags[0] for flags in _CONFIGURATION.findall(boxes) if flags[0] & _IS_DEEP]:
        image_file = _deepened(image_file, data, 12 if deep[0] & _HAS_12_BITS else 10, memory)
    return upright(replace(image_file, losses=losses_of(boxes, has_profile=bool(image_file.metadata.icc))))


def losses_of(boxes: bytes, *, has_profile: bool) -> tuple[str, ...]:
    """HEIC has the same boxes."""
    losses = []
    if not has_profile and (_HDR.search(boxes) or _WIDE.search(boxes)):
        losses.append("The note of an HDR or wide colour space is not kept. Assign the output a matching profile.")
    if b"tmap" in boxes or b"hdrgainmap" in boxes:
        losses.append("Only the main picture is kept, without its HDR gain map.")
    return tuple(losses)


def stretched(counts: storage.Pixels, bits: int) -> storage.Pixels:
    """White stays white, in 16 bits."""
    return np.rint(np.linspace(0, 65535, 2**bits)).astype(np.uint16).take(counts)


def _deepened(image_file: ImageFile, data: bytes, bits: int, memory: int) -> ImageFile:
    import imagecodecs

    storage.require_size(image_file.pixels.shape, decoded_bytes=6 * image_file.pixels.size, memory=memory)
    counts = imagecodecs.avif_decode(data)
    if counts.dtype == np.uint8:  # it is a gain map or a thumbnail that is deep
        return image_file
    pixels, stack = stretched(counts, bits), image_file.stack_axes
    return ImageFile.of_samples(pixels, stack + "YXS"[: pixels.ndim - len(stack)], metadata=image_file.metadata)
