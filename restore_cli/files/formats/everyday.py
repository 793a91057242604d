"""The 8-bit formats that Pillow serves: JPEG, WebP, GIF, BMP, and the frames of an animated PNG."""

from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from PIL import Image

from restore_cli.files import storage
from restore_cli.files.metadata import Metadata, Native
from restore_cli.files.orientation import upright
from restore_cli.files.picture import Picture

Image.MAX_IMAGE_PIXELS = None  # our own limits apply

_EXIF_MARK = b"Exif\0\0"
_LONGEST_JPEG_SEGMENT = 65_500
_OPTIONS: dict[str, dict[str, Any]] = {
    "JPEG": {"quality": 97, "subsampling": 0},
    "WEBP": {"lossless": True, "exact": True},
    "GIF": {"disposal": 2},
}


def read(path: Path, memory: int) -> Picture:
    return upright(read_frames(path, memory))


def read_frames(path: Path, memory: int) -> Picture:
    with Image.open(path, formats=["JPEG", "WEBP", "GIF", "BMP", "PNG"]) as image:
        count, warnings = getattr(image, "n_frames", 1), []
        if image.format == "MPO" and count > 1:
            count, warnings = 1, ["The JPEG's further pictures (previews, depth or gain maps) are not kept."]
        decoded = 4 * image.width * image.height * (count + 1)
        storage.require_size((count, image.height, image.width), count, decoded_bytes=decoded, memory=memory)
        metadata, mode, frames, times = _metadata(image), _mode_of(image), [], []
        for number in range(count):
            image.seek(number)
            frames.append(np.asarray(image.convert(mode)))
            times.append(image.info.get("duration", 0))
        if image.format == "JPEG" and "photoshop" in image.info:
            segment = next(body for name, body in getattr(image, "applist", []) if name == "APP13")
            metadata = replace(metadata, native=Native("JPEG", ("IPTC data",), segment))
    pixels, axes = frames[0], "YXS"[: frames[0].ndim]
    if count > 1:
        pixels, axes, metadata = np.stack(frames), "T" + axes, replace(metadata, frame_times=tuple(times))
    if mode == "CMYK":
        return Picture(pixels=pixels, axes=axes, colour="cmyk", metadata=metadata, warnings=tuple(warnings))
    return Picture.of_samples(pixels, axes, metadata=metadata, warnings=tuple(warnings))


def write(path: Path, picture: Picture, name: Path) -> list[str]:
    format, metadata, warnings = Image.registered_extensions()[name.suffix.lower()], picture.metadata, []
    options = {
        "icc_profile": metadata.icc,
        "dpi": metadata.dpi,
        "exif": metadata.exif and _EXIF_MARK + metadata.exif,
        "xmp": metadata.xmp,
        "comment": metadata.comment,
    }
    if format == "JPEG":
        for key in ("exif", "xmp", "comment"):
            if len(options[key] or ()) > _LONGEST_JPEG_SEGMENT:
                del options[key]
                warnings.append(f"The {key} data are too long for JPEG and are left out. Save as PNG to keep them.")
        if segment := metadata.native_to("JPEG"):
            options["extra"] = b"\xff\xed" + (len(segment) + 2).to_bytes(2) + segment
    if format == "GIF" and picture.colour == "rgb":
        warnings.append("GIF keeps only 256 colours. Save as PNG to keep them all.")
    with path.open("wb") as file:
        save_frames(file, picture, format, **{key: value for key, value in options.items() if value})
    return warnings


def save_frames(file: BinaryIO, picture: Picture, format: str, **options: Any) -> None:
    mode = {"grey": "L", "rgb": "RGB", "cmyk": "CMYK"}[picture.colour] + "A" * (picture.alpha is not None)
    first, *rest = (Image.frombytes(mode, frame.shape[1::-1], frame.tobytes()) for frame in picture.raster())
    if rest:
        options |= {"save_all": True, "append_images": rest, "duration": list(picture.metadata.frame_times or ())}
        if picture.metadata.loops is not None or format != "GIF":
            options["loop"] = 1 if picture.metadata.loops is None else picture.metadata.loops
    first.save(file, format, **_OPTIONS.get(format, {}), **options)


def _mode_of(image: Image.Image) -> str:
    if image.mode == "CMYK":
        return "CMYK"
    # The later frames of a GIF may bring colours of their own.
    is_grey = image.mode in ("1", "L", "LA") and not (image.format == "GIF" and getattr(image, "is_animated", False))
    return ("L" if is_grey else "RGB") + "A" * image.has_transparency_data


def _metadata(image: Image.Image) -> Metadata:
    info = image.info
    dpi = tuple(map(float, info.get("dpi", ())))
    return Metadata(
        icc=info.get("icc_profile") or None,
        dpi=(dpi[0], dpi[1]) if len(dpi) == 2 and min(dpi) > 0 else None,
        exif=(info.get("exif") or b"").removeprefix(_EXIF_MARK) or None,
        xmp=info.get("xmp") or None,
        comment=comment if isinstance(comment := info.get("comment"), bytes) else None,
        loops=info.get("loop"),
    )
