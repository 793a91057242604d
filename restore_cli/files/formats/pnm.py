"""Read and write the Netpbm formats: PBM (black and white), PGM (grey) and PPM (RGB), known together as PNM.

A file is a header of text, and then the samples row by row (Netpbm's manual pages pbm(5), pgm(5) and ppm(5)):

    P5            the magic number, which gives the variant
    # a comment   optional, anywhere in the header
    640 480       the width and the height
    1023          "maxval", the value of white. A PBM file has none.
    ...           one byte of white space, and then the samples

The samples of P1 to P3 are decimal text. Those of P4 are bits, and those of P5 and P6 are bytes, or big-endian 16-bit
integers if maxval exceeds 255. All six variants are read, and P5 and P6 are written. The maxval and the comments are
kept. No library is used, because the usual ones rescale or truncate samples of more than 8 bits.

This module is also the example to follow when adding a format. A format needs an entry in `FORMATS`, in this package's
`__init__.py`, and a module with a `read` and, unless the format is only read, a `write`. A reader checks the size that
the header claims before it decodes anything. The caller adds the file's name to a reader's errors, in two ways:

- For a damaged file, raise ValueError("its header is incomplete"). Most other exceptions are treated alike. The user
  sees "a.pgm is a damaged or incomplete PNM file (its header is incomplete). Copy it again."
- For an intact file that cannot be used, raise DataError("has no pixels. Name an image."). The user sees
  "a.pgm has no pixels. Name an image."
"""

import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from restore_cli.files import storage
from restore_cli.files.image_file import ImageFile, Packing
from restore_cli.files.metadata import Metadata
from restore_cli.files.storage import Pixels

# The variants, by the digit in the magic number.
_BITMAP_VARIANTS = (1, 4)
_RGB_VARIANTS = (3, 6)
_LAST_TEXT_VARIANT = 3
_MAGIC_BYTES = 2
_LARGEST_8_BIT = 255
_LARGEST_MAXVAL = 65535

# One number of the header, after any white space and comments. The quantifiers are possessive and the digits are
# limited, so that a damaged header cannot make the match slow.
_HEADER_NUMBER = re.compile(rb"(?:\s|#[^\r\n]*+)++(\d{1,12})")
_COMMENT = re.compile(rb"# ?([^\r\n]*)")


@dataclass(frozen=True, kw_only=True)
class _Header:
    """The facts that the header of a PNM file gives."""

    shape: tuple[int, ...]  # rows, columns and, for RGB, 3 samples
    maxval: int  # 1 in a bitmap
    is_bitmap: bool
    is_text: bool  # the samples are decimal text, and not binary
    end: int  # the offset just after the header's last digit

    @property
    def dtype(self) -> np.dtype[Any]:
        """The smallest type that holds the samples."""
        return np.dtype(np.uint8 if self.maxval <= _LARGEST_8_BIT else np.uint16)

    @property
    def sample_count(self) -> int:
        """The number of samples in the image."""
        return math.prod(self.shape)

    @property
    def binary_start(self) -> int:
        """The offset of the samples in a binary file. One byte of white space separates them from the header."""
        return self.end + 1


def read(path: Path, memory: int) -> ImageFile:
    """Read the first image of a PNM file. An image that takes over `memory` bytes to decode is refused."""
    data = path.read_bytes()
    header = _parse_header(data)
    image_bytes = header.sample_count * header.dtype.itemsize
    storage.require_size(header.shape, decoded_bytes=2 * image_bytes, memory=memory)  # as stored, and as converted

    samples = _decode_samples(data, header)
    if samples.size < header.sample_count or samples.min() < 0 or samples.max() > header.maxval:
        raise ValueError("its values are too few, or out of range")

    if header.is_bitmap:
        samples = _LARGEST_8_BIT * (samples == 0)  # in a bitmap, 0 is white
        packing = None
    else:
        packing = Packing(format="PNM", dtype=header.dtype, ceiling=header.maxval)  # so that `write` keeps the maxval
    pixels = samples.astype(header.dtype).reshape(header.shape)

    warnings = []
    is_binary_pgm_or_ppm = not header.is_text and not header.is_bitmap  # the samples then fill `image_bytes`
    if is_binary_pgm_or_ppm and data[header.binary_start + image_bytes :].strip():
        warnings.append("Only the file's first image is read. Split the file to restore the others.")
    comment = b"\n".join(_COMMENT.findall(data[: header.end]))
    return ImageFile.of_samples(
        pixels,
        axes="YXS" if pixels.ndim == 3 else "YX",
        packing=packing,
        metadata=Metadata(comment=comment or None),
        warnings=tuple(warnings),
    )


