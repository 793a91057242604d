"""Keep the bytes of a file in a lossy format, so that an image that has not changed is copied and not encoded again."""

from dataclasses import dataclass

import numpy as np

from restore_cli.files.image_file import ImageFile


@dataclass(frozen=True)
class Original:
    """A file's bytes, which a reader stores as the content of the native metadata."""

    data: bytes | None  # None once the image is cropped
    extras: tuple[str, ...] = ()  # those warnings in `ImageFile.losses` that do not apply to a copy of the bytes
    kept: tuple[str, ...] = ()  # the names of what such a copy keeps, such as a gain map


def original_if_unchanged(image_file: ImageFile, output: ImageFile, format_name: str) -> Original | None:
    """Return the file of `image_file`, if it is in the named format and `output` has the same type and pixels."""
    original = image_file.metadata.native_to(format_name)
    if not isinstance(original, Original) or not original.data or output.dtype != image_file.dtype:
        return None
    return original if np.array_equal(output.pixels, image_file.pixels) else None
