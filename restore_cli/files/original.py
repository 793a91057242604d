"""Keep the bytes of a file in a lossy format, so that an image that has not changed is copied and not encoded again."""

from dataclasses import dataclass

import numpy as np

from restore_cli.files.image_file import ImageFile


@dataclass(frozen=True)
class Original:
    """A file's bytes. Its reader puts this record into `Metadata.native`, the metadata that belong to one format.

    Some files have attachments, such as a JPEG's video, which a copy keeps and encoding drops.
    """

    data: bytes | None  # None once the image is cropped
    attachment_warnings: tuple[str, ...] = ()  # those of `ImageFile.losses` that say the attachments are dropped
    attachments: tuple[str, ...] = ()  # the attachments' names, for messages


def original_if_unchanged(image_file: ImageFile, output: ImageFile, format_name: str) -> Original | None:
    """Return the bytes of the input, `image_file`, if they can be saved in place of `output`, and otherwise None.

    They can if the input is uncropped and in the named format, and the output has the same type and pixels.
    """
    original = image_file.metadata.native_to(format_name)
    if not isinstance(original, Original) or not original.data or output.dtype != image_file.dtype:
        return None
    return original if np.array_equal(output.pixels, image_file.pixels) else None