def write(path: Path, image_file: ImageFile, name: Path) -> list[str]:
    """Write a binary PGM or PPM file, and return any warnings.

    `path` is a temporary file, which the caller then renames to `name`. The caller has already converted the image to
    a type and to colours that the format's entry in `FORMATS` allows.
    """
    pixels = image_file.raster()[0]  # the only frame
    height, width = pixels.shape[:2]
    is_rgb = pixels.ndim == 3
    maxval = int(image_file.full_scale)  # 255 or 65535
    if image_file.packing and image_file.packing.ceiling:  # the maxval of a PNM input
        maxval = image_file.packing.ceiling
    comment = image_file.metadata.comment or b""

    with path.open("wb") as file:
        file.write(b"P6\n" if is_rgb else b"P5\n")
        for line in comment.splitlines():
            file.write(b"# " + line + b"\n")
        file.write(b"%d %d\n%d\n" % (width, height, maxval))
        storage.write_raw(file, pixels, image_file.dtype.newbyteorder(">"))

    proper_suffix = ".ppm" if is_rgb else ".pgm"
    if name.suffix.lower() not in (proper_suffix, ".pnm"):
        return [f"{name} holds the data of a {proper_suffix} file. Rename it to end in {proper_suffix}."]
    return []


def _parse_header(data: bytes) -> _Header:
    """Parse the header at the start of a file's bytes. The caller has already recognised the magic number."""
    variant = int(data[1:_MAGIC_BYTES])
    is_bitmap = variant in _BITMAP_VARIANTS
    width, end = _next_number(data, _MAGIC_BYTES)
    height, end = _next_number(data, end)
    maxval = 1
    if not is_bitmap:
        maxval, end = _next_number(data, end)
    if not 0 < maxval <= _LARGEST_MAXVAL:
        raise ValueError(f"its largest value is given as {maxval}")
    shape = (height, width, 3) if variant in _RGB_VARIANTS else (height, width)
    return _Header(shape=shape, maxval=maxval, is_bitmap=is_bitmap, is_text=variant <= _LAST_TEXT_VARIANT, end=end)


def _next_number(data: bytes, start: int) -> tuple[int, int]:
    """Return the header's next number from the offset `start` on, and the offset just after that number."""
    match = _HEADER_NUMBER.match(data, start)
    if not match:
        raise ValueError("its header is incomplete")
    return int(match[1]), match.end()


def _decode_samples(data: bytes, header: _Header) -> Pixels:
    """Return the stored samples in the file's order. A damaged text file may yield too few."""
    if header.is_text:
        text = _COMMENT.sub(b"", data[header.end :])
        words = re.findall(rb"\S", text) if header.is_bitmap else text.split()  # a bitmap's digits need no spaces
        return np.array(words[: header.sample_count]).astype(np.int64)
    if header.is_bitmap:
        height, width = header.shape
        row_bytes = (width + 7) // 8  # each row is padded to a whole byte
        packed = np.frombuffer(data, np.uint8, count=height * row_bytes, offset=header.binary_start)
        return np.unpackbits(packed.reshape(height, row_bytes), axis=1, count=width)
    return np.frombuffer(data, header.dtype.newbyteorder(">"), count=header.sample_count, offset=header.binary_start)
