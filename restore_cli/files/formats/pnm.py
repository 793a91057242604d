"""PBM, PGM and PPM. The libraries stretch or cut their deeper kinds, so they are read here."""

import math
import re
from pathlib import Path

import numpy as np

from restore_cli.files import storage
from restore_cli.files.image_file import ImageFile, Packing
from restore_cli.files.metadata import Metadata

_FIELD = re.compile(rb"(?:\s|#[^\r\n]*+)++(\d{1,12})")
_COMMENT = re.compile(rb"# ?([^\r\n]*)")


def read(path: Path, memory: int) -> ImageFile:
    data = path.read_bytes()
    kind, fields, end = int(data[1:2]), [], 2
    is_bitmap, is_text = kind in (1, 4), kind <= 3
    for _ in range(2 if is_bitmap else 3):
        if not (match := _FIELD.match(data, end)):
            raise ValueError("its header is incomplete")
        fields.append(int(match[1]))
        end = match.end()
    width, height, white = (*fields, 1) if is_bitmap else fields
    if not 0 < white < 65536:
        raise ValueError(f"its largest value is given as {white}")
    shape = (height, width, 3) if kind in (3, 6) else (height, width)
    dtype, count = np.dtype("u1" if white < 256 else "u2"), math.prod(shape)
    storage.require_size(shape, decoded_bytes=2 * count * dtype.itemsize, memory=memory)
    values: storage.Pixels
    if is_text:
        text = _COMMENT.sub(b"", data[end:])
        values = np.array((re.findall(rb"\S", text) if is_bitmap else text.split())[:count]).astype(np.int64)
    elif is_bitmap:
        rows = np.frombuffer(data, "u1", height * -(-width // 8), end + 1).reshape(height, -1)
        values = np.unpackbits(rows, axis=1, count=width)
    else:
        values = np.frombuffer(data, dtype.newbyteorder(">"), count, end + 1)
    if values.size < count or values.min() < 0 or values.max() > white:
        raise ValueError("its values are too few, or out of range")
    pixels = (255 * (values == 0) if is_bitmap else values).astype(dtype).reshape(shape)
    has_more = not is_text and not is_bitmap and bool(data[end + 1 + values.nbytes :].strip())
    return ImageFile.of_samples(
        pixels,
        "YXS"[: len(shape)],
        packing=None if is_bitmap else Packing(format="PNM", dtype=dtype, ceiling=white),
        metadata=Metadata(comment=b"\n".join(_COMMENT.findall(data[:end])) or None),
        warnings=("Only the file's first image is read. Split the file to restore the others.",) * has_more,
    )


def write(path: Path, image_file: ImageFile, name: Path) -> list[str]:
    pixels = image_file.raster()[0]
    white = (image_file.packing and image_file.packing.ceiling) or int(image_file.full_scale)
    comments = [b"# " + line for line in (image_file.metadata.comment or b"").splitlines()]
    header = [b"P6" if pixels.ndim == 3 else b"P5", *comments, b"%d %d" % pixels.shape[1::-1], b"%d\n" % white]
    with path.open("wb") as file:
        file.write(b"\n".join(header))
        storage.write_raw(file, pixels, image_file.dtype.newbyteorder(">"))
    kind = ".ppm" if pixels.ndim == 3 else ".pgm"
    return [] if name.suffix.lower() in (kind, ".pnm") else [f"{name} holds what a {kind} file does. Rename it so."]
