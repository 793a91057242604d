"""Keep the bytes of a file in a lossy format, so that an image that has not changed is copied and not encoded again."""

from dataclasses import dataclass

import numpy as np

from restore_cli.files.image_file import ImageFile


@dataclass(frozen=True)
class Original:
    """A file's bytes. Its reader puts this record into `Metadata.native`, the metadata that belong to one format."""

    data: bytes | None  # None once the image is cropped
    extras: tuple[str, ...] = ()  # the warnings in `ImageFile.losses` about the parts in `kept`; a copy omits them
    kept: tuple[str, ...] = ()  # the names of the parts that a copy keeps and encoding drops, such as a JPEG's video


def original_if_unchanged(image_file: ImageFile, output: ImageFile, format_name: str) -> Original | None:
    """Return the bytes of the input, `image_file`, if they can be saved in place of `output`, and otherwise None.

    That needs an uncropped input in the named format, and an output with the same type and pixels.
    """
    original = image_file.metadata.native_to(format_name)
    if not isinstance(original, Original) or not original.data or output.dtype != image_file.dtype:
        return None
    return original if np.array_equal(output.pixels, image_file.pixels) else None
