"""Encode the previews of one image for a page. They go straight to a file, so a large page needs little memory.

A preview is a PNG or JPEG that is embedded in the page. "Codes" are a preview's 8-bit pixel values.
"""

import base64
import io
from typing import IO

import numpy as np
from PIL import Image

from restore_cli.jobs.page.tone import Codes

JPEG_QUALITY = 92  # without chroma subsampling, this quality leaves errors that are hard to see at a zoom of 100%
_PNG_EFFORT = 3  # zlib's level; the default of 6 takes about twice as long, and saves a few percent


class Album:
    """A file with one preview on each line, as a `data:` URL. The page refers to a preview by its line's number."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._ends = [0]  # the size of the file before the first preview, and after each one

    def __len__(self) -> int:
        return len(self._ends) - 1

    @property
    def size(self) -> int:
        """The bytes written so far."""
        return self._ends[-1]

    def add(self, codes: Codes, *, is_lossless: bool = True) -> int:
        """Add a preview of the shape (1 or 3, rows, columns), and return its number."""
        written = self._file.write(data_url_of(codes, is_lossless=is_lossless) + b"\n")
        self._ends.append(self.size + written)
        return len(self) - 1

    def keep_first(self, count: int) -> None:
        """Drop the previews that were added after the first `count`."""
        del self._ends[count + 1 :]
        self._file.seek(self.size)
        self._file.truncate()


def as_pillow_image(codes: Codes) -> Image.Image:
    """Make a grey or RGB image from codes of the shape (1 or 3, rows, columns)."""
    return Image.fromarray(codes[0] if len(codes) == 1 else np.moveaxis(codes, 0, 2))


def data_url_of(codes: Codes, *, is_lossless: bool) -> bytes:
    """Encode codes as a PNG or a JPEG within a `data:` URL."""
    encoded = io.BytesIO()
    if is_lossless:
        as_pillow_image(codes).save(encoded, "PNG", compress_level=_PNG_EFFORT)
    else:
        as_pillow_image(codes).save(encoded, "JPEG", quality=JPEG_QUALITY, subsampling=0)
    kind = b"png" if is_lossless else b"jpeg"
    return b"data:image/" + kind + b";base64," + base64.b64encode(encoded.getvalue())
