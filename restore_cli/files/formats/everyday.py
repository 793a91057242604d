"""Read and write 8-bit images and animations through imageio's Pillow plugin.

WebP, GIF and BMP are handled entirely here. The modules for JPEG, animated PNG, AVIF and JPEG 2000 also call `decode`
or `encode` for their 8-bit images. The metadata are those that Pillow offers: the ICC profile, the resolution, EXIF,
XMP, the comment and an animation's timing.
"""

import io
import struct
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

import imageio.v3 as iio
import numpy as np
from imageio.core.request import InitializationError
from PIL import Image

from restore_cli.files import storage, xmp_history
from restore_cli.files.image_file import ImageFile
from restore_cli.files.metadata import Metadata, Native
from restore_cli.files.orientation import upright
from restore_cli.files.original import Original

Image.MAX_IMAGE_PIXELS = None  # turn off Pillow's size limit, since `storage.require_size` checks the size

_EXIF_PREFIX = b"Exif\0\0"  # precedes the EXIF data in Pillow and in a JPEG, but not in `Metadata.exif`
# A file that starts with one of these signatures is kept in memory, and is copied to the output if no pixel changes.
# Encoding again can change the colours of a GIF, and makes a lossy WebP many times larger.
_LOSSY_FORMATS = {b"GIF": "GIF", b"RIFF": "WebP"}
_RESTORE_BACKGROUND = 2  # GIF89a's disposal method that clears a frame before the next is drawn
_ENCODER_OPTIONS: dict[str, dict[str, Any]] = {
    ".webp": {"lossless": True, "exact": True},  # `exact` keeps the colours of transparent pixels
    ".gif": {"disposal": _RESTORE_BACKGROUND},
}
_PILLOW_MODES = {"grey": "L", "rgb": "RGB", "cmyk": "CMYK"}
_BYTES_PER_PIXEL = 4  # of a frame in RGBA


def read(path: Path, memory: int) -> ImageFile:
    """Read a WebP, GIF or BMP file, upright."""
    data = path.read_bytes()
    image_file = decode(data, memory)
    for signature, format_name in _LOSSY_FORMATS.items():
        if data.startswith(signature):
            native = Native(format_name, names=(), content=Original(data))
            image_file = replace(image_file, metadata=replace(image_file.metadata, native=native))
    return upright(image_file)


def write(path: Path, image_file: ImageFile, name: Path) -> list[str]:
    """Write to `path` in the format that the suffix of `name` gives, and return any warnings."""
    suffix = name.suffix.lower()
    path.write_bytes(encode(image_file, suffix, **options_for(image_file.metadata)))
    if suffix == ".gif" and image_file.colour == "rgb":
        return ["GIF keeps only 256 colours. Save as PNG to keep them all."]
    return []


def decode(data: bytes, memory: int, frames: slice = slice(None)) -> ImageFile:
    """Decode these frames of a file's bytes. The EXIF orientation is not applied."""
    with _open(data) as (file, info):
        frame_numbers = range(file.properties(index=...).n_images)[frames]  # to imageio, `...` means all frames
        count = len(frame_numbers)
        width, height = info["shape"]  # imageio passes on Pillow's size, which has the width first
        decoded_bytes = _BYTES_PER_PIXEL * width * height * (count + 1)  # one more for Pillow's own canvas
        storage.require_size((count, height, width), count, decoded_bytes=decoded_bytes, memory=memory)
        # The later frames of a GIF may have palettes of their own.
        mode = _decoding_mode(info, may_gain_colour=data.startswith(b"GIF") and count > 1)
        decoded_frames = islice(file.iter(mode=mode), frame_numbers.start, None)
        arrays = []
        durations = []
        for number, array in zip(frame_numbers, decoded_frames, strict=False):
            arrays.append(array)
            durations.append(file.metadata(index=number).get("duration", 0))

    # The axes are T (an animation's frames), Y (rows), X (columns) and S (a pixel's samples). T and S may be absent.
    pixels = arrays[0]
    axes = "YXS"[: pixels.ndim]
    metadata = metadata_of(info)
    if count > 1:
        pixels = np.stack(arrays)
        axes = "T" + axes
        metadata = replace(metadata, frame_times=tuple(durations))
    if mode == "CMYK":
        return ImageFile(pixels=pixels, axes=axes, colour="cmyk", metadata=metadata)
    return ImageFile.of_samples(pixels, axes, metadata=metadata)


def encode(image_file: ImageFile, suffix: str, **options: Any) -> bytes:
    """Return the bytes of a file in the format that `suffix` gives. The `options` go to Pillow's encoder."""
    mode = _PILLOW_MODES[image_file.colour]
    if image_file.alpha is not None:
        mode += "A"
    if image_file.frames > 1:
        options["duration"] = list(image_file.metadata.frame_times or ())
        if image_file.metadata.loops is not None:
            options["loop"] = image_file.metadata.loops
        elif suffix != ".gif":  # without a count a GIF plays once, but the other formats would play for ever
            options["loop"] = 1
    options |= _ENCODER_OPTIONS.get(suffix, {})
    data: bytes = iio.imwrite(
        "<bytes>", image_file.raster(), plugin="pillow", extension=suffix, mode=mode, is_batch=True, **options
    )
    return data


def options_for(metadata: Metadata) -> dict[str, Any]:
    """Return the options that make Pillow's encoders write these metadata."""
    options = {
        "icc_profile": metadata.icc,
        "dpi": metadata.dpi,
        "exif": _EXIF_PREFIX + metadata.exif if metadata.exif else None,
        "xmp": xmp_history.packet_of(metadata),
        "comment": metadata.comment,
    }
    return {key: value for key, value in options.items() if value}


def metadata_of(info: dict[str, Any]) -> Metadata:
    """Return the metadata in the dictionary that Pillow calls an image's `info`."""
    dpi = tuple(map(float, info.get("dpi", ())))
    comment = info.get("comment")
    return Metadata(
        icc=info.get("icc_profile") or None,
        dpi=(dpi[0], dpi[1]) if len(dpi) == 2 and min(dpi) > 0 else None,
        exif=(info.get("exif") or b"").removeprefix(_EXIF_PREFIX) or None,
        xmp=info.get("xmp") or None,
        comment=comment if isinstance(comment, bytes) else None,
        loops=info.get("loop"),
    )


@contextmanager
def _open(data: bytes) -> Iterator[tuple[Any, dict[str, Any]]]:
    """Open a file's bytes, and yield imageio's reader with the first frame's `info`.

    imageio is never given a file's name, because it takes some names for URLs or archives.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            file = iio.imopen(io.BytesIO(data), "r", plugin="pillow")
        except OSError as error:
            if isinstance(error.__cause__, InitializationError):
                raise ValueError("its header makes no sense") from None
            raise
        with file:
            # If the EXIF data are malformed, the first call raises an error and later calls treat them as empty.
            with suppress(SyntaxError, struct.error):
                file.metadata(index=0)
            yield file, file.metadata(index=0)


def _decoding_mode(info: dict[str, Any], *, may_gain_colour: bool) -> str:
    """Return the Pillow mode to decode into. With its default mode, imageio drops a palette's transparency.

    `info` describes only the first frame. `may_gain_colour` means that a grey first frame may be followed by colour.
    """
    stored_mode = info["mode"]
    if stored_mode == "CMYK":
        return "CMYK"
    is_grey = stored_mode in ("1", "L", "LA") and not may_gain_colour
    has_alpha = stored_mode.endswith("A") or "transparency" in info
    mode = "L" if is_grey else "RGB"
    return mode + "A" if has_alpha else mode
