"""Keeps a file of a lossy format as it was read, so that a picture that has not changed is not encoded again."""

from dataclasses import dataclass

import numpy as np

from restore_cli.files.image_file import ImageFile


@dataclass(frozen=True)
class Original:
    """A file's bytes. A reader stores this as the content of the picture's native metadata.

    `extras` are those of the picture's losses that a copy of the bytes does not suffer, such as a gain map. `kept`
    names those things.
    """

    data: bytes | None  # None once the picture is cropped
    extras: tuple[str, ...] = ()
    kept: tuple[str, ...] = ()


def original_if_unchanged(image_file: ImageFile, output: ImageFile, format_name: str) -> Original | None:
    """Return the file of `image_file`, if it is in the named format and `output` has the same type and pixels."""
    original = image_file.metadata.native_to(format_name)
    if not isinstance(original, Original) or not original.data or output.dtype != image_file.dtype:
        return None
    return original if np.array_equal(output.pixels, image_file.pixels) else None
