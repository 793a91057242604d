"""The 8-bit pixels that imageio reads and writes faithfully: all of WebP, GIF and BMP, and some of other formats."""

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

Image.MAX_IMAGE_PIXELS = None  # our own limits apply

EXIF_MARK = b"Exif\0\0"
# By their first bytes. Encoding again can change the colours of a GIF, and makes a lossy WebP many times larger.
_LOSSY_FORMATS = {b"GIF": "GIF", b"RIFF": "WebP"}
_OPTIONS: dict[str, dict[str, Any]] = {".webp": {"lossless": True, "exact": True}, ".gif": {"disposal": 2}}


def read(path: Path, memory: int) -> ImageFile:
    data = path.read_bytes()
    image_file = decoded(data, memory)
    for signature, format_name in _LOSSY_FORMATS.items():
        if data.startswith(signature):
            native = Native(format_name, (), Original(data))
            image_file = replace(image_file, metadata=replace(image_file.metadata, native=native))
    return upright(image_file)


def write(path: Path, image_file: ImageFile, name: Path) -> list[str]:
    suffix = name.suffix.lower()
    path.write_bytes(encoded(image_file, suffix, **options_for(image_file.metadata)))
    return ["GIF keeps only 256 colours. Save as PNG to keep them all."] * (
        suffix == ".gif" and image_file.colour == "rgb"
    )


def decoded(data: bytes, memory: int, frames: slice = slice(None)) -> ImageFile:
    """As it is stored, which need not be upright."""
    with _opened(data) as (file, info):
        numbers, (width, height) = range(file.properties(index=...).n_images)[frames], info["shape"]
        count = len(numbers)
        needed = 4 * width * height * (count + 1)
        storage.require_size((count, height, width), count, decoded_bytes=needed, memory=memory)
        # The later frames of a GIF may bring colours of their own.
        mode = _mode_of(info, may_gain_colour=data.startswith(b"GIF") and count > 1)
        arrays, times = [], []
        for number, array in zip(numbers, islice(file.iter(mode=mode), numbers.start, None), strict=False):
            arrays.append(array)
            times.append(file.metadata(index=number).get("duration", 0))
    pixels, axes, metadata = arrays[0], "YXS"[: arrays[0].ndim], metadata_of(info)
    if count > 1:
        pixels, axes, metadata = np.stack(arrays), "T" + axes, replace(metadata, frame_times=tuple(times))
    if mode == "CMYK":
        return ImageFile(pixels=pixels, axes=axes, colour="cmyk", metadata=metadata)
    return ImageFile.of_samples(pixels, axes, metadata=metadata)


def encoded(image_file: ImageFile, suffix: str, **options: Any) -> bytes:
    mode = {"grey": "L", "rgb": "RGB", "cmyk": "CMYK"}[image_file.colour] + "A" * (image_file.alpha is not None)
    if image_file.frames > 1:
        options["duration"] = list(image_file.metadata.frame_times or ())
        if image_file.metadata.loops is not None or suffix != ".gif":
            options["loop"] = 1 if image_file.metadata.loops is None else image_file.metadata.loops
    options |= _OPTIONS.get(suffix, {})
    data: bytes = iio.imwrite(
        "<bytes>", image_file.raster(), plugin="pillow", extension=suffix, mode=mode, is_batch=True, **options
    )
    return data


def options_for(metadata: Metadata) -> dict[str, Any]:
    options = {
        "icc_profile": metadata.icc,
        "dpi": metadata.dpi,
        "exif": metadata.exif and EXIF_MARK + metadata.exif,
        "xmp": xmp_history.packet_of(metadata),
        "comment": metadata.comment,
    }
    return {key: value for key, value in options.items() if value}


def metadata_of(info: dict[str, Any]) -> Metadata:
    """From what Pillow calls an image's info."""
    dpi = tuple(map(float, info.get("dpi", ())))
    return Metadata(
        icc=info.get("icc_profile") or None,
        dpi=(dpi[0], dpi[1]) if len(dpi) == 2 and min(dpi) > 0 else None,
        exif=(info.get("exif") or b"").removeprefix(EXIF_MARK) or None,
        xmp=info.get("xmp") or None,
        comment=comment if isinstance(comment := info.get("comment"), bytes) else None,
        loops=info.get("loop"),
    )


@contextmanager
def _opened(data: bytes) -> Iterator[tuple[Any, dict[str, Any]]]:
    """From bytes, since imageio takes some names for addresses or archives."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            file = iio.imopen(io.BytesIO(data), "r", plugin="pillow")
        except OSError as error:
            if isinstance(error.__cause__, InitializationError):
                raise ValueError("its header makes no sense") from None
            raise
        with file:
            with suppress(SyntaxError, struct.error):  # malformed EXIF fails once, and then counts as empty
                file.metadata(index=0)
            yield file, file.metadata(index=0)


def _mode_of(info: dict[str, Any], *, may_gain_colour: bool) -> str:
    """Left to itself, imageio drops a palette's transparency."""
    if info["mode"] == "CMYK":
        return "CMYK"
    is_grey = info["mode"] in ("1", "L", "LA") and not may_gain_colour
    return ("L" if is_grey else "RGB") + "A" * (info["mode"].endswith("A") or "transparency" in info)
